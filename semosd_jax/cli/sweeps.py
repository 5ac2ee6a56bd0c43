"""From the flags of `sims.bler` to a sweep and its folder."""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace

from semosd_jax.cli import options, setup, stopping, terminal
from semosd_jax.decoders.sionna import BASELINES
from semosd_jax.errors import InputError
from semosd_jax.io import paths
from semosd_jax.link.learning import Learning
from semosd_jax.montecarlo import identity
from semosd_jax.montecarlo.harq import Harq
from semosd_jax.montecarlo.metrics.sentences import Metrics
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners.counting import Similarity
from semosd_jax.montecarlo.sweep import Progress, Sweep
from semosd_jax.montecarlo.trials import context_for_metrics

DEFAULT_MAX_BLOCKS = 1_000_000_000
# The model that each decoder runs. Its digest is one of a command's settings.
_MODELS = {"semosd_bytes": "prior", "semosd_bits": "prior", "semosd": "prior", "map": "lm"}
_FIRST_DB = {"16qam": 2, "64qam": 4, "256qam": 7}  # About what each loses to BPSK at rate 1/2.


def make_sweep(args: SimpleNamespace, similarity: Similarity | None = None) -> Sweep:
    """The sweep of these flags. Nothing is written until it is entered."""
    args, stream = copy.copy(args), args.context == "stream"  # Its defaults get filled in.
    limits = _limits(args)
    metrics = Metrics(args.metrics, args.sbert_model) if args.metrics else None
    if metrics and similarity and "sbert" in metrics.names:
        raise InputError("--sbert scores blocks and --metrics=sbert sentences: choose one")
    args.context = context_for_metrics(args.context) if metrics else args.context
    code = setup.make_code(args, setup.sends_text(args))
    trials = setup.make_trials(args, code, Harq.of(args.harq, args.nack, args.min_confidence))
    points = options.points(args, code.rate, trials.channel, _default_points(args))
    if similarity and trials.corpus is None:
        raise InputError("--sbert compares text, and this run sends random bits")
    default = "osd,adaptive" if stream else "bm,osd,semosd"
    if trials.harq and trials.harq.nack != "crc" and not code.k % 8:
        # Those that can ask for a repeat.
        default = "map" if trials.harq.nack or code.inner is None else "osd,semosd,map"
    decoders = setup.make_decoders(args, code, trials.channel, default)
    for name, decoder in decoders.items():
        if isinstance(decoder, Learning) and args.context == "clean":
            terminal.note(f"on single blocks {name} cannot learn: see --context=stream")
    settings = identity.run_settings(trials)
    settings |= {name: getattr(args, name) for name in (*options.BURSTS, *identity.DECODER_FLAGS)}
    settings |= {"channel": args.channel} if ":" in args.channel else {}
    settings["sentence_bytes"] = args.sentence_bytes or ("all" if stream else "60:64")
    settings["sbert"] = Path(args.sbert_model).name if similarity else None
    for name, model in _MODELS.items():
        if name in decoders:
            settings[model] = identity.describe(getattr(decoders[name].ungated, model))
    # By default other settings go to another folder, and the same ones continue this one.
    unique = repr(settings)
    unique += identity.describe(decoders["adaptive"]) if "adaptive" in decoders else ""
    unique += "".join(identity.describe(decoders[n]) for n in _tuned_baselines(args, decoders))
    unique += metrics.setting if metrics else ""
    unique += args.method * (args.method != "plain")
    name = f"{code.name}_{args.channel}".replace(":", "_")[:48]
    folder = paths.local(args.out or f"runs/{name}_{identity.digest(unique)[:6]}")
    flags = vars(args) | vars(limits)
    sweep = Sweep(decoders, points, trials, limits, folder, similarity, settings, flags, metrics)
    for name, flag in (_MODELS | {"adaptive": "lm"}).items():
        if name in decoders and (model := getattr(args, flag)):
            sweep.results.decoders[name]["model"] = f"--{flag}={model}"
    return sweep


def _tuned_baselines(args: SimpleNamespace, names: Iterable[str]) -> list[str]:
    """The baselines that do not have their default settings."""
    defaults = options.shared("iterations", "list_size")
    is_tuned = any(getattr(args, name) != flag.default for name, flag in defaults.items())
    return [name for name in names if name in BASELINES and is_tuned]


def _default_points(args: SimpleNamespace) -> str:
    """Points near where a short code of rate 1/2 begins to work."""
    if args.channel == "ge":
        return "4:14:2"
    first = _FIRST_DB.get(args.modulation, 0)
    if args.context == "stream":
        return str(first)
    if args.harq:
        return f"{first - 8}:{first + 4}:2"
    return f"{first}:{first + 15}:5" if args.channel == "block_fading" else f"{first}:{first + 3}:1"


def _limits(args: SimpleNamespace) -> Limits:
    """Where a point stops. By default that is after a quick look, unless a count is asked for."""
    stream, seconds = args.context == "stream", args.max_seconds
    if seconds is None:
        is_asked = args.min_errors or args.method == "importance"
        seconds = 0.0 if args.max_blocks or stream else 600.0 if is_asked else 4.0
    blocks = DEFAULT_MAX_BLOCKS if args.max_blocks is None else args.max_blocks
    stops = args.precision, args.min_errors, blocks, seconds
    return Limits.for_method(args.method, *stops, stream, bool(args.metrics))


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
