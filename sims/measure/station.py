"""Measures the figures of the manual that need the whole command, on a folder of 12 kHz slots.

python -m sims.measure.station shapes FOLDER            the same audio in other forms
python -m sims.measure.station live FOLDER [--watch]    fed at real speed, on one core
python -m sims.measure.station endurance FOLDER --slots=1000
python -m sims.measure.station kills FOLDER [--seed=0]
"""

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
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import soundfile
from scipy import signal

from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import InputError, check_choice
from semosd_jax.modes.ft8.protocol import SAMPLE_RATE as RATE
from semosd_jax.modes.ft8.protocol import SLOT_S

FLAGS = {
    "slots": Flag(int, 24, "live and endurance: how many slots to feed."),
    "seed": Flag(int, 0, "kills: the seed of their moments."),
    "watch": Flag(bool, False, "live: feed a watched folder in place of a pipe."),
}
SLOT = round(SLOT_S * RATE)
COMMAND = [sys.executable, "-m", "sims.ft8"]
# The same, but it sends decodes of any age by UDP. They go only to this script's own listener.
AS_IF_ON_AIR = [
    *(sys.executable, "-c"),
    "from semosd_jax.cli import process; from semosd_jax.modes.ft8.station import station;"
    "from sims import ft8; station.ON_AIR_S = float('inf'); process.run(ft8.main)",
    *("--dial_mhz=14.074", "--station=K1ABC,FN42"),
]


def rows_of(out: Path) -> list[tuple[str, str]]:
    """Each row's minutes and seconds, and its message without the hashed calls."""
    with (out / "decodes.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    return [(row["utc"][2:], re.sub("<.*?>", "<>", row["message"])) for row in rows]


def shapes(files: list[Path], work: Path, args: SimpleNamespace) -> None:
    """Prints the messages found in each form of the audio, and how many the original shares."""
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
        rows, original = rows_of(out), set(rows_of(work / "out0"))
        by_slot = list(collections.Counter(when for when, _ in rows).values())
        print(Path(form).name, len(rows), "shared:", len(original & set(rows)), by_slot, flush=True)


class Running:
    """`sims.ft8` as a process on one core, and a listener that times its UDP messages."""

    def __init__(self, source: list[str], work: Path) -> None:
        self._listener = socket.socket(type=socket.SOCK_DGRAM)
        self._listener.bind(("127.0.0.1", 0))
        command = [*AS_IF_ON_AIR, *source, f"--udp=127.0.0.1:{self._listener.getsockname()[1]}"]
        command += ["--cores=1", f"--out={work / 'out'}", f"--memory={work / 'memory.npz'}"]
        pipe = subprocess.PIPE
        self.process = psutil.Popen(command, stdin=pipe, stdout=subprocess.DEVNULL, stderr=pipe)
        self.process.cpu_affinity(self.process.cpu_affinity()[-1:])
        while b"listening" not in (line := self.process.stderr.readline()):
            assert line
        threading.Thread(
            target=shutil.copyfileobj, args=(self.process.stderr, sys.stderr.buffer)
        ).start()

    def slots(self) -> Iterator[list[float]]:
        """For each slot, once it is finished, the times at which its decodes came."""
        times: list[float] = []
        while True:
            packet = self._listener.recv(1000)
            if packet[11] == 2:  # A Decode.
                times.append(time.monotonic())
            elif packet[11] == 1 and times and not packet[packet.rindex(b"FT8") + 5]:
                yield times  # A status, no longer decoding.
                times = []

    def stop(self) -> None:
        """Ends the process with SIGTERM."""
        self.process.terminate()
        self.process.wait()


def live(files: list[Path], work: Path, args: SimpleNamespace) -> None:
    """Prints the seconds from each slot's end to its first and last lines."""
    (work / "save").mkdir()
    running = Running([str(work / "save"), "--watch"] if args.watch else ["-"], work)
    files, start = files[: args.slots], time.monotonic()

    def feed() -> None:
        for index, file in enumerate(files):
            for tenth, piece in enumerate(np.split(soundfile.read(file, dtype="int16")[0], 150), 1):
                time.sleep(max(start + SLOT_S * index + tenth / 10 - time.monotonic(), 0))
                if not args.watch:
                    running.process.stdin.write(piece.tobytes())
                    running.process.stdin.flush()
            if args.watch:
                shutil.copy(file, work / "save")
        running.process.stdin.close()

    threading.Thread(target=feed).start()
    for index, times in enumerate(itertools.islice(running.slots(), len(files)), 1):
        first, last = (own - start - SLOT_S * index for own in (times[0], times[-1]))
        print(f"{len(times)} lines, from {first:.2f} to {last:.2f} s", flush=True)
    running.stop()


def endurance(files: list[Path], work: Path, args: SimpleNamespace) -> None:
    """Prints the CPU time and memory of `--watch`, fed the files over and over without a pause."""
    (work / "save").mkdir()
    running, spent, lines = Running([str(work / "save"), "--watch"], work), 0.0, 0
    slots, each = running.slots(), 4 * len(files)
    for index, file in zip(range(args.slots), itertools.cycle(files), strict=False):
        when = datetime.datetime(2020, 1, 1, 22) + datetime.timedelta(seconds=SLOT_S * index)
        (work / "save" / f"{when:%y%m%d_%H%M%S}.wav").symlink_to(file.resolve())
        lines += len(next(slots))
        time.sleep(0.3)  # So that it has a moment to draw.
        if (index + 1) % each == 0 or index + 1 == args.slots:
            seconds, count = sum(running.process.cpu_times()[:2]), index % each + 1
            status = Path(f"/proc/{running.process.pid}/status").read_text()
            peak, now = (int(kb) / 1e6 for kb in re.findall(r"Vm(?:HWM|RSS):\s*(\d+)", status))
            cpu_s = (seconds - spent) / count
            cost = f"{cpu_s:.2f} CPU-seconds and {lines / count:.1f} lines a slot"
            print(f"{index + 1}: {cost}, {now:.3f} GB, peak {peak:.3f} GB", flush=True)
            spent, lines = seconds, 0
    running.stop()


def kills(files: list[Path], work: Path, args: SimpleNamespace) -> None:
    """Prints whether a run that is killed at random moments writes the logs of one left alone."""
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
        lines = len(killed.splitlines())
        print(f"{name} after {count} kills: {lines} lines; same: {whole == killed}")


def main(argv: Sequence[str]) -> None:
    """Runs the study that the first argument names, in a scratch folder."""
    args = flags.parse(argv, __doc__, FLAGS, "words", many=True)
    if len(args.words) != 2:
        raise InputError("give a study and a folder (--help shows how)")
    name, args.folder = args.words
    studies = {study.__name__: study for study in (shapes, live, endurance, kills)}
    check_choice("study", name, tuple(studies))
    if not (found := sorted(Path(args.folder).glob("*.wav"))):
        raise InputError(f"{args.folder} holds no .wav file")
    with tempfile.TemporaryDirectory() as scratch:
        studies[name](found, Path(scratch), args)


if __name__ == "__main__":
    process.run(main)
