"""Reproduces every figure and table of the paper, ours beside its own. Run it again to go on.

python -m sims.paper --quick
python -m sims.paper --corpus=snli --minutes=120 --sbert
"""

import contextlib
import functools
import math
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace

from semosd_jax import devices
from semosd_jax.errors import check_choice, check_range
from semosd_jax.montecarlo.results import Point
from semosd_jax.montecarlo.similarity import Sbert
from semosd_jax.montecarlo.tally import Tally
from sims import bler, cli, options, paper_report
from sims.cli import Flag
from sims.sweep import Sweep

_PAPER = "--bm_first --decoders=bm,osd,semosd_bytes,semosd_bits,semosd"
# `map` runs ungated: BM's miscorrections would outnumber its own errors.
_MAP = "--decoders=map"
_HMM = "--code=rs16_8 --channel=ge --ebn0=4:14:2 --receiver=hmm"

# Each figure's sweeps, as flags of sims.bler.
FIGURES = {
    "rs_awgn": {
        "paper": f"--code=rs16_8 --ebn0=0:3:0.5 {_PAPER}",
        "map": f"--code=rs16_8 --ebn0=-1,0:3:0.5 {_MAP}",
    },
    "bch_awgn": {
        "paper": f"--code=bch127_64 --ebn0=0:3:0.5 {_PAPER}",
        "map": f"--code=bch127_64 --ebn0=0:3:0.5 {_MAP}",
    },
    "rs_ge": {
        "paper": f"--code=rs16_8 --channel=ge --ebn0=4:14:2 {_PAPER}",
        # Misled by the average receiver's LLRs, `map` searches long, so it gets fewer points.
        "map": f"--code=rs16_8 --channel=ge --ebn0=4,6 {_MAP}",
        "hmm": f"{_HMM} --bm_first --decoders=osd,semosd",
        "hmm_map": f"{_HMM} {_MAP}",
    },
    "latency": {
        "paper": "--code=bch127_64 --ebn0=0:3:0.5 --search=pb --bm_first "
        "--decoders=osd,semosd_bytes,semosd_bits,semosd",
        "map": f"--code=bch127_64 --ebn0=0:3:0.5 {_MAP}",
    },
}
_SBERT_POINTS = {"rs_awgn": "1,2,3", "bch_awgn": "1,2,3", "rs_ge": "4,8,12"}

FLAGS = {
    "figures": Flag(str, ",".join(FIGURES), "Comma list of the figures to make."),
    "minutes": Flag(float, 60.0, "The time budget of this run. Every point gets at least a batch."),
    "quick": Flag(bool, False, "A first look: 1,024 blocks a point."),
    **options.shared("corpus", "encoding", "prior", "lm", "sbert", "sbert_model", "seed"),
    **options.shared(*options.HOSTS, min_errors=100, max_blocks=1_000_000_000, out="runs/paper"),
}

_PASSED_ON = (
    "corpus",
    "encoding",
    "prior",
    "lm",
    "seed",
    "sbert_model",
    "min_errors",
    "max_blocks",
)
_MEAN_BLOCKS = 4096  # For a mean time or similarity, which must not stop on errors.
_WANTED_BLER = 1e-4  # Points above this get their errors before the others get more time.


def _sweeps(args: SimpleNamespace, figures: list[str]) -> Iterator[tuple[tuple[str, str], Sweep]]:
    passed = [f"--{n}={getattr(args, n)}" for n in _PASSED_ON if getattr(args, n) is not None]
    blocks = min(args.max_blocks, _MEAN_BLOCKS)
    fixed = [f"--max_blocks={blocks}", f"--min_errors={blocks}"]
    sbert = Sbert(args.sbert_model) if args.sbert else None

    def sweep(folder: str, flags: list[str], similarity: Sbert | None = None) -> Sweep:
        out = f"--out={Path(args.out) / folder}"
        return Sweep(bler.parse([*passed, *flags, "--max_seconds=0", out]), similarity)

    for figure in figures:
        for part, flags in FIGURES[figure].items():
            own = flags.split() + fixed * (figure == "latency")
            yield (figure, part), sweep(f"{figure}_{part}", own)
            if sbert and figure in _SBERT_POINTS and not part.startswith("hmm"):
                own = [*own, *fixed, f"--ebn0={_SBERT_POINTS[figure]}"]
                yield (f"sbert_{figure}", part), sweep(f"sbert_{figure}_{part}", own, sbert)


def _urgency(sweep: Sweep, point: Point) -> tuple[int, float]:
    """Lower goes first: untouched points, then those not shown to be rare, then the rest."""
    tally = sweep.tallies.get(point, Tally())
    rare = tally.block_errors + 1 + math.sqrt(tally.block_errors) < _WANTED_BLER * tally.blocks
    return (0 if not tally.blocks else 1 + rare), tally.seconds


def _spend(sweeps: Sequence[Sweep], minutes: float) -> None:
    deadline = time.monotonic() + 60 * minutes
    jobs = [(s, (name, db)) for s in sweeps for name in s.decoders for db in s.points]
    with cli.progress(total=len(jobs), unit="point", miniters=0) as bar:
        while todo := [(s, p) for s, p in jobs if not s.limits.reached(s.tallies.get(p, Tally()))]:
            sweep, point = min(todo, key=lambda job: _urgency(*job))
            rank, spent = _urgency(sweep, point)
            left = devices.from_leader(lambda: deadline - time.monotonic())
            if rank and left <= 0:
                break
            bar.update(len(jobs) - len(todo) - bar.n)
            bar.set_description(
                f"{sweep.folder.name}: {point[0]} at {point[1]:g} dB", refresh=False
            )
            turn = min(2 + spent / 4, left) if rank else 1e-9
            sweep.advance(point, functools.partial(bler.show_progress, bar), spent + turn)


def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = cli.parse(argv, __doc__, FLAGS)
    check_range("--minutes", args.minutes, 0, 1e7)
    figures = list(dict.fromkeys(args.figures.split(",")))
    for figure in figures:
        check_choice("figure", figure, tuple(FIGURES))
    if args.quick:
        args.max_blocks = min(args.max_blocks, 1024)
    cli.join_hosts(args)
    with contextlib.ExitStack() as stack:
        sweeps = {key: stack.enter_context(sweep) for key, sweep in _sweeps(args, figures)}
        cli.say(f"Corpus: {next(iter(sweeps.values())).trials.corpus or 'random bits'}")
        _spend(list(sweeps.values()), args.minutes)
        if devices.is_leader():
            cli.say(paper_report.write(Path(args.out).expanduser(), sweeps, args.prior))
    cli.say(f"Wrote report.md, results.csv and the figures to {args.out}")


if __name__ == "__main__":
    cli.run(main)
