"""Arithmetic coding under the MAP decoder's source, into a fixed number of bits.

The arithmetic is on whole numbers of any size, so it loses nothing but the rounding of the model's
probabilities. The intervals of texts of one length are disjoint, so a receiver recovers a text
exactly when the number that it gets lies in that text's interval.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.decoder import MAP

_PRECISION = 32  # Bits of a probability.
_ROWS = 128  # The model always runs on so many texts, so that it rounds alike for each.


class Interval(NamedTuple):
    """A text's part of the unit interval, in units of 2^-`bits`."""

    low: int
    width: int
    bits: int

    def narrowed(self, below: int, above: int) -> "Interval":
        """The interval after one more byte, whose cumulative probability spans these bounds."""
        low = (self.low << _PRECISION) + self.width * below
        return Interval(low, self.width * (above - below), self.bits + _PRECISION)

    def holds(self, number: int, room: int) -> bool:
        """Whether the binary fraction `number` / 2^`room` lies in the interval."""
        return self.low << room <= number << self.bits < (self.low + self.width) << room

    def number(self, room: int) -> int | None:
        """A number of `room` bits that stands for the text, or None if it does not fit."""
        found = -(-self.low << room >> self.bits)
        return found if self.holds(found, room) else None


@jax.jit
def _predict(lm: Any, trigram: Any, state: Any, recent: Array) -> Array:
    """The log probability of each next byte under each of the three sources: [rows, 256, 3]."""
    every = jnp.broadcast_to(jnp.arange(256)[None, :, None], (len(recent), 256, 1))
    triples = jnp.concatenate([jnp.repeat(recent[:, None], 256, 1), every], 2)
    by_model, by_trigram = sources.next_log_probs(lm, state), trigram.log_probs(triples)[..., 0]
    return jnp.stack([by_model, by_trigram, jnp.full_like(by_model, sources.LOG_UNIFORM)], 2)


def compress(decoder: MAP, contexts: Sequence[bytes], texts: Sequence[bytes]) -> list[Interval]:
    """The interval of each text, behind a context of whole blocks that the receiver knows."""
    lm: Any = decoder.lm
    step = jax.jit(lambda lm, state, byte: lm.step(state, byte))
    wholes = [context + text for context, text in zip(contexts, texts, strict=True)]
    found, order = [Interval(0, 1, 0)] * len(texts), np.argsort(list(map(len, wholes)))
    for start in range(0, len(order), _ROWS):
        rows = order[start : start + _ROWS].tolist()
        state, recent = lm.start(_ROWS), np.full((_ROWS, 2), -1, np.int32)
        history = [np.zeros((_ROWS, 3))]  # Each source's log probability of each byte so far.
        for at in range(len(wholes[rows[-1]])):
            if not at % decoder.code.message_bytes:
                weight = np.asarray(sources.log_weights(sum(history[-sources.JUDGED_BYTES :]), np))
            each = np.asarray(_predict(lm, decoder.trigram, state, recent), float)
            joint = special.softmax(each + weight[:, None], (1, 2))
            counts = (joint.sum(2) * (2**_PRECISION - 512)).astype(np.int64) + 1
            bounds, byte = np.pad(counts.cumsum(1), [(0, 0), (1, 0)]), np.zeros(_ROWS, np.int32)
            for place, row in enumerate(rows):
                byte[place] = value = wholes[row][at] if at < len(wholes[row]) else 0
                if len(contexts[row]) <= at < len(wholes[row]):
                    found[row] = found[row].narrowed(*bounds[place, value : value + 2].tolist())
            history.append(each[np.arange(_ROWS), byte])
            weight = weight + history[-1]
            state, recent = step(lm, state, byte), np.stack([recent[:, 1], byte], 1)
    return found
