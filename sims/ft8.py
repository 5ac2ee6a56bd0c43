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
from semosd_jax.cli import flags, ft8, hardware, options, process, stopping
from semosd_jax.cli.flags import Flag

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
_OF_RECEIVER = ("min_confidence", "history", "prior")


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command. Its exit status is 1 if a file could not be decoded."""
    args = flags.parse(argv, __doc__, FLAGS, "paths", many=True)
    options.check_audio_or_demo(args, "memory", "udp")
    hardware.claim(args)
    args.second_look &= not args.demo  # The demo shows each slot as it is decoded.
    receiver = so.ft8.Receiver(**{name: getattr(args, name) for name in _OF_RECEIVER})
    given = {name: getattr(args, name) for name in FLAGS.keys() - {*_OF_RECEIVER, "demo", "cores"}}
    demo = ft8.Demo() if args.demo else None
    station = so.ft8.Station(demo.audio() if demo else args.paths, receiver, **given)
    is_whole = stopping.run_station(station, demo.show if demo else ft8.show)
    if demo:
        demo.finish()
    if not is_whole:
        raise SystemExit(1)


if __name__ == "__main__":
    process.run(main)
