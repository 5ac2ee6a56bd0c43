"""Measures the figures of `ft8_results.md`, beside WSJT-X's `jt9 -8 -d 3` on the same files.

python -m sims.measure.ft8 recordings FOLDER  [--lift=21, --nohistory, --uniform, --second_look]
python -m sims.measure.ft8 replay ALL.TXT --slots=40  [--prior=FILE, fitted without those lines]
python -m sims.measure.ft8 new|repeats --snr=-24 --slots=8
python -m sims.measure.ft8 calibration --slots=150  [--weaker=14 --slots=400]
python -m sims.measure.ft8 changes --slots=100
python -m sims.measure.ft8 silence|muted FOLDER --slots=240

FOLDER has a WAV file for each slot, named as WSJT-X names them. The manual's runs have --seed=8.
"""

import collections
import itertools
import os
import random
import re
import subprocess
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import soundfile
from scipy import signal

from semosd_jax import InputError, ft8
from semosd_jax.benchmarks.accelerators.programs import UniformPrior
from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag
from semosd_jax.modes.ft8.prior import families
from semosd_jax.modes.ft8.simulation.operators import random_identity

FLAGS = {
    "slots": Flag(int, 20, "Slots, or groups of them, to simulate."),
    "seed": Flag(int, 0, "Decides all traffic and noise."),
    "snr": Flag(float, -23.0, "new, repeats: the signals' SNR in dB."),
    "weaker": Flag(float, 0.0, "calibration: dB to take from every SNR."),
    "lift": Flag(float, 0.0, "recordings: dB by which added noise raises the floor."),
    "sample": Flag(str, None, "recordings: a log to learn first, as if it had just ended."),
    "prior": Flag(str, None, "A file from training.ft8_prior."),
    "history": Flag(bool, True, "--nohistory decodes each slot as if it were the first."),
    "uniform": Flag(bool, False, "Take all messages as equally likely, and keep no history."),
    "second_look": Flag(bool, False, "Decode each slot again, as sims.ft8 does for a recording."),
    "jt9": Flag(bool, True, "--nojt9 leaves out WSJT-X."),
}
RATE, SLOT, START = 12_000, 180_000, 1_700_000_010.0
CHANGES = ("repeats", "report", "partner", "frequency", "stops", "replaced")
Slots = list[tuple[float, np.ndarray]]  # Each slot's POSIX time and audio.
Truth = list[tuple[float, list[ft8.Transmission]]]
Judged = list[tuple[ft8.Decode, bool]]  # Each decode, and whether it is wrong.


def plain(messages: Iterable[str]) -> set[str]:
    """The messages with every hashed call as `<...>`, whatever a decoder remembered of it."""
    return {re.sub(r"<[^>]*>", "<...>", message.strip()) for message in messages}


def new_receiver(args: SimpleNamespace, **options: Any) -> ft8.Receiver:
    """A receiver with the settings of the flags, and any others."""
    return ft8.Receiver(history=args.history, prior=args.prior, **options)


def ours(slots: Slots, receiver: ft8.Receiver, second_look: bool) -> list[list[ft8.Decode]]:
    """Each slot's decodes. For one look, prints the mean CPU time from the third slot on."""
    if second_look:
        cut = list(ft8.Monitor(receiver).follow(ft8.Audio(x, RATE, when) for when, x in slots))
        assert [slot.time for slot in cut] == [when for when, _ in slots], "slots were cut anew"
        return [slot.decodes for slot in cut]
    found, clock = [], [time.process_time()]
    for when, samples in slots:
        found.append(receiver.decode(samples, when))
        clock.append(time.process_time())
    print(f"ours: {np.diff(clock[2:] if len(slots) > 2 else clock).mean():.2f} CPU-seconds a slot")
    return found


