"""Measures the figures of `ft8_results.md`, beside WSJT-X's `jt9 -8 -d 3` on the same files.

python -m sims.measure.ft8 recordings FOLDER [--lift=15] [--nohistory] [--sample=ALL.TXT]
python -m sims.measure.ft8 replay ALL.TXT [--prior=FILE]
python -m sims.measure.ft8 new|repeats --snr=-23
python -m sims.measure.ft8 calibration [--weaker=12]
python -m sims.measure.ft8 changes
python -m sims.measure.ft8 silence FOLDER
python -m sims.measure.ft8 muted FOLDER

--second_look decodes each slot again, as the command does for a recording.
--uniform makes all messages equally likely, and --nojt9 leaves out WSJT-X.
"""

import argparse
import collections
import datetime
import itertools
import random
import re
import resource
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
import numpy as np
import soundfile
from scipy import signal

from semosd_jax import Proposals, ft8
from semosd_jax.modes.ft8.prior import families
from semosd_jax.modes.ft8.receiver import detection
from semosd_jax.modes.ft8.simulation import operators, traffic
from semosd_jax.station import audio

RATE, SLOT = 12_000, 180_000
CHANGES = ("repeats", "report", "partner", "frequency", "stops", "replaced")
Slots = list[tuple[float, np.ndarray]]
Truth = list[tuple[float, list[ft8.Transmission]]]


def plain(message: str) -> str:
    """Without what depends on a decoder's memory of hashed calls."""
    return re.sub(r"<[^>]*>", "<...>", message)


def on_time(monitor: ft8.Monitor, pieces: Iterable[ft8.Audio]) -> Iterator[list[ft8.Decode]]:
    """Each piece's decodes. A slot that the monitor cuts elsewhere is an error."""
    pieces, again = itertools.tee(pieces)
    for slot, piece in zip(monitor.follow(pieces), again, strict=True):
        assert slot.time == piece.time
        yield slot.decodes


def ours(
    slots: Iterable[tuple[float, np.ndarray]], receiver: ft8.Receiver
) -> list[list[ft8.Decode]]:
    """Each slot's decodes. For one look, prints the mean CPU time from the third slot on."""
    if arguments.second_look:
        pieces = (ft8.Audio(samples, RATE, when) for when, samples in slots)
        return list(on_time(ft8.Monitor(receiver), pieces))
    found, seconds = [], []
    for when, samples in slots:
        start = time.process_time()
        found.append(receiver.decode(samples, when))
        seconds.append(time.process_time() - start)
    print(f"ours: {np.mean(seconds[2:] or seconds):.2f} CPU-seconds a slot")
    return found


def jt9(slots: Slots) -> list[set[str]]:
    """Each slot's messages, from one run so that it can use the earlier slots."""
    with tempfile.TemporaryDirectory() as folder:
        names = []
        for when, samples in slots:
            names.append(f"{datetime.datetime.fromtimestamp(when, datetime.UTC):%y%m%d_%H%M%S}.wav")
            soundfile.write(Path(folder, names[-1]), samples / max(abs(samples).max(), 1), RATE)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = ["jt9", "-8", "-d", "3", *names]
        out = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    print(f"jt9: {seconds / len(slots):.2f} CPU-seconds a slot")
    parts = out.split("<DecodeFinished>")[:-1]
    return [{plain(text.strip()) for text in re.findall(r" ~  (.{1,36})", part)} for part in parts]


def read(folder: str) -> Slots:
    """A folder's slots at 12 kHz. Those with no time are given times far apart."""
    slots = []
    for index, path in enumerate(audio.in_time_order([folder])):
        samples, rate = soundfile.read(path)
        samples = signal.resample_poly(samples, RATE, rate)[:SLOT]
        slots.append((audio.time_in_name(path) or 1.7e9 + 1e7 * index, np.resize(samples, SLOT)))
    return slots


