"""The contexts under which a frame's bytes are counted.

A digipeater changes only the path, and a station that moves changes a few places in its text. So
most contexts leave the path out, and know a byte by its sender and its place in the text.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, UInt32

from semosd_jax.priors.causal import hash32


class Place(NamedTuple):
    """A point in a frame. Its *part* is the destination, the source, the path or all after that."""

    recent: Array  # The last four bytes.
    earlier: Array  # The four before those.
    part: Array  # From 0 to 3.
    offset: Array  # The length of this part so far.
    text: Array  # A hash of this part so far.
    prefix: Array  # A hash of the whole frame so far.
    destination: Array  # Its hash, once it is known.
    source: Array  # Likewise.
    kind: Array  # The first byte after the control byte and the protocol.

    @classmethod
    def first(cls, rows: int) -> "Place":
        """The start of a frame."""
        return cls(*[jnp.zeros(rows, jnp.uint32)] * len(cls._fields))

    def push(self, byte: Int[Array, " rows"]) -> "Place":
        """The place one byte later."""
        value = byte.astype(jnp.uint32)
        text, is_last = _join(self.text, value), (self.part < 3) & (value & 1 == 1)
        is_named = (self.part < 2) & (self.offset == 6)
        return Place(
            self.recent << 8 | value,
            self.earlier << 8 | self.recent >> 24,
            jnp.where(is_last, 3, self.part + is_named),
            jnp.where(is_last | is_named, 0, self.offset + 1),
            jnp.where(is_last | is_named, 0, text),
            _join(self.prefix, value),
            jnp.where(is_named & (self.part == 0), text, self.destination),
            jnp.where(is_named & (self.part == 1), _join(self.text, value & 0x1E), self.source),
            jnp.where((self.part == 3) & (self.offset == 2), value, self.kind),
        )

    def hashes(self) -> UInt32[Array, "rows 14"]:
        """A hash of each context."""
        own, last = _join(self.source, self.part), self.recent & 0xFF
        field = _join(self.kind + 256 * self.part, self.offset)
        pairs = [
            (self.part, self.recent & 0xFFFF),
            (self.part, self.recent & 0xFFFFFF),
            (self.part, self.recent),
            (self.earlier & 0xFFFF, self.recent),
            (_join(own, self.earlier), self.recent),
            (self.part, self.prefix),
            (self.part, self.text),
            (own, self.text),
            (_join(own, self.destination), self.text),
            (own, field),
            (_join(own, field), last),
            (own, self.recent & 0xFFFFFF),
            (field, last),
            (field, self.part),
        ]
        return hash32(_join(*(jnp.stack(side, 1) for side in zip(*pairs, strict=True))))


def _join(a: Array, b: Array) -> Array:
    return hash32(a + 1) + b