def jt9(slots: Slots) -> list[set[str]]:
    """WSJT-X's messages in each slot, from one run so that it can use the earlier slots."""
    names = [time.strftime("%y%m%d_%H%M%S.wav", time.gmtime(when)) for when, _ in slots]
    with tempfile.TemporaryDirectory() as folder:
        for name, (_, samples) in zip(names, slots, strict=True):
            soundfile.write(Path(folder, name), samples / max(abs(samples).max(), 1), RATE)
        before = sum(os.times()[2:4])  # The CPU time of child processes.
        out = subprocess.check_output(["jt9", "-8", "-d", "3", *names], cwd=folder, text=True)
    print(f"jt9: {(sum(os.times()[2:4]) - before) / len(slots):.2f} CPU-seconds a slot")
    parts = out.split("<DecodeFinished>")[:-1]
    return [plain(re.findall(r" ~  (.{1,36})", part)) for part in parts]


def read(folder: str) -> Slots:
    """A folder's slots at 12 kHz. Those with no time are given times far apart."""
    slots: Slots = []
    for samples, rate, when, *_ in ft8.read_audio(folder):
        if len(samples) >= 5 * rate:  # Less is the end of a file that ran over its slot.
            samples = signal.resample_poly(samples.astype(float), RATE, rate)
            slots.append((when or 1.7e9 + 1e7 * len(slots), np.resize(samples, SLOT)))
    return slots


def lifted(samples: np.ndarray, lift_db: float, seed: int) -> np.ndarray:
    """Audio plus white noise that raises its floor: the tenth percentile from 300 to 2,700 Hz."""
    hz, density = signal.welch(samples, RATE, nperseg=1920, average="median")
    floor = np.quantile(density[(hz > 300) & (hz < 2700)], 0.1)
    deviation = np.sqrt(floor * RATE / 2 * (10 ** (lift_db / 10) - 1))
    return samples + np.random.default_rng(seed).normal(0, deviation, len(samples))


def recordings(args: SimpleNamespace, folder: str) -> None:
    """Counts each decoder's messages in off-air slots, for which there is no truth."""
    slots = [(t, lifted(x, args.lift, args.seed + i)) for i, (t, x) in enumerate(read(folder))]
    receiver = new_receiver(args)
    if args.sample:
        lines = ft8.read_log(args.sample)
        shift = slots[0][0] - 15 - max(line.time for line in lines)
        receiver.learn(line._replace(time=line.time + shift) for line in lines)
    decodes = ours(slots, receiver, args.second_look)
    found = [plain(decode.message for decode in slot) for slot in decodes]
    marked = sum(decode.from_history for slot in decodes for decode in slot)
    print(f"ours: {sum(map(len, found))} messages, {marked} from history; {list(map(len, found))}")
    if args.jt9:
        theirs = jt9(slots)
        missed = [m for own, other in zip(found, theirs, strict=True) for m in other - own]
        both = [len(own & other) for own, other in zip(found, theirs, strict=True)]
        print(f"jt9: {sum(map(len, theirs))} messages; {list(map(len, theirs))}")
        print(f"both: {sum(both)} messages; {both}; not ours: {missed}")


def rendered(truth: Truth, seed: int) -> Slots:
    """The time and audio of each simulated slot."""
    return [(when, ft8.render(sent, (seed, index))) for index, (when, sent) in enumerate(truth)]


def score(truth: Truth, args: SimpleNamespace, counted: slice = slice(None)) -> None:
    """Prints how many of the `counted` slots' messages each decoder gets right, and wrong."""
    sent = [plain(ft8.unpack(ft8.pack(one.message)) for one in slot) for _, slot in truth]
    decodes = ours(rendered(truth, args.seed), new_receiver(args), args.second_look)
    found = {"ours": [plain(decode.message for decode in slot) for slot in decodes]}
    if args.jt9:
        found["jt9"] = jt9(rendered(truth, args.seed))
    for name, slots in found.items():
        pairs = list(zip(slots, sent, strict=True))[counted]
        right, total = sum(len(a & b) for a, b in pairs), sum(len(b) for _, b in pairs)
        print(f"{name}: {right} of {total}; wrong: {[m for a, b in pairs for m in a - b]}")


def replay(args: SimpleNamespace, log: str) -> None:
    """Scores a log's first slots, sent again 8 dB weaker through fading of 0.1 to 1 Hz."""
    score(list(ft8.replay(ft8.read_log(log), 8, (0.1, 1.0), args.seed))[: args.slots], args)