def lifted(samples: np.ndarray, lift_db: float, seed: int) -> np.ndarray:
    """With white noise that raises the floor: the tenth percentile from 300 to 2,700 Hz."""
    hz, density = signal.welch(samples, RATE, nperseg=1920, average="median")
    floor = np.quantile(density[(hz > 300) & (hz < 2700)], 0.1)
    deviation = np.sqrt(floor * RATE / 2 * (10 ** (lift_db / 10) - 1))
    return samples + np.random.default_rng(seed).normal(0, deviation, len(samples))


class Uniform:
    """Takes the place of the receiver's prior, to show what the demodulator does alone."""

    def __init__(self, *_: object) -> None:
        pass

    def log_prob(self, messages: jax.Array) -> np.ndarray:
        """See `FieldPrior`."""
        return np.full(len(messages), -77 * np.log(2))

    def propose(self, llr: jax.Array) -> Proposals:
        """As many rows as the receiver expects, all alike."""
        rows = len(families.ROW_NAMES)
        return Proposals(np.zeros((0, 77)), np.zeros((rows, 77)), np.log(np.full(rows, 1 / rows)))


def recordings(args: argparse.Namespace) -> None:
    """Off-air slots, for which there is no truth."""
    slots = [(t, lifted(x, args.lift, args.seed + i)) for i, (t, x) in enumerate(read(args.path))]
    receiver = ft8.Receiver(history=not args.nohistory)
    if args.sample:  # As if the log had ended just before the recording.
        lines = ft8.read_log(args.sample)
        shift = slots[0][0] - 15 - max(line.time for line in lines)
        receiver.learn(line._replace(time=line.time + shift) for line in lines)
    decodes = ours(slots, receiver)
    found = [{plain(decode.message) for decode in slot} for slot in decodes]
    marked = sum(decode.from_history for slot in decodes for decode in slot)
    print(f"ours: {sum(map(len, found))} messages, {marked} from history; {list(map(len, found))}")
    if args.list:
        Path(args.list).write_text(
            "".join(f"{i} {m}\n" for i, s in enumerate(found) for m in sorted(s))
        )
    if not args.nojt9:
        theirs = jt9(slots)
        missed = [m for own, other in zip(found, theirs, strict=True) for m in other - own]
        both = [len(own & other) for own, other in zip(found, theirs, strict=True)]
        print(f"jt9: {sum(map(len, theirs))} messages; {list(map(len, theirs))}")
        print(f"both: {sum(both)} messages; {both}; not ours: {missed}")


def rendered(truth: Truth, seed: int) -> Iterator[tuple[float, np.ndarray]]:
    """The audio of simulated slots."""
    return ((when, ft8.render(sent, (seed, i))) for i, (when, sent) in enumerate(truth))


def score(truth: Truth, args: argparse.Namespace, counted: slice = slice(None)) -> None:
    """Prints how many of the `counted` slots' messages each decoder gets right, and wrong."""
    sent = [{plain(ft8.unpack(ft8.pack(one.message))) for one in slot} for _, slot in truth]
    receiver = ft8.Receiver(history=not args.nohistory, prior=args.prior)
    decodes = ours(rendered(truth, args.seed), receiver)
    found = {"ours": [{plain(decode.message) for decode in slot} for slot in decodes]}
    if not args.nojt9:
        found["jt9"] = jt9(list(rendered(truth, args.seed)))
    for name, slots in found.items():
        pairs = list(zip(slots, sent, strict=True))[counted]
        right, total = sum(len(a & b) for a, b in pairs), sum(len(b) for _, b in pairs)
        print(f"{name}: {right} of {total}; wrong: {[m for a, b in pairs for m in a - b]}")


def replay(args: argparse.Namespace) -> None:
    """A log's first slots, 8 dB weaker, through fading of 0.1 to 1 Hz."""
    truth = list(ft8.replay(ft8.read_log(args.path), 8, (0.1, 1.0), args.seed))
    score(truth[: args.slots], args)


