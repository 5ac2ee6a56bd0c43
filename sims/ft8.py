"""Decodes FT8 in audio files, in a folder as WSJT-X saves to it, or on a pipe. It only receives.

python -m sims.ft8 --demo
python -m sims.ft8 recordings/ --out=decodes
python -m sims.ft8 ~/.local/share/WSJT-X/save --watch --nobacklog --out=decodes
arecord -f S16_LE -r 12000 | python -m sims.ft8 - --udp=127.0.0.1:2237

A name such as 200101_120015.wav gives the UTC of a file's start. Where the clock is unknown or
wrong, the slots are found from the signals. A line has the UTC, the SNR in dB, the time offset in
s, the frequency in Hz, the message, the probability that it is right, and "history" if it needed
other slots.
"""

from collections.abc import Sequence

import semosd_jax as so
from semosd_jax.cli import flags, hardware, options, process
from semosd_jax.cli.flags import Flag
from semosd_jax.cli.ft8 import ft8_demo
from semosd_jax.cli.ft8.ft8_inputs import Source
from semosd_jax.cli.ft8.ft8_station import Station
from semosd_jax.errors import InputError, check_range
from semosd_jax.modes.ft8.receiver.passes import LEAST_CONFIDENCE

FLAGS = {
    "out": Flag(
        str, None, "A folder for decodes.csv, ALL.TXT and waterfall.png. A run goes on in it."
    ),
    "min_confidence": Flag(float, 0.99, "Show a message if it is at least this probable."),
    "history": Flag(bool, True, "Learn from other slots. --nohistory decodes each as the first."),
    "second_look": Flag(bool, True, "Decode a recorded slot again with what later ones taught."),
    "sample": Flag(str, None, "An ALL.TXT of earlier traffic that the history starts from."),
    "memory": Flag(str, None, "Read the history from this file, and save it. It holds call signs."),
    "prior": Flag(
        str, None, "A prior that training.ft8_prior fitted, in place of the bundled one."
    ),
    "watch": Flag(bool, False, "Follow the folder as files arrive, until Ctrl-C."),
    "backlog": Flag(bool, True, "--watch starts with the files that are there. Off: --nobacklog."),
    "compare": Flag(
        str, None, "Show what is added to this ALL.TXT. --watch finds WSJT-X's itself."
    ),
    "udp": Flag(str, None, "Send the decodes to HOST:PORT, in WSJT-X's UDP format."),
    "station": Flag(
        str, None, "Your CALL,GRID for --udp, without which GridTracker shows nothing."
    ),
    "dial_mhz": Flag(float, 0.0, "The receiver's frequency, where a file does not hold it."),
    "sample_rate": Flag(int, 12_000, "Of raw audio on a pipe, in Hz."),
    "sample_format": Flag(str, "int16", "Of raw audio on a pipe, such as uint8, int24 or float32."),
    "channels": Flag(int, 1, "How many channels raw audio on a pipe has."),
    "audio_channel": Flag(int, None, "Which to decode, from 1. Default: the first with sound."),
    "demo": Flag(bool, False, "In place of files, decode a made-up band and show the truth too."),
    **options.shared("cores"),
}


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command. Its exit status is 1 if a file could not be decoded."""
    args = flags.parse(argv, __doc__, FLAGS, "paths", many=True)
    if args.demo and (args.paths or args.memory or args.udp):
        other = args.paths[0] if args.paths else "--memory" if args.memory else "--udp"
        raise InputError(f"--demo makes its own audio and stations: leave out either it or {other}")
    if not args.demo and not args.paths:
        raise InputError("give audio files, folders or -, or try --demo (--help shows how)")
    for name in ("sample", "memory"):
        if getattr(args, name) is not None and not args.history:
            raise InputError(f"--{name} starts the history, so it cannot go with --nohistory")
    if args.station is not None and args.udp is None:
        raise InputError("--station needs --udp")
    check_range("--min_confidence", args.min_confidence, LEAST_CONFIDENCE, 1)
    hardware.claim(args)
    source = Source(args)
    args.second_look &= not args.demo  # The demo shows each slot as it is decoded.
    receiver = so.ft8.Receiver(
        min_confidence=args.min_confidence, history=args.history, prior=args.prior
    )
    with Station(args, receiver, source.watched) as station:
        source.done, source.catalogue = station.journal.done, station.journal.catalogue
        if source.pipe or source.watched:
            station.prepare()
        if args.demo:
            ft8_demo.run(station)
        else:
            station.run(source, source.pipe)
    if source.failures:
        raise SystemExit(1)


if __name__ == "__main__":
    process.run(main)
