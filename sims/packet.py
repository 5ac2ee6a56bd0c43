"""Decodes AX.25 and APRS in audio files, in a folder or on a pipe. It only receives.

python -m sims.packet --demo
python -m sims.packet recordings/ --out=frames
python -m sims.packet pass.wav --modem=g3ruh9600
arecord -f S16_LE -r 48000 | python -m sims.packet - --kiss=8001 --memory=heard.npz

Each frame is a TNC2 line. One that failed its CRC as it was heard starts with "[repaired P]", where
P is the probability that every bit is now right.
"""

from collections.abc import Sequence

import semosd_jax as so
from semosd_jax.cli import flags, hardware, options, process, stopping
from semosd_jax.cli.flags import Flag
from semosd_jax.cli.packet import lines
from semosd_jax.cli.packet.demo import Demo

FLAGS = {
    "modem": Flag(
        str, "afsk1200", "afsk1200, g3ruh9600, or symbols: a demodulator's, before NRZI decoding."
    ),
    "out": Flag(str, None, "A folder for frames.csv. A run goes on in it."),
    "min_confidence": Flag(float, 0.999, "Show a frame if it is at least this probable."),
    "history": Flag(bool, True, "Learn from other frames. --nohistory decodes each as the first."),
    "uniform": Flag(bool, False, "Use no model: all bytes are equally likely."),
    "sample": Flag(str, None, "Earlier traffic to start from: TNC2 lines, or a frames.csv."),
    "memory": Flag(str, None, "Read the history from this file, and save it. It holds frames."),
    "kiss": Flag(str, None, "Serve the frames over TCP on PORT, on loopback, or on HOST:PORT."),
    "watch": Flag(bool, False, "Follow the folder as files arrive, until Ctrl-C."),
    "backlog": Flag(bool, True, "--watch starts with the files that are there. Off: --nobacklog."),
    "sample_rate": Flag(int, None, "Of raw audio on a pipe, in Hz (48000), or of symbols (1200)."),
    "sample_format": Flag(str, None, "Of raw audio on a pipe (int16), or of symbols, as int8."),
    "channels": Flag(int, 1, "How many channels raw audio on a pipe has."),
    "audio_channel": Flag(int, None, "Which to decode, from 1. Default: the first with sound."),
    "demo": Flag(bool, False, "In place of files, decode a made-up channel and count the gain."),
    **options.shared("cores"),
}
_OF_RECEIVER = ("modem", "min_confidence", "history", "uniform")


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command. Its exit status is 1 if a file could not be decoded."""
    args = flags.parse(argv, __doc__, FLAGS, "paths", many=True)
    options.check_audio_or_demo(args, "memory", "kiss")
    hardware.claim(args)
    receiver = so.packet.Receiver(**{name: getattr(args, name) for name in _OF_RECEIVER})
    own = (name for name in FLAGS if name not in {*_OF_RECEIVER, "demo", "cores"})
    given = {
        name: getattr(args, name) for name in own if getattr(args, name) != FLAGS[name].default
    }
    demo = Demo(args.modem) if args.demo else None
    station = so.packet.Station(demo.audio() if demo else args.paths, receiver, **given)
    is_whole = stopping.run_station(station, demo.show if demo else lines.show)
    if demo:
        demo.finish()
    if not is_whole:
        raise SystemExit(1)


if __name__ == "__main__":
    process.run(main)
