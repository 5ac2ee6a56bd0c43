"""Arithmetic coding under the MAP decoder's source, into a fixed number of bits.

The arithmetic is on whole numbers of any size, so it loses nothing but the rounding of the model's
probabilities.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy import special

from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.decoder import MAP

_PRECISION = 32  # Bits of a probability.
_ROWS = 128  # Sender and receiver run the model at one shape, so they round alike.

Choose = Callable[[int, Int[np.ndarray, " 257"]], int]  # A row's next byte, from the running sums.


class Interval(NamedTuple):
    """A text's part of the unit interval, in units of 2^-`bits`."""

    low: int
    width: int
    bits: int

    def number(self, room: int) -> int | None:
        """A number of `room` bits that stands for the text, or None if it does not fit."""
        found = -(-self.low << room >> self.bits)
        return found if found << self.bits < (self.low + self.width) << room else None


@jax.jit
def _predict(lm: Any, trigram: Any, state: Any, recent: Array) -> Array:
    every = jnp.broadcast_to(jnp.arange(256)[None, :, None], (len(recent), 256, 1))
    triples = jnp.concatenate([jnp.repeat(recent[:, None], 256, 1), every], 2)
    by_model, by_trigram = sources.next_log_probs(lm, state), trigram.log_probs(triples)[..., 0]
    return jnp.stack([by_model, by_trigram, jnp.full_like(by_model, sources.LOG_UNIFORM)], 2)


def _read(decoder: MAP, contexts: Sequence[bytes], lengths: Sequence[int], choose: Choose) -> None:
    """Runs the source over each context, which is whole blocks, and then over chosen bytes."""
    lm: Any = decoder.lm
    step = jax.jit(lambda lm, state, byte: lm.step(state, byte))
    order = np.argsort([len(context) + own for context, own in zip(contexts, lengths, strict=True)])
    for start in range(0, len(order), _ROWS):
        rows = order[start : start + _ROWS].tolist()
        state, recent = lm.start(_ROWS), np.full((_ROWS, 2), -1, np.int32)
        history = [np.zeros((_ROWS, 3))]
        for at in range(len(contexts[rows[-1]]) + lengths[rows[-1]]):
            if not at % decoder.code.message_bytes:
                weight = np.asarray(sources.log_weights(sum(history[-sources.JUDGED_BYTES :]), np))
            each = np.asarray(_predict(lm, decoder.trigram, state, recent), float)
            chance = special.softmax((each + weight[:, None]).reshape(_ROWS, -1), 1)
            counts = (chance.reshape(each.shape).sum(2) * (2**_PRECISION - 512)).astype(
                np.int64
            ) + 1
            sums, byte = np.pad(counts.cumsum(1), [(0, 0), (1, 0)]), np.zeros(_ROWS, np.int32)
            for place, row in enumerate(rows):
                if at < len(contexts[row]):
                    byte[place] = contexts[row][at]
                elif at < len(contexts[row]) + lengths[row]:
                    byte[place] = choose(row, sums[place])
            history.append(each[np.arange(_ROWS), byte])
            weight = weight + history[-1]
            state, recent = step(lm, state, byte), np.stack([recent[:, 1], byte], 1)


def compress(decoder: MAP, contexts: Sequence[bytes], texts: Sequence[bytes]) -> list[Interval]:
    """Each text, behind a context that the receiver knows."""
    found = [Interval(0, 1, 0)] * len(texts)

    def narrow(row: int, sums: np.ndarray) -> int:
        low, width, bits = found[row]
        byte = texts[row][bits // _PRECISION]
        below, above = sums[byte : byte + 2].tolist()
        found[row] = Interval(
            (low << _PRECISION) + width * below, width * (above - below), bits + _PRECISION
        )
        return byte

    _read(decoder, contexts, [len(text) for text in texts], narrow)
    return found


def expand(
    decoder: MAP,
    contexts: Sequence[bytes],
    lengths: Sequence[int],
    numbers: Sequence[tuple[int, int]],
) -> list[bytes]:
    """The texts of these lengths that `(number, room)` pairs stand for. Any number gives a text."""
    fractions, texts = [(number, 1 << room) for number, room in numbers], [b""] * len(numbers)

    def widen(row: int, sums: np.ndarray) -> int:
        top, bottom = fractions[row]
        top <<= _PRECISION
        byte = int(np.searchsorted(sums[1:-1], min(top // bottom, 2**_PRECISION), "right"))
        below, above = sums[byte : byte + 2].tolist()
        fractions[row] = top - below * bottom, bottom * (above - below)
        texts[row] += bytes([byte])
        return byte

    _read(decoder, contexts, lengths, widen)
    return texts