def strangers(rng: random.Random, snr_db: float) -> list[ft8.Transmission]:
    """24 steady signals that do not overlap, with calls and grids drawn afresh."""
    sent = []
    for index in range(24):
        (call, grid), (other, _) = random_identity(rng), random_identity(rng)
        ending = rng.choice([grid, grid, f"{rng.randint(-24, 5):+03}", "R-12", "RR73", "73"])
        message = f"CQ {call} {grid}" if index % 4 == 0 else f"{other} {call} {ending}"
        place = 300 + 105 * index + rng.uniform(0, 30), rng.uniform(-0.3, 0.8)
        sent.append(ft8.Transmission(message, *place, snr_db))
    return sent


def new(args: SimpleNamespace) -> None:
    """Scores new stations on AWGN."""
    rng = random.Random(args.seed)
    args.history = False
    score([(START + 15 * i, strangers(rng, args.snr)) for i in range(args.slots)], args)


def repeats(args: SimpleNamespace) -> None:
    """Scores stations heard once at -10 dB that repeat themselves 30 s later, on AWGN."""
    rng, truth = random.Random(args.seed), []
    for index in range(args.slots):
        first, when = strangers(rng, -10), START + 3e6 * index
        truth += [(when, first), (when + 30, [one._replace(snr_db=args.snr) for one in first])]
    score(truth, args, slice(1, None, 2))


def judged(truth: Truth, args: SimpleNamespace) -> list[Judged]:
    """Each slot's decodes down to a confidence of 0.5, and whether each is wrong."""
    found, receiver = [], new_receiver(args, min_confidence=0.5)
    decodes = ours(rendered(truth, args.seed), receiver, args.second_look)
    for (_, sent), slot in zip(truth, decodes, strict=True):
        words = {ft8.pack(one.message).tobytes() for one in sent}
        found.append([(decode, decode.bits.tobytes() not in words) for decode in slot])
        for decode, is_wrong in found[-1]:
            if is_wrong and decode.confidence >= 0.99:
                near = [one for one in sent if abs(one.frequency_hz - decode.frequency_hz) < 5]
                print("wrong:", *decode[:6], "sent there:", near)
    return found


def tabulate(name: str, rows: Judged) -> None:
    """Prints, for three ranges of confidence, the errors beside the sum of 1 - confidence."""
    confidence = np.array([decode.confidence for decode, _ in rows])
    wrong, cells = np.array([is_wrong for _, is_wrong in rows], bool), []
    for low, high in itertools.pairwise([0.5, 0.9, 0.99, 1.1]):
        own = (low <= confidence) & (confidence < high)
        expected = (1 - confidence[own]).sum()
        cells.append(f"from {low}: {own.sum()}, {wrong[own].sum()} wrong, {expected:.1f} expected")
    print(name, *cells, sep=" | ")


def calibration(args: SimpleNamespace) -> None:
    """Checks the confidence on a generated band of 70 stations."""
    truth = [
        (when, [one._replace(snr_db=one.snr_db - args.weaker) for one in sent])
        for when, sent in ft8.generate(args.slots, 70, args.seed)
    ]
    rows = [row for slot in judged(truth, args) for row in slot]
    tabulate(f"{sum(len(sent) for _, sent in truth)} sent", rows)


