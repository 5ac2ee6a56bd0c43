"""Measures block error rates. Run it again to resume, or with higher limits to extend.

python -m sims.bler --code=rs16_8
python -m sims.bler --code=bch127_64 --decoders=osd,map --ebn0=0:1:0.5 --min_errors=100
python -m sims.bler --code=golay24_12 --order=4 --ebn0=4:8:1 --method=importance
python -m sims.bler --context=stream --corpus=buoy
"""

from collections.abc import Sequence
from types import SimpleNamespace

from semosd_jax.benchmarks.similarity import Sbert
from semosd_jax.cli import flags, hardware, options, process, report, sweeps, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import check_range
from semosd_jax.montecarlo.results import plots
from semosd_jax.runtime import devices

FLAGS = {
    **options.shared(*options.CODE, *options.CHANNEL, "decoders", *options.POINTS),
    **options.shared(*options.DECODER, *options.ADAPTIVE, *options.CORPUS),
    **options.shared("context", "min_errors", "max_blocks", "max_seconds", "method", "precision"),
    "target_bler": Flag(float, 1e-2, "Report each decoder's Eb/N0 and gain at this rate."),
    **options.shared("sbert", "sbert_model", "seed", "out", *options.HARDWARE),
}


def parse(argv: Sequence[str]) -> SimpleNamespace:
    """The values of this command's flags."""
    args = flags.parse(argv, __doc__, FLAGS)
    check_range("--target_bler", args.target_bler, 1e-15, 1)
    return args


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = parse(argv)
    hardware.claim(args)
    with sweeps.make_sweep(args, Sbert(args.sbert_model) if args.sbert else None) as sweep:
        report.introduce(sweep)
        with sweeps.progress_bar([sweep]) as show:
            sweep.run(show)
        if devices.is_leader() and sweep.folder:
            report.show(sweep, args.target_bler, args.esn0 is not None)
            plots.save_all(sweep.results, sweep.folder)
            more = ", stream.csv, learning.png" * (args.context == "stream")
            terminal.say(f"Wrote results.csv, bler.png{more} and run.json to {sweep.folder}")


if __name__ == "__main__":
    process.run(main)
