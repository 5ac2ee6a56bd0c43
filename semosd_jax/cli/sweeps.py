"""From the flags of `sims.bler` to a sweep and its folder."""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace

from semosd_jax.cli import options, setup, stopping, terminal
from semosd_jax.errors import InputError
from semosd_jax.io import paths
from semosd_jax.link.learning import Learning
from semosd_jax.montecarlo import identity
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners.counting import Similarity
from semosd_jax.montecarlo.sweep import Progress, Sweep

DEFAULT_MAX_BLOCKS = 1_000_000_000
# The model that each decoder runs. Its digest is one of a command's settings.
_MODELS = {"semosd_bytes": "prior", "semosd_bits": "prior", "semosd": "prior", "map": "lm"}


def make_sweep(args: SimpleNamespace, similarity: Similarity | None = None) -> Sweep:
    """The sweep of these flags. Nothing is written until it is entered."""
    args, stream = copy.copy(args), args.context == "stream"  # Its defaults get filled in.
    limits = _limits(args)
    code = setup.make_code(args, setup.sends_text(args))
    trials = setup.make_trials(args, code)
    default_points = "4:14:2" if args.channel == "ge" else "0" if stream else "0:3:1"
    points = options.points(args, code.rate, default_points)
    if similarity and trials.corpus is None:
        raise InputError("--sbert compares text, and this run sends random bits")
    default = "osd,adaptive" if stream else "bm,osd,semosd"
    decoders = setup.make_decoders(args, code, trials.channel, default)
    for name, decoder in decoders.items():
        if isinstance(decoder, Learning) and args.context == "clean":
            terminal.note(f"on single blocks {name} cannot learn: see --context=stream")
    settings = identity.run_settings(trials)
    settings |= {name: getattr(args, name) for name in (*options.CHANNEL, *identity.DECODER_FLAGS)}
    settings["sentence_bytes"] = args.sentence_bytes or ("all" if stream else "60:64")
    settings["sbert"] = Path(args.sbert_model).name if similarity else None
    for name, model in _MODELS.items():
        if name in decoders:
            settings[model] = identity.describe(getattr(decoders[name].ungated, model))
    # By default other settings go to another folder, and the same ones continue this one.
    unique = repr(settings)
    unique += identity.describe(decoders["adaptive"]) if "adaptive" in decoders else ""
    unique += args.method * (args.method != "plain")
    name = f"{code.name}_{args.channel}".replace(":", "_")[:48]
    folder = paths.local(args.out or f"runs/{name}_{identity.digest(unique)[:6]}")
    flags = vars(args) | vars(limits)
    return Sweep(decoders, points, trials, limits, folder, similarity, settings, flags)


def _limits(args: SimpleNamespace) -> Limits:
    """Where a point stops. By default that is after a quick look, unless a count is asked for."""
    stream, seconds = args.context == "stream", args.max_seconds
    if seconds is None:
        is_asked = args.min_errors or args.method == "importance"
        seconds = 0.0 if args.max_blocks or stream else 600.0 if is_asked else 4.0
    blocks = DEFAULT_MAX_BLOCKS if args.max_blocks is None else args.max_blocks
    return Limits.for_method(args.method, args.precision, args.min_errors, blocks, seconds, stream)


@contextlib.contextmanager
def progress_bar(sweeps: Sequence[Sweep]) -> Iterator[Progress]:
    """Yields a `Progress` that shows the counts and the finished points, and stops on a signal."""
    points = [(own, (name, db)) for own in sweeps for name in own.decoders for db in own.points]
    bar = terminal.progress(total=len(points), unit="point", miniters=0)

    def show(name: str, ebn0_db: float, tally: Tally) -> None:
        check_stop()
        kind = "effective errors" if tally.weighted else "errors"
        counts = f"{tally.effective_errors:,.0f} {kind} in {tally.blocks:,} blocks"
        bar.set_description(f"{name} at {ebn0_db:g} dB", refresh=False)
        bar.set_postfix_str(counts, refresh=False)
        done = sum(sweep.is_done(point) for sweep, point in points)
        if not bar.update(done - bar.n) and not tally.blocks:
            bar.refresh()

    with bar, stopping.promptly() as check_stop:
        yield show
