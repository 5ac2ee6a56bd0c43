"""From the flags of `sims.bler` to a sweep and its folder."""

import copy
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from tqdm import tqdm

from semosd_jax.cli import options, setup, terminal
from semosd_jax.decoders.base import Decoder
from semosd_jax.errors import InputError
from semosd_jax.io import paths
from semosd_jax.link.learning import Learning
from semosd_jax.montecarlo import identity, settings
from semosd_jax.montecarlo.results import run_file
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners.protocol import Similarity
from semosd_jax.montecarlo.sweep import Progress, Sweep


def make_sweep(args: SimpleNamespace, similarity: Similarity | None = None) -> Sweep:
    """The sweep of these flags. Nothing is written until it is entered."""
    sweep = _make(copy.copy(args), similarity)
    if args.systematic is None and args.matrix == "generator":
        # Release 0.1.0 read every generator as systematic, and its sweeps go on that way.
        old = copy.copy(args)
        old.systematic = True
        if setup.make_code(old, setup.sends_text(old)) != sweep.trials.code:
            earlier = _make(old, similarity)
            if _was_read_so(earlier):
                terminal.note(
                    f"{earlier.folder} was made with the systematic form of the generator, and "
                    "goes on with it; for the generator as it is, give --nosystematic"
                )
                return earlier
    return sweep


def _was_read_so(sweep: Sweep) -> bool:
    assert sweep.folder is not None
    run = run_file.read_run(sweep.folder) if (sweep.folder / "run.json").exists() else None
    return bool(
        run
        and run_file.results_of(run, sweep.folder).settings.get("code_digest")
        == sweep.trials.code.digest
    )


def _make(args: SimpleNamespace, similarity: Similarity | None) -> Sweep:
    code, stream = setup.make_code(args, setup.sends_text(args)), args.context == "stream"
    trials = setup.make_trials(args, code)
    points = options.points(
        args, code.rate, "4:14:2" if args.channel == "ge" else "0" if stream else "0:3:1"
    )
    limits = Limits(args.min_errors, args.max_blocks, args.max_seconds, args.precision)
    if similarity and trials.corpus is None:
        raise InputError("--sbert compares text, and this run sends random bits")
    default = "osd,adaptive" if stream else "bm,osd,semosd"
    decoders = setup.make_decoders(args, code, trials.channel, default)
    for name, decoder in decoders.items():
        if isinstance(decoder, Learning) and args.context == "clean":
            terminal.note(f"on single blocks {name} cannot learn: see --context=stream")
    own = {name: getattr(args, name) for name in (*options.CHANNEL, *settings.SHARED)}
    own["sentence_bytes"] = args.sentence_bytes or ("all" if stream else "60:64")
    own["sbert"] = Path(args.sbert_model).name if similarity else None
    own |= _model_digests(decoders)
    # By default other settings go to another folder, and the same ones continue this one.
    unique = repr(settings.of_trials(trials) | own)
    unique += identity.describe(decoders["adaptive"]) if "adaptive" in decoders else ""
    unique += args.method * (args.method != "plain")
    tag = hashlib.sha256(unique.encode()).hexdigest()[:6]
    name = f"{code.name}_{args.channel}".replace(":", "_")[:48]
    folder = paths.local(args.out or f"runs/{name}_{tag}")
    return Sweep(decoders, points, trials, limits, folder, similarity, own, vars(args))


def _model_digests(decoders: dict[str, Decoder]) -> dict[str, Any]:
    """The digests of the models in use, which are part of the default folder's name."""
    return {
        model: identity.describe(getattr(decoder.ungated, model))
        for model, users in settings.MODELS.items()
        for name, decoder in decoders.items()
        if name in users
    }


def shown_on(bar: tqdm, check_stop: Callable[[], None], done: Callable[[], int]) -> Progress:
    """Puts on the bar each point's counts under its own name, and how many points are `done`."""

    def show(name: str, ebn0_db: float, tally: Tally) -> None:
        check_stop()
        kind = "effective errors" if tally.weighted else "errors"
        counts = f"{tally.effective_errors:,.0f} {kind} in {tally.blocks:,} blocks"
        bar.set_description(f"{name} at {ebn0_db:g} dB", refresh=False)
        bar.set_postfix_str(counts, refresh=False)
        if not bar.update(done() - bar.n) and not tally.blocks:
            bar.refresh()

    return show
