"""Captures with a demodulator's faults, made without the receiver's own layout code."""

import warnings
from typing import NamedTuple

import numpy as np

import semosd_jax as so
from semosd_jax.text.corpus import load_corpus
from semosd_jax.text.traffic import buoy_reports

ENGLISH = load_corpus(sentence_bytes=None).sentences
BUOY = buoy_reports().sentences
RUSSIAN = "паром уходит в половине седьмого от северного пирса если позволит погода"
KINDS = ("english", "buoy", "beacon", "koi8", "sensor", "records", "random")


def traffic(kind, size, rng):
    """Messages of at least `size` bytes in all."""
    centre, first, texts = rng.uniform(40, 215), rng.integers(200), []
    while sum(map(len, texts)) < size:
        count = first + len(texts)
        make = {
            "english": lambda: ENGLISH[rng.integers(len(ENGLISH))],
            "buoy": lambda: BUOY[count],  # noqa: B023
            "beacon": lambda: b"PUMP 7 OPEN P=4.20 BATT OK",
            "koi8": lambda: " ".join(rng.choice(RUSSIAN.split(), 6)).encode("koi8-r"),
            "sensor": lambda: np.clip(rng.normal(centre, 5, 64), 0, 255).astype("u1").tobytes(),
            "records": lambda: np.array([count, *rng.normal(9 * centre, 40, 7)], "<i2").tobytes(),  # noqa: B023
            "random": lambda: rng.bytes(64),
        }
        texts.append(make[kind]())
    return texts


NUMBERS = ("int8", "int16", "int32", "float", "small", "counter", "wave", "states", "struct")


def numbers(kind, size, rng):
    """`size` bytes of binary data. The level, the spread and the byte order are drawn at random."""
    order, time = rng.choice(["<", ">"]), np.arange(size)

    def signal(low, high, widest):
        noise = rng.choice([rng.normal, rng.laplace, rng.uniform])(size=size)
        drift = np.cumsum(rng.normal(size=size)) * rng.choice([0, 0, 0.3])
        return rng.uniform(low, high) + widest ** rng.random() * (noise + drift)

    def packed(values, width):
        return np.round(values).astype(np.int64).astype(f"{order}u{width}")

    def wave():
        swing, width = np.sin(time * rng.uniform(0.05, 1.5)), rng.choice([1, 2])
        swing = np.sign(swing) if rng.random() < 0.5 else swing
        return packed(signal(0, 256**width, 6) + rng.uniform(3, 60) * swing, width)

    def struct():
        fields = [make[own]() for own in rng.choice(NUMBERS[:-1], rng.integers(2, 7))]
        return np.hstack([field.view("u1").reshape(size, -1) for field in fields])

    make = {
        "int8": lambda: packed(signal(0, 256, 30), 1),
        "int16": lambda: packed(signal(0, 2**16, 100), 2),
        "int32": lambda: packed(signal(0, 2 ** rng.choice([16, 24, 32]), 3000), 4),
        "float": lambda: (signal(-900, 900, 99) / 10 ** rng.integers(4)).astype(
            f"{order}f{rng.choice([2, 4, 8])}"
        ),
        "small": lambda: packed(signal(-130, 130, 30), rng.choice([1, 2, 4])),
        "counter": lambda: packed(
            rng.integers(2**32) + time * 30 ** rng.uniform(-0.5, 1), rng.choice([1, 2, 4])
        ),
        "wave": wave,
        "states": lambda: packed(rng.choice(rng.integers(256, size=rng.integers(1, 7)), size), 1),
        "struct": struct,
    }
    return make[kind]().tobytes()[:size]


def filled(code, texts):
    """The bytes of each block."""
    size = code.k // 8
    data = b"".join(text.ljust(len(text) + -len(text) % size) for text in texts)
    return [data[at : at + size] for at in range(0, len(data), size)]


def symbols(code, blocks):
    bits = np.unpackbits(np.frombuffer(b"".join(blocks), "u1")).reshape(len(blocks), -1)
    words = bits.astype(int) @ code.generator % 2
    return 1.0 - 2 * (words if code.coset is None else words ^ code.coset)


def deviation(code, ebn0_db):
    return (2 * code.rate * 10 ** (ebn0_db / 10)) ** -0.5


def true_llrs(code, sent, ebn0_db, rng):
    sigma = deviation(code, ebn0_db)
    return (2 * (sent + rng.normal(0, sigma, np.shape(sent))) / sigma**2).astype(np.float32)


class Made(NamedTuple):
    values: np.ndarray
    blocks: list  # The bytes of each one sent.
    starts: np.ndarray
    zeros: list  # The stretches of them.
    what: str


def mixed(code, rng, count, ebn0_range):
    """Bursts of about `count` blocks in all, with every fault drawn at random."""
    parts, blocks, starts, zeros, what = [], [], [], [], []
    gain, sign, kind = 10 ** rng.uniform(-2, 3), rng.choice([1, 1, -1]), rng.choice(KINDS)
    ebn0_db = rng.uniform(*ebn0_range)
    while len(blocks) < count:
        if rng.random() < 0.25:
            gain *= 10 ** rng.uniform(-1, 1)
        if rng.random() < 0.25:
            kind, ebn0_db = rng.choice(KINDS), rng.uniform(*ebn0_range)
        if rng.random() < 0.2:
            sign = -sign
        sigma, at = deviation(code, ebn0_db), sum(map(len, parts))
        length = int(rng.choice([128, 512, 1024]) * rng.uniform(0.2, 1.5))
        if rng.random() < 0.5:
            length += -length % code.n
        loudness = rng.choice([0, sigma, np.hypot(1, sigma), 4])
        if parts or rng.random() < 0.7:
            parts.append(gain * loudness * rng.normal(size=length))
            zeros += [(at, at + length)] * bool(loudness == 0)
            what.append(f"gap of {length} at {loudness:.1f}")
            at += length
        own = filled(code, traffic(kind, rng.integers(20, 300), rng))
        burst = symbols(code, own).ravel()
        places = at + code.n * np.arange(len(own))
        what.append(f"{at}: {len(own)} {kind} at {ebn0_db:.1f} dB, gain {sign * gain:.3g}")
        where, fault = rng.integers(len(burst)), rng.random()
        if fault < 0.3:
            step = int(rng.choice([-1, -1, 1, 1, -2, 3, -8]))
            added = rng.choice([-1.0, 1.0], max(step, 0))
            burst = np.concatenate([burst[:where], added, burst[where + max(-step, 0) :]])
            places[places > at + where] += step
            what.append(f"slip of {step} at {at + where}")
        elif fault < 0.45:
            burst[where:] *= -1
            what.append(f"turn at {at + where}")
        parts.append(sign * gain * (burst + rng.normal(0, sigma, len(burst))))
        blocks, starts = blocks + own, [*starts, *places]
    return Made(np.concatenate(parts), blocks, np.array(starts), zeros, "; ".join(what))


def was_sent(made, block, n):
    near = np.flatnonzero(np.abs(made.starts - block.position) < n)
    return any(made.blocks[index] == block.data for index in near)


def received(receiver, source, **options):
    """The blocks of a capture, and its warnings as one string."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", so.InputWarning)
        blocks = list(so.decode_capture(receiver, source, **options))
    return blocks, "\n".join(str(warning.message) for warning in caught)
