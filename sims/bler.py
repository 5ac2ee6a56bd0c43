"""Measures block error rates. Run it again to resume, or with higher limits to extend.

python -m sims.bler --code=rs16_8
python -m sims.bler --code=bch127_64 --decoders=osd,map --ebn0=0:1:0.5 --min_errors=100
"""

import functools
from collections.abc import Sequence
from types import SimpleNamespace

from tqdm import tqdm

from semosd_jax import devices
from semosd_jax.errors import check_range
from semosd_jax.montecarlo.similarity import Sbert
from semosd_jax.montecarlo.tally import Tally
from sims import cli, options, report
from sims.cli import Flag
from sims.sweep import Sweep

FLAGS = {
    **options.shared(*options.CODE, *options.CHANNEL, "decoders", "ebn0", *options.DECODER),
    **options.shared(*options.CORPUS, "context", "min_errors", "max_blocks", "max_seconds"),
    "target_bler": Flag(float, 1e-2, "Report each decoder's Eb/N0 and gain at this rate."),
    **options.shared("sbert", "sbert_model", "seed", "out", *options.HOSTS),
}


def parse(argv: Sequence[str]) -> SimpleNamespace:
    """The flags, with the points and limits filled in."""
    args = cli.parse(argv, __doc__, FLAGS)
    check_range("--target_bler", args.target_bler, 1e-15, 1)
    if args.ebn0 is None:
        args.ebn0 = "4:14:2" if args.channel == "ge" else "0:3:1"
    if args.max_seconds is None:
        # A quick look, unless a count was asked for.
        args.max_seconds = 0.0 if args.max_blocks else 600.0 if args.min_errors else 4.0
    if args.min_errors is None:
        args.min_errors = 100
    if args.max_blocks is None:
        args.max_blocks = 1_000_000_000
    return args


def show_progress(bar: tqdm, tally: Tally) -> None:
    """Puts a point's counts on the bar."""
    bar.set_postfix_str(f"{tally.block_errors:,} errors in {tally.blocks:,} blocks", refresh=False)
    bar.update(0)


def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = parse(argv)
    cli.join_hosts(args)
    with Sweep(args, Sbert(args.sbert_model) if args.sbert else None) as sweep:
        limits, hardware = sweep.limits, devices.describe()
        cli.say(report.title(sweep).replace("\n", ", ").partition("; corpus")[0])
        cli.say(f"Corpus: {sweep.trials.corpus or 'random bits'}")
        cli.say(
            f"Each point stops at {limits.min_errors:,} errors or {limits.max_blocks:,} blocks"
            + (f" or {limits.max_seconds:g} s (--max_seconds)" if limits.max_seconds else "")
            + f"; {hardware['devices']} {hardware['platform']} device(s)"
        )
        if sweep.tallies:
            cli.say(f"Continuing {sweep.folder}")
        todo = [(name, db) for name in sweep.decoders for db in sweep.points]
        with cli.progress(total=len(todo), unit="point", miniters=0) as bar:
            for name, db in todo:
                bar.set_postfix_str("", refresh=False)
                bar.set_description(f"{name} at {db:g} dB")
                sweep.advance((name, db), functools.partial(show_progress, bar))
                bar.update()
        if not devices.is_leader():
            return
        cli.say(f"\n{report.results_table(sweep)}\n")
        header, rows = report.gains(report.curves(sweep), args.target_bler)
        if rows:
            cli.say(f"{cli.table(header, rows)}\n")
        if "map" in sweep.decoders:
            for db in sweep.points:
                missed, seen = sweep.search_misses(("map", db))
                if seen:
                    cli.say(
                        f"map at {db:g} dB: {seen - missed} MAP errors and {missed} search misses "
                        f"in the first {seen} errors"
                    )
        report.draw(sweep)
        cli.say(f"Wrote results.csv, bler.png and run.json to {sweep.folder}")


if __name__ == "__main__":
    cli.run(main)
