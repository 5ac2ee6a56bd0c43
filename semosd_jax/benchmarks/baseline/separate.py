"""Compresses text, protects it with a code of lower rate, and counts what arrives wrong.

It takes as many blocks of 128 channel uses as the uncompressed text would, at the same energy.
"""

import io
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from semosd_jax.benchmarks.baseline import arithmetic
from semosd_jax.channels.bounds import normal_approximation
from semosd_jax.codes.names import get_code
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.decoders.osd import OSD
from semosd_jax.errors import InputError
from semosd_jax.montecarlo.results.tally import Limits

# The order of OSD for each k of eBCH(128, k).
_ORDERS = {8: 5, 15: 5, 22: 5, 29: 4, 36: 4, 43: 4, 50: 4, 57: 4, 64: 4}
_BLOCKS_A_ROUND = 4096


class BaselineErrors(NamedTuple):
    """The errors of compressing and then coding at one Eb/N0: a row of `baseline.csv`.

    Attributes:
      unit: What is compressed, sent and counted as a whole: a `block` or a `message`.
      ebn0_db: Eb/N0 for a bit of the uncompressed text.
      code: The channel code.
      sent: How many units were sent.
      errors: How many units arrived wrong.
      overflows: The errors in which the compressed text did not fit.
    """

    unit: str
    ebn0_db: float
    code: str
    sent: int
    errors: int
    overflows: int


def compress_then_code(
    decoder: MAP,
    sentences: Sequence[bytes],
    unit: str,
    points: Sequence[float],
    limits: Limits,
    seed: int,
) -> Iterator[BaselineErrors]:
    """Counts errors under `decoder`'s source, with the code that promises fewest at each point.

    A `block` is drawn as in a trial, and its context is known. A `message` has the delay of all
    its blocks, and can spread a rare word over them.
    """
    if decoder.code.n != 128:
        raise InputError(f"the baseline has codes of 128 bits, not {decoder.code.n}")
    size = decoder.code.message_bytes
    padded = [text.ljust(len(text) + -len(text) % size) for text in sentences]
    units = [(b"", text, 1.0) for text in padded]  # A context, a text, and how often it is drawn.
    if unit == "block":
        places = (range(size, len(text), size) or range(1) for text in padded)
        units = [
            (text[:at], text[at : at + size], 1 / len(own))
            for text, own in zip(padded, places, strict=True)
            for at in own
        ]
    contexts, texts, chance = zip(*units, strict=True)
    intervals = arithmetic.compress(decoder, contexts, texts)
    share, blocks = np.array(chance) / sum(chance), np.array([len(text) // size for text in texts])
    numbers = {
        k: [own.number(k * count) for own, count in zip(intervals, blocks.tolist(), strict=True)]
        for k in _ORDERS
    }
    overflows = {k: np.array([number is None for number in own]) for k, own in numbers.items()}
    for ebn0_db in points:
        esn0 = decoder.code.rate * 10 ** (ebn0_db / 10)
        by_noise = {
            k: normal_approximation(128, k, 10 * math.log10(esn0 * 128 / k)) for k in _ORDERS
        }
        # The expected errors: texts that do not fit, and a union bound over a unit's blocks.
        k = min(_ORDERS, key=lambda k: share @ (overflows[k] + blocks * by_noise[k]))
        osd, rng = OSD(get_code(f"ebch128_{k}"), _ORDERS[k]), np.random.default_rng([seed, k])
        sent = errors = overflowed = 0
        while errors < limits.min_errors and sent * (share @ blocks) < limits.max_blocks:
            drawn = rng.choice(len(units), math.ceil(_BLOCKS_A_ROUND / blocks.max()), p=share)
            digits = [f"{numbers[k][i] or 0:0{k * blocks[i]}b}" for i in drawn]
            received = io.StringIO(_through_noise(osd, "".join(digits), esn0, rng))
            for i, room in zip(drawn, map(len, digits), strict=True):
                errors += not intervals[i].holds(int(received.read(room), 2), room)
            sent, overflowed = sent + len(drawn), overflowed + int(overflows[k][drawn].sum())
        yield BaselineErrors(unit, ebn0_db, osd.code.name, sent, errors, overflowed)


def _through_noise(osd: OSD, digits: str, esn0: float, rng: np.random.Generator) -> str:
    """What `osd` decodes when a string of binary digits is encoded and sent over AWGN."""
    bits = (np.frombuffer(digits.encode(), np.uint8) - ord("0")).reshape(-1, osd.code.k)
    signs = 1 - 2 * (bits.astype(np.float32) @ osd.code.generator % 2)
    llr = 4 * esn0 * (signs + rng.standard_normal(signs.shape, np.float32) / math.sqrt(2 * esn0))
    return (np.asarray(osd(llr).message) + ord("0")).tobytes().decode()