def strangers(rng: random.Random, snr_db: float) -> list[ft8.Transmission]:
    """24 steady signals that do not overlap, with calls and grids drawn afresh."""
    sent = []
    for index in range(24):
        (call, grid), (other, _) = operators.random_identity(rng), operators.random_identity(rng)
        ending = rng.choice([grid, grid, f"{rng.randint(-24, 5):+03}", "R-12", "RR73", "73"])
        message = f"CQ {call} {grid}" if index % 4 == 0 else f"{other} {call} {ending}"
        place = 300 + 105 * index + rng.uniform(0, 30), rng.uniform(-0.3, 0.8)
        sent.append(ft8.Transmission(message, *place, snr_db))
    return sent


def new(args: argparse.Namespace) -> None:
    """New stations on AWGN."""
    rng = random.Random(args.seed)
    args.nohistory = True
    score([(1.7e9 + 10 + 15 * i, strangers(rng, args.snr)) for i in range(args.slots)], args)


def repeats(args: argparse.Namespace) -> None:
    """Stations heard once at -10 dB repeat themselves 30 s later, at the same place, on AWGN."""
    rng, truth = random.Random(args.seed), []
    for index in range(args.slots):
        first, when = strangers(rng, -10), 1.7e9 + 10 + 3e6 * index
        truth += [(when, first), (when + 30, [one._replace(snr_db=args.snr) for one in first])]
    score(truth, args, slice(1, None, 2))


def judged(truth: Truth, seed: int) -> list[list[tuple[ft8.Decode, bool]]]:
    """Each slot's decodes down to a confidence of 0.5, and whether each is wrong."""
    found, decodes = [], ours(rendered(truth, seed), ft8.Receiver(min_confidence=0.5))
    for (_, sent), slot in zip(truth, decodes, strict=True):
        words = {ft8.pack(one.message).tobytes() for one in sent}
        found.append([(decode, decode.bits.tobytes() not in words) for decode in slot])
        for decode, is_wrong in found[-1]:
            if is_wrong and decode.confidence >= 0.99:
                near = [one for one in sent if abs(one.frequency_hz - decode.frequency_hz) < 5]
                print("wrong:", *decode[:6], "sent there:", near)
    return found


def tabulate(name: str, rows: list[tuple[ft8.Decode, bool]]) -> None:
    """Prints errors against the sum of 1 - confidence."""
    confidence = np.array([decode.confidence for decode, _ in rows])
    wrong, cells = np.array([is_wrong for _, is_wrong in rows], bool), []
    for low, high in itertools.pairwise([0.5, 0.9, 0.99, 1.1]):
        own = (low <= confidence) & (confidence < high)
        expected = (1 - confidence[own]).sum()
        cells.append(f"from {low}: {own.sum()}, {wrong[own].sum()} wrong, {expected:.1f} expected")
    print(name, *cells, sep=" | ")


def calibration(args: argparse.Namespace) -> None:
    """A generated band, with every signal made `--weaker` by so many dB."""
    truth = [
        (when, [one._replace(snr_db=one.snr_db - args.weaker) for one in sent])
        for when, sent in traffic.generate(args.slots, args.stations, args.seed)
    ]
    rows = [row for slot in judged(truth, args.seed) for row in slot]
    tabulate(f"{sum(len(sent) for _, sent in truth)} sent", rows)


