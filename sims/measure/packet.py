"""Counts packet frames beside Dire Wolf's `atest -F 1`, and prints rows of `packet.csv`.

python -m sims.measure.packet "Off the air=recordings/"
python -m sims.measure.packet --modem=g3ruh9600 --ebn0=4,6,8 "Noise added=clean.wav"
python -m sims.measure.packet --simulate=moving,collisions --cnr=-2:6 --frames=700 --nouniform

What was sent is in a .json beside a file, as a list of frames in hex. With --ebn0 it is what either
receiver finds before the noise is added. Otherwise it is unknown, and every frame counts as right.
"""

import collections
import csv
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import soundfile

from semosd_jax import packet
from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag
from semosd_jax.modes.packet.protocol import get_modem
from semosd_jax.modes.packet.receiver.attempts import prepare
from semosd_jax.station.audio import in_time_order

FLAGS = {
    "modem": Flag(str, "afsk1200", "afsk1200 or g3ruh9600."),
    "ebn0": Flag(str, "", "Add white noise at each Eb/N0, taking a file's power as the signal's."),
    "simulate": Flag(str, "", "Channels to simulate, of those in SIMULATED."),
    "cnr": Flag(str, "-2:8", "Their carrier over the noise, in dB: a list of LEVEL or LOW:HIGH."),
    "frames": Flag(int, 200, "Sent in each."),
    "seed": Flag(int, 1, "Decides their traffic, and all noise."),
    "uniform": Flag(bool, True, "Also decode with uniform bytes."),
}
# For each channel: the arguments of `generate`, and those of `render`.
SIMULATED: dict[str, tuple[dict[str, Any], dict[str, float]]] = {
    "mixed": ({}, {}),
    "moving": ({"senders": 6, "kinds": ["mic-e", "tracker", "nmea"]}, {}),
    "telemetry": ({"senders": 6, "kinds": ["telemetry", "weather"]}, {}),
    "collisions": ({"senders": 10}, {"collisions": 0.5}),
    "cuts": ({"senders": 10}, {"cuts": 0.5}),
    "elsewhere": ({}, {}),
    "binary": ({"senders": 6, "kinds": ["binary"]}, {}),
    "sessions": ({"senders": 6, "kinds": ["session"]}, {}),
}
COLUMNS = "sent dire_wolf dire_wolf_wrong uniform uniform_wrong ours wrong expected repaired missed"
COLUMNS += " audio_s cpu_s"


class Case(NamedTuple):
    """Some audio. `ends` has the end of each sent frame's piece, if a frame must lie in its own."""

    samples: np.ndarray
    rate: int
    sent: list[bytes] | None = None
    ends: np.ndarray | None = None
    memory: packet.Memory | None = None


def dire_wolf(samples: np.ndarray, rate: int, modem: str) -> list[bytes]:
    """The frames that Dire Wolf finds with its repair of single bits."""
    own = ["-P", "E+"] if modem == "afsk1200" else ["-B", "9600"]
    with tempfile.NamedTemporaryFile(suffix=".wav") as file:
        soundfile.write(file.name, samples / max(abs(samples).max(), 1), rate, "PCM_16")
        command = ["atest", *own, "-F", "1", "-h", file.name]
        shown = subprocess.run(command, capture_output=True, check=True).stdout.decode("latin-1")
    frames: list[bytes] = []
    for offset, data in re.findall(r"  ([0-9a-f]{3}):  ((?:[0-9a-f]{2} ){1,16})", shown):
        frames.append((b"" if offset == "000" else frames.pop()) + bytes.fromhex(data))
    return frames


