"""Any code as a systematic one, some of whose message bits are never sent."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from semosd_jax.codes.linear import Code


@dataclasses.dataclass(frozen=True, eq=False)
class Completed:
    """A code with its unsent message bits put back, so that a prior on them has a place to act.

    They are the punctured bits of an LDPC code, or all those of a polar or convolutional one. The
    sent code's words are in the order of its `columns` here, as decoders have them.

    Attributes:
      code: The systematic code. It is the sent one, if that sends all of its message.
      place: Where each sent bit stands in it.
    """

    code: Code
    place: Int[np.ndarray, " n"]

    @property
    def is_unsent(self) -> Bool[np.ndarray, " k"]:
        """Which message bits the channel never sees."""
        return ~np.isin(np.arange(self.code.k), self.place)

    def with_erasures(self, llr: Array) -> Array:
        """The sent code's LLRs as those of `code`, with 0 for the bits that are not sent."""
        if self.code.n == len(self.place):
            return llr
        source = np.full(self.code.n, len(self.place))
        source[self.place] = np.arange(len(self.place))
        return jnp.concatenate([llr, jnp.zeros_like(llr[..., :1])], -1)[..., source]

    def as_sent(self, word: Array) -> Array:
        """Bits or LLRs of `code`, without those that are not sent."""
        return word if self.code.n == len(self.place) else word[..., self.place]


@functools.lru_cache(16)
def completed(code: Code) -> Completed:
    """`code` with a place for every message bit. One that is sent as it is keeps its own.

    A CRC at the end of the message is filled up to whole bytes, with bits that change nothing.
    """
    spare = -code.crc_bits % 8
    if code.is_systematic and not spare:
        return Completed(code, np.arange(code.n))
    generator = code.generator[:, code.columns]
    alone = np.flatnonzero(generator.sum(0) == 1)
    bits, first = np.unique(generator[:, alone].argmax(0), return_index=True)
    checks, place = np.delete(np.arange(code.n), alone[first]), np.zeros(code.n, int)
    place[alone[first]], place[checks] = bits, code.k + spare + np.arange(len(checks))
    parity = np.ascontiguousarray(np.pad(generator[:, checks], [(0, spare), (0, 0)]))
    return Completed(Code(code.name, parity, np.arange(sum(parity.shape))), place)
