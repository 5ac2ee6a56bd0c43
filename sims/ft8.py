"""Decodes FT8 in audio files, or folders of them, in time order. Each file holds one 15 s slot.

python -m sims.ft8 --demo
python -m sims.ft8 recordings/ --out=decodes

A name such as 200101_120015.wav gives the slot's UTC. A file with no time in its name is decoded
on its own. A line has the UTC, the SNR in dB, the time offset in s, the frequency in Hz, the
message, the probability that it is right, and "history" if it needed the earlier slots.
"""

import functools
from collections.abc import Sequence

import semosd_jax as so
from semosd_jax.cli import flags, ft8_demo, ft8_inputs, ft8_output, hardware, options, process
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import InputError, check_range
from semosd_jax.io import paths
from semosd_jax.receivers.ft8.passes import LEAST_CONFIDENCE

FLAGS = {
    "out": Flag(str, None, "A folder for decodes.csv and ALL.TXT. It must not hold them already."),
    "min_confidence": Flag(float, 0.99, "Show a message if it is at least this probable."),
    "history": Flag(bool, True, "Learn from earlier slots. --nohistory decodes each as the first."),
    "sample": Flag(str, None, "An ALL.TXT of earlier traffic that the history starts from."),
    "demo": Flag(bool, False, "In place of files, decode a made-up band and show the truth too."),
    **options.shared("cores"),
}


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command. Its exit status is 1 if a file could not be decoded."""
    args = flags.parse(argv, __doc__, FLAGS, "paths", many=True)
    if args.demo and args.paths:
        raise InputError(f"--demo makes its own audio: leave out either it or {args.paths[0]}")
    if not args.demo and not args.paths:
        raise InputError("give audio files or folders of them, or try --demo (--help shows how)")
    if args.sample is not None and not args.history:
        raise InputError("--sample starts the history, so it cannot go with --nohistory")
    check_range("--min_confidence", args.min_confidence, LEAST_CONFIDENCE, 1)
    hardware.claim(args)
    recordings = None if args.demo else ft8_inputs.Recordings(args.paths)
    make = functools.partial(so.ft8.Receiver, min_confidence=args.min_confidence)
    receiver = make(history=args.history)
    if args.sample is not None:
        first_slot = recordings.first_slot if recordings else ft8_demo.FIRST_SLOT
        if lines := ft8_inputs.earlier_traffic(args.sample, first_slot):
            receiver.learn(lines)
    folder = ft8_output.Folder(paths.local(args.out)) if args.out else None
    fresh = functools.partial(make, history=False)
    slots = recordings.decoded(receiver, fresh) if recordings else ft8_demo.decoded(receiver)
    for time, decodes in slots:
        if folder:
            folder.add(time, decodes)
        if recordings:
            ft8_output.show(time, decodes)
    if recordings and recordings.failures:
        raise SystemExit(1)


if __name__ == "__main__":
    process.run(main)