def _counts(case: Case, args: SimpleNamespace) -> np.ndarray:
    """The `COLUMNS` of one case. `missed` counts Dire Wolf's right frames that we lack."""

    def right(frames: Sequence[Any]) -> collections.Counter[bytes]:
        found = collections.Counter(getattr(own, "data", own) for own in frames)
        if case.sent and case.ends is not None and not any(type(own) is bytes for own in frames):
            at = np.searchsorted(case.ends[:-1], [own.seconds for own in frames])
            pairs = {(i, own.data) for i, own in zip(at, frames, strict=True)}
            return collections.Counter(data for i, data in pairs if data == case.sent[i])
        return found if case.sent is None else found & collections.Counter(case.sent)

    prepare(receiver := packet.Receiver(args.modem, memory=case.memory))
    began, ours = time.process_time(), packet.decode(case.samples, case.rate, receiver)
    cpu_s, theirs = time.process_time() - began, dire_wolf(case.samples, case.rate, args.modem)
    uniform = packet.Receiver(args.modem, uniform=True)
    plain = packet.decode(case.samples, case.rate, uniform) if args.uniform else []
    counts: list[float] = [len(case.sent or ())]
    for frames in (theirs, plain, ours):
        counts += [right(frames).total(), len(frames) - right(frames).total()]
    counts += [sum(1 - own.confidence for own in ours), sum(own.repaired for own in ours)]
    missed = (right(theirs) - right(ours)).total()
    return np.array([*counts, missed, len(case.samples) / case.rate, cpu_s])


def _recorded(path: str, ebn0_db: str, args: SimpleNamespace) -> Iterator[Case]:
    rng = np.random.default_rng(args.seed)
    for file in in_time_order([path]):
        (samples, rate), truth, sent = soundfile.read(file), file.with_suffix(".json"), None
        if truth.exists():
            sent = [bytes.fromhex(own) for own in json.loads(truth.read_text())]
        if ebn0_db:
            ours = (own.data for own in packet.decode(samples, rate, packet.Receiver(args.modem)))
            theirs = collections.Counter(dire_wolf(samples, rate, args.modem))
            sent = sent or list((collections.Counter(ours) | theirs).elements())
            share = rate / get_modem(args.modem).baud / 2 / 10 ** (float(ebn0_db) / 10)
            samples = samples + rng.normal(0, samples.std() * share**0.5, len(samples))
        yield Case(samples, rate, sent)


def _simulated(name: str, cnr_db: str, args: SimpleNamespace) -> Iterator[Case]:
    """One channel. For `elsewhere`, the memory has other stations, and these ones long before."""
    (traffic, faults), memory = SIMULATED[name], None
    seed = args.seed * len(SIMULATED) + list(SIMULATED).index(name)
    earlier = packet.generate(5000 + args.frames, seed=seed, **traffic)
    if name == "elsewhere":
        memory = packet.Memory().after(packet.generate(500, seed=-seed - 1) + earlier[:500])
    sent, levels = earlier[5000:], [float(own) for own in cnr_db.split(":")]
    pieces = list(packet.render(sent, (levels[0], levels[-1]), args.modem, seed, **faults))
    rate, parts = int(pieces[0].sample_rate), [own.samples for own in pieces]
    yield Case(np.concatenate(parts), rate, sent, np.cumsum([*map(len, parts)]) / rate, memory)


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS, "paths", many=True)
    rows = [
        (name or path, level, _recorded(path, level, args))
        for name, _, path in (given.rpartition("=") for given in args.paths)
        for level in args.ebn0.split(",")
    ]
    for name in filter(None, args.simulate.split(",")):
        rows += [(name, level, _simulated(name, level, args)) for level in args.cnr.split(",")]
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["test", "modem", "db", *COLUMNS.split()])
    for name, level, cases in rows:
        totals = np.sum([_counts(case, args) for case in cases], 0)
        cells = dict(zip(COLUMNS.split(), (f"{own:.5g}" for own in totals), strict=True))
        cells |= {} if args.uniform else {"uniform": "", "uniform_wrong": ""}
        table.writerow([name, args.modem, level, *cells.values()])
        sys.stdout.flush()


if __name__ == "__main__":
    process.run(main)