def changes(args: argparse.Namespace) -> None:
    """Stations send a report twice at -15 dB. Then, at -30 to -20 dB, each does one of CHANGES."""
    rng, truth, kinds = random.Random(args.seed), [], []
    for index in range(args.slots):
        before, after = [], []
        kinds.append(rng.choices(CHANGES, k=24))
        for place, kind in zip(strangers(rng, -15), kinds[-1], strict=True):
            a, b, c, d = (operators.random_identity(rng)[0] for _ in range(4))
            report, other = rng.sample(range(-24, 0), 2)
            one = place._replace(message=f"{a} {b} {report:+03}", spread_hz=rng.uniform(0, 0.5))
            change = {
                "report": {"message": f"{a} {b} {other:+03}"},
                "partner": {"message": f"{c} {b} {report:+03}"},
                "frequency": {"frequency_hz": one.frequency_hz + rng.uniform(5, 20)},
                "replaced": {"message": f"{rng.choice([a, c])} {d} {report:+03}"},
            }.get(kind, {})
            before.append(one)
            after += [one._replace(snr_db=rng.uniform(-30, -20), **change)] * (kind != "stops")
        when = 1.7e9 + 10 + 3e6 * index
        truth += [(when, before), (when + 30, before), (when + 60, after)]
    rows = collections.defaultdict(list)
    for own, slot in zip(kinds, judged(truth, args.seed)[2::3], strict=True):
        for row in slot:
            rows[own[int(np.clip((row[0].frequency_hz - 275) // 105, 0, 23))]].append(row)
    for kind in CHANGES:
        tabulate(f"{kind}, {sum(own.count(kind) for own in kinds)} stations", rows[kind])
    tabulate("all", [row for kind in CHANGES for row in rows[kind]])


def without_signals(kind: str, busy: Slots, rng: np.random.Generator) -> np.ndarray:
    """A slot that holds no FT8 message."""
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


def silence(args: argparse.Namespace) -> None:
    """With the memory of a recording: fresh for half of the slots, and ageing for the others."""
    busy, rng, ageing = read(args.path), np.random.default_rng(args.seed), ft8.Receiver()
    ours(busy, ageing)
    memory, end = ageing.memory, busy[-1][0]
    shown = collections.Counter[str]()
    for index in range(args.slots):
        kind = ("noise", "carriers", "clicks", "backwards")[index // 2 % 4]
        samples = without_signals(kind, busy, rng)
        if index % 2:
            decodes = ageing.decode(samples)
        else:
            decodes = ft8.Receiver(memory).decode(samples, end + 15 * rng.integers(1, 3))
        shown[kind] += len(decodes)
        for decode in decodes:
            print("shown:", index, kind, *decode[:6], flush=True)
    print(f"{args.slots} slots: {dict(shown)}")


def muted(args: argparse.Namespace) -> None:
    """Off-air slots in which hiss replaces the audio from 5 to 9 s on, against the whole slots."""
    rng, receiver = np.random.default_rng(args.seed), ft8.Receiver()
    shown, unconfirmed = 0, []
    for when, samples in read(args.path):
        cut = samples.copy()
        at = round(rng.uniform(5, 9) * RATE)
        cut[at:] = rng.normal(0, samples.std() / 100, SLOT - at)
        found = ft8.Receiver(receiver.memory).decode(cut, when)
        whole = {decode.bits.tobytes() for decode in receiver.decode(samples, when)}
        shown += len(found)
        unconfirmed += [(when, *one[:6]) for one in found if one.bits.tobytes() not in whole]
    print(f"{shown} shown, and {len(unconfirmed)} that the whole slot does not give:", *unconfirmed)


if __name__ == "__main__":
    every = recordings, replay, new, repeats, calibration, changes, silence, muted
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("path", nargs="?")
    for flag, default in {
        "slots": 20,
        "stations": 70,
        "seed": 0,
        "snr": -23.0,
        "lift": 0.0,
        "weaker": 0.0,
    }.items():
        parser.add_argument(f"--{flag}", type=type(default), default=default)
    for flag in ("sample", "list", "prior"):
        parser.add_argument(f"--{flag}")
    for flag in ("nohistory", "nojt9", "uniform", "second_look"):
        parser.add_argument(f"--{flag}", action="store_true")
    arguments = parser.parse_args()
    if arguments.uniform:
        detection.Prior, arguments.nohistory = Uniform, True
    studies[arguments.study](arguments)
