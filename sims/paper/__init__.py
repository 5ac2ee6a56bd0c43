"""Reproduces every figure and table of the paper, ours beside its own. Run it again to go on.

python -m sims.paper --quick --out=runs/first_look
python -m sims.paper --corpus=snli --minutes=120 --sbert
"""

import contextlib
from collections.abc import Sequence

from semosd_jax.benchmarks import budget
from semosd_jax.cli import flags, hardware, options, process, sweeps, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import check_choice, check_range
from semosd_jax.io import paths
from semosd_jax.runtime import devices
from sims.paper import figures, report

FLAGS = {
    "figures": Flag(str, ",".join(figures.FIGURES), "Comma list of the figures to make."),
    "minutes": Flag(float, 60.0, "The time budget. Every counted point gets at least a batch."),
    "quick": Flag(bool, False, "A first look: 1,024 blocks a point, and no importance sampling."),
    **figures.PASSED_ON,
    **options.shared("sbert", *options.HARDWARE, min_errors=100, out="runs/paper"),
}


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS)
    check_range("--minutes", args.minutes, 0, 1e7)
    wanted = list(dict.fromkeys(args.figures.split(",")))
    for figure in wanted:
        check_choice("figure", figure, tuple(figures.FIGURES))
    if args.quick:
        args.max_blocks = min(args.max_blocks, 1024)
    hardware.claim(args)
    with contextlib.ExitStack() as stack:
        made = {key: stack.enter_context(s) for key, s in figures.make_sweeps(args, wanted)}
        every = list(made.values())
        codes = dict.fromkeys(sweep.trials.code for sweep in every)
        terminal.say("Codes: " + ", ".join(f"{c.name} ({c.n}, {c.k})" for c in codes))
        terminal.say(f"Corpus: {every[0].trials.corpus or 'random bits'}")
        with sweeps.progress_bar(every) as show:
            budget.spend(every, args.minutes, show)
        if devices.is_leader():
            terminal.say(report.write(paths.local(args.out), made, args.prior))
    terminal.say(f"Wrote report.md, results.csv and the figures to {args.out}")
