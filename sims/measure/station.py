"""Measures the figures of `ft8.md` that need the whole command, on a folder of 12 kHz slots.

python -m sims.measure.station shapes FOLDER            the same audio in other forms
python -m sims.measure.station live FOLDER [--watch]    fed at real speed, on one core
python -m sims.measure.station endurance FOLDER --slots=1000
python -m sims.measure.station kills FOLDER [--seed=0]
"""

import argparse
import collections
import csv
import datetime
import itertools
import random
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import soundfile
from scipy import signal

RATE, SLOT = 12_000, 180_000
COMMAND = [sys.executable, "-m", "sims.ft8"]
# The same, but it sends decodes of any age by UDP. They go only to this script's own listener.
AS_IF_ON_AIR = [
    *(sys.executable, "-c"),
    "from semosd_jax.cli import process; from semosd_jax.cli.ft8 import ft8_station;"
    "from sims import ft8;"
    "ft8_station.ON_AIR_S = float('inf'); process.run(ft8.main)",
    *("--dial_mhz=14.074", "--station=K1ABC,FN42"),
]


def rows_of(out: Path) -> list[tuple[str, str]]:
    """Each row's minutes and seconds, and its message without the hashed calls."""
    with (out / "decodes.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    return [(row["utc"][2:], re.sub("<.*?>", "<>", row["message"])) for row in rows]


def shapes(files: list[Path], work: Path, args: argparse.Namespace) -> None:
    """Counts the messages in each form, and those that the folder as it is gives too."""
    joined = np.concatenate([soundfile.read(file, dtype="int16")[0] for file in files])
    padded = np.pad(joined, 5 * RATE)
    for name in ("stereo", "ahead", "behind", "unnamed"):
        (work / name).mkdir()
    for index, file in enumerate(files):
        own = joined[index * SLOT :][:SLOT]
        fast = signal.resample_poly(own / 40_000, 4, 1)
        soundfile.write(work / "stereo" / f"{file.stem}.flac", np.c_[fast, fast], 4 * RATE)
        soundfile.write(work / "unnamed" / f"{index}.wav", own, RATE)
        for name, first in (("ahead", 0), ("behind", 10 * RATE)):
            soundfile.write(work / name / file.name, padded[first + index * SLOT :][:SLOT], RATE)
    soundfile.write(work / "joined.wav", joined[round(7.3 * RATE) :], RATE)
    forms = [args.folder, "-", *(work / n for n in ("stereo", "joined.wav", "unnamed"))]
    for index, form in enumerate([*forms, work / "ahead", work / "behind"]):
        out = work / f"out{index}"
        command = [*COMMAND, form, f"--out={out}"]
        subprocess.run(command, input=joined.tobytes(), capture_output=True, check=True)
        rows, first = rows_of(out), set(rows_of(work / "out0"))
        by_slot = list(collections.Counter(when for when, _ in rows).values())
        print(Path(form).name, len(rows), "shared:", len(first & set(rows)), by_slot, flush=True)


class Running:
    """The command on one core, and when each of its UDP decodes and ends of slots came."""

    def __init__(self, source: list[str], work: Path) -> None:
        self._listener = socket.socket(type=socket.SOCK_DGRAM)
        self._listener.bind(("127.0.0.1", 0))
        flags = [f"--udp=127.0.0.1:{self._listener.getsockname()[1]}", "--cores=1"]
        flags += [f"--out={work / 'out'}", f"--memory={work / 'memory.npz'}"]
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
        self.process = psutil.Popen(
            [*AS_IF_ON_AIR, *source, *flags], stderr=subprocess.PIPE, **streams
        )
        self.process.cpu_affinity(self.process.cpu_affinity()[-1:])
        while b"listening" not in (line := self.process.stderr.readline()):
            assert line
        threading.Thread(
            target=shutil.copyfileobj, args=(self.process.stderr, sys.stderr.buffer)
        ).start()

    def slots(self) -> Iterator[list[float]]:
        """The times at which each slot's decodes came."""
        times: list[float] = []
        while True:
            packet = self._listener.recv(1000)
            if packet[11] == 2:
                times.append(time.monotonic())
            elif packet[11] == 1 and times and not packet[packet.rindex(b"FT8") + 5]:
                yield times  # A status, no longer decoding.
                times = []

    def stop(self) -> None:
        """By SIGTERM."""
        self.process.terminate()
        self.process.wait()


def live(files: list[Path], work: Path, args: argparse.Namespace) -> None:
    """The seconds from each slot's end to its first and last lines."""
    (work / "save").mkdir()
    running = Running([str(work / "save"), "--watch"] if args.watch else ["-"], work)
    files, start = files[: args.slots], time.monotonic()

    def feed() -> None:
        for index, file in enumerate(files):
            for tenth, piece in enumerate(np.split(soundfile.read(file, dtype="int16")[0], 150), 1):
                time.sleep(max(start + 15 * index + tenth / 10 - time.monotonic(), 0))
                if not args.watch:
                    running.process.stdin.write(piece.tobytes())
                    running.process.stdin.flush()
            if args.watch:
                shutil.copy(file, work / "save")
        running.process.stdin.close()

    threading.Thread(target=feed).start()
    for index, times in enumerate(itertools.islice(running.slots(), len(files)), 1):
        first, last = (own - start - 15 * index for own in (times[0], times[-1]))
        print(f"{len(times)} lines, from {first:.2f} to {last:.2f} s", flush=True)
    running.stop()


def endurance(files: list[Path], work: Path, args: argparse.Namespace) -> None:
    """The files over and over through `--watch`, each as soon as the last is decoded."""
    (work / "save").mkdir()
    running, spent, lines = Running([str(work / "save"), "--watch"], work), 0.0, 0
    slots, each = running.slots(), 4 * len(files)
    for index, file in zip(range(args.slots), itertools.cycle(files), strict=False):
        when = datetime.datetime(2020, 1, 1, 22) + datetime.timedelta(seconds=15 * index)
        (work / "save" / f"{when:%y%m%d_%H%M%S}.wav").symlink_to(file.resolve())
        lines += len(next(slots))
        time.sleep(0.3)  # So that it has a moment to draw.
        if (index + 1) % each == 0 or index + 1 == args.slots:
            seconds, count = sum(running.process.cpu_times()[:2]), index % each + 1
            status = Path(f"/proc/{running.process.pid}/status").read_text()
            peak, now = (
                int(re.search(rf"Vm{n}:\s*(\d+)", status)[1]) / 1e6 for n in ("HWM", "RSS")
            )
            cost = (
                f"{(seconds - spent) / count:.2f} CPU-seconds and {lines / count:.1f} lines a slot"
            )
            print(f"{index + 1}: {cost}, {now:.3f} GB, peak {peak:.3f} GB", flush=True)
            spent, lines = seconds, 0
    running.stop()


def kills(files: list[Path], work: Path, args: argparse.Namespace) -> None:
    """SIGKILL at random moments until a run ends, against a run that was left alone."""
    rng, count = random.Random(args.seed), 0

    def command(name: str) -> list[str]:
        return [*COMMAND, args.folder, f"--out={work / name}", f"--memory={work / name}.npz"]

    start = time.monotonic()
    subprocess.run(command("whole"), capture_output=True, check=True)
    longest = 0.7 * (time.monotonic() - start)
    while True:
        try:
            subprocess.run(command("killed"), capture_output=True, timeout=rng.uniform(3, longest))
            break
        except subprocess.TimeoutExpired:
            count += 1
    for name in ("decodes.csv", "ALL.TXT"):
        whole, killed = ((work / own / name).read_bytes() for own in ("whole", "killed"))
        print(
            f"{name} after {count} kills: {len(killed.splitlines())} lines; same: {whole == killed}"
        )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (shapes, live, endurance, kills)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("folder")
    parser.add_argument("--slots", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--watch", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        found = sorted(Path(arguments.folder).glob("*.wav"))
        studies[arguments.study](found, Path(scratch), arguments)
