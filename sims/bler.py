"""Measures block error rates. Run it again to resume, or with higher limits to extend.

python -m sims.bler --code=rs16_8
python -m sims.bler --code=bch127_64 --decoders=osd,map --ebn0=0:1:0.5 --min_errors=100
python -m sims.bler --code=golay24_12 --order=4 --ebn0=4:8:1 --method=importance
python -m sims.bler --context=stream --corpus=buoy
python -m sims.bler --code=nr_ldpc128_64 --decoders=bp,osd,semosd,map --modulation=16qam
python -m sims.bler --crc=16 --harq=4 --decoders=osd,map
"""

from collections.abc import Sequence
from types import SimpleNamespace

from semosd_jax.cli import flags, hardware, options, process, report, sweeps, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import check_range
from semosd_jax.montecarlo.harq import MIN_CONFIDENCE
from semosd_jax.montecarlo.metrics.sbert import Sbert
from semosd_jax.montecarlo.results import plots
from semosd_jax.runtime import devices

FLAGS = {
    **options.shared(*options.CODE, *options.CHANNEL, "decoders", *options.POINTS),
    **options.shared(*options.DECODER, *options.ADAPTIVE, *options.CORPUS),
    **options.shared("context", "min_errors", "max_blocks", "max_seconds", "method", "precision"),
    "target_bler": Flag(float, 1e-2, "Report each decoder's Eb/N0 and gain at this rate."),
    "harq": Flag(int, None, "Send a block up to this many times, and add up its LLRs."),
    "nack": Flag(
        str,
        None,
        "What asks for a repeat: crc or confidence. Default: the confidence, if a decoder has one.",
    ),
    "min_confidence": Flag(float, MIN_CONFIDENCE, "The least confidence that HARQ accepts."),
    "metrics": Flag(str, None, "Score whole sentences by a comma list of wer, bleu, rouge, sbert."),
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
            drawn = plots.save_all(sweep.results, sweep.folder)
            names = ["results.csv", *(f"{name}.png" for name in drawn)]
            names += [n for n in ("stream.csv", "sentences.csv") if (sweep.folder / n).exists()]
            terminal.say(f"Wrote {', '.join(names)} and run.json to {sweep.folder}")


if __name__ == "__main__":
    process.run(main)