def changes(args: SimpleNamespace) -> None:
    """Stations send a report twice at -15 dB. Then, at -30 to -20 dB, each does one of CHANGES."""
    rng, truth, kinds = random.Random(args.seed), [], []
    for index in range(args.slots):
        before, after = [], []
        kinds.append(rng.choices(CHANGES, k=24))
        for place, kind in zip(strangers(rng, -15), kinds[-1], strict=True):
            a, b, c, d = (random_identity(rng)[0] for _ in range(4))
            report, other = rng.sample(range(-24, 0), 2)
            one = place._replace(message=f"{a} {b} {report:+03}", spread_hz=rng.uniform(0, 0.5))
            changed: dict[str, dict[str, Any]] = {
                "report": {"message": f"{a} {b} {other:+03}"},
                "partner": {"message": f"{c} {b} {report:+03}"},
                "frequency": {"frequency_hz": one.frequency_hz + rng.uniform(5, 20)},
                "replaced": {"message": f"{rng.choice([a, c])} {d} {report:+03}"},
            }
            before.append(one)
            faded = one._replace(snr_db=rng.uniform(-30, -20), **changed.get(kind, {}))
            after += [] if kind == "stops" else [faded]
        when = START + 3e6 * index
        truth += [(when, before), (when + 30, before), (when + 60, after)]
    rows = collections.defaultdict(list)
    for own, slot in zip(kinds, judged(truth, args)[2::3], strict=True):
        for row in slot:
            rows[own[int(np.clip((row[0].frequency_hz - 275) // 105, 0, 23))]].append(row)
    for kind in CHANGES:
        tabulate(f"{kind}, {sum(own.count(kind) for own in kinds)} stations", rows[kind])
    tabulate("all", [row for kind in CHANGES for row in rows[kind]])


def without_signals(kind: str, busy: Slots, rng: np.random.Generator) -> np.ndarray:
    """A slot with no FT8 message: noise, with carriers or clicks, or a busy slot backwards."""
    samples, seconds = rng.normal(0, 0.01, SLOT), np.arange(SLOT) / RATE
    if kind == "carriers":
        for _ in range(rng.integers(1, 40)):
            hz = rng.uniform(200, 3000) + rng.choice([0, 0, 1]) * rng.normal(0, 1) * seconds
            samples += 10 ** rng.uniform(-3.5, -1) * np.sin(2 * np.pi * hz * seconds)
    elif kind == "clicks":
        clicks = rng.standard_cauchy(SLOT) * (rng.random(SLOT) < 10 ** rng.uniform(-4, -2))
        samples += signal.lfilter([0.2], [1, -rng.uniform(0, 0.95)], clicks)
    elif kind == "backwards":
        samples = np.roll(busy[rng.integers(len(busy))][1][::-1], rng.integers(-RATE, RATE))
    return samples


def silence(args: SimpleNamespace, folder: str) -> None:
    """Decodes slots with no signal, given a recording's memory: fresh for half, else ageing."""
    busy, rng, ageing = read(folder), np.random.default_rng(args.seed), new_receiver(args)
    ours(busy, ageing, args.second_look)
    memory, end, shown = ageing.memory, busy[-1][0], collections.Counter[str]()
    for index in range(args.slots):
        kind = ("noise", "carriers", "clicks", "backwards")[index // 2 % 4]
        samples = without_signals(kind, busy, rng)
        receiver = ageing if index % 2 else new_receiver(args, memory=memory)
        decodes = receiver.decode(samples, None if index % 2 else end + 15 * rng.integers(1, 3))
        shown[kind] += len(decodes)
        for decode in decodes:
            print("shown:", index, kind, *decode[:6], flush=True)
    print(f"{args.slots} slots: {dict(shown)}")


def muted(args: SimpleNamespace, folder: str) -> None:
    """Compares off-air slots with copies in which hiss replaces the audio from 5 to 9 s on."""
    rng, receiver = np.random.default_rng(args.seed), new_receiver(args)
    shown, unconfirmed = 0, []
    for when, samples in read(folder):
        cut = samples.copy()
        at = round(rng.uniform(5, 9) * RATE)
        cut[at:] = rng.normal(0, samples.std() / 100, SLOT - at)
        found = new_receiver(args, memory=receiver.memory).decode(cut, when)
        whole = {decode.bits.tobytes() for decode in receiver.decode(samples, when)}
        shown += len(found)
        unconfirmed += [(when, *one[:6]) for one in found if one.bits.tobytes() not in whole]
    print(f"{shown} shown, and {len(unconfirmed)} that the whole slot does not give:", *unconfirmed)


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS, "words", many=True)
    if args.uniform:  # This shows what the demodulator does alone.
        uniform = UniformPrior(len(families.ROW_NAMES))
        mock.patch(
            "semosd_jax.modes.ft8.receiver.detection.SignalPrior", return_value=uniform
        ).start()
        args.history = False
    of_files = {study.__name__: study for study in (recordings, replay, silence, muted)}
    made_up = {study.__name__: study for study in (new, repeats, calibration, changes)}
    match args.words:
        case [name, path] if name in of_files:
            of_files[name](args, path)
        case [name] if name in made_up:
            made_up[name](args)
        case _:
            raise InputError("name a study, with its folder or log if it has one (see --help)")


if __name__ == "__main__":
    process.run(main)
