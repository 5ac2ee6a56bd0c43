"""Which bytes followed each context, in tables of a fixed size.

A context has one row, found by its hash, with the last few different bytes that followed it. A
context that lands on another's row takes it over, and every visit fades a row's older counts, so
old traffic gives way to new. The sizes and rates were tuned on the same files as the mixer's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from semosd_jax.decoders.adaptive.contexts import CONTEXTS
from semosd_jax.runtime.devices import zeros

ROWS = 2**15  # For each kind of context.
SLOTS = 6  # The different bytes that a row holds.
_FADE = 0.97
_ONE = 1024  # A slot holds its count in these units, above its byte.
_BYTE_FADE = 0.999  # For the counts after one byte, and after none.


class Lookup(NamedTuple):
    """The counts that apply at some places.

    Attributes:
      hashes: Of each place's contexts.
      last: The byte before each place.
      byte: The bytes that have followed each of their contexts.
      times: The faded count of each such byte, or 0 in an empty slot.
      age: How many bytes were counted since the context was last seen.
      pairs: The count of each byte after the place's last.
      singles: The count of each byte after any.
    """

    hashes: UInt32[Array, "batch contexts"]
    last: Int[Array, " batch"]
    byte: Int[Array, "batch contexts slots"]
    times: Float[Array, "batch contexts slots"]
    age: Float[Array, "batch contexts"]
    pairs: Float[Array, "batch 256"]
    singles: Float[Array, "1 256"]


def _index(hashes: UInt32[Array, "batch contexts"]) -> Int[Array, "batch contexts"]:
    return (hashes >> 8).astype(jnp.int32) % ROWS + np.arange(CONTEXTS, dtype=np.int32)[None] * ROWS


class ContextCounts(NamedTuple):
    """All that has been counted of a link's traffic.

    Attributes:
      rows: Each row's slots, latest first, then its context's hash and the clock at its last visit.
      pairs: The count of each byte after each byte, and in the last row after any.
      clock: Bytes counted, modulo 2^32.
    """

    rows: UInt32[Array, "rows slots+2"]
    pairs: Float[Array, "257 256"]
    clock: UInt32[Array, ""]

    @classmethod
    def empty(cls) -> "ContextCounts":
        """The counts before any traffic."""
        rows = zeros((CONTEXTS * ROWS, SLOTS + 2), np.uint32)
        return cls(rows, zeros((257, 256)), zeros((), np.uint32))

    def look_up(self, hashes: UInt32[Array, "batch contexts"], last: Array) -> Lookup:
        """The counts at some places, from the hashes of their contexts and their last bytes."""
        rows = self.rows.at[_index(hashes)].get(mode="promise_in_bounds")
        slots = jnp.where(rows[..., SLOTS, None] == hashes[..., None], rows[..., :SLOTS], 0)
        age = (self.clock - rows[..., SLOTS + 1]).astype(jnp.float32)
        byte, times = (slots & 0xFF).astype(jnp.int32), (slots >> 8).astype(jnp.float32) / _ONE
        return Lookup(hashes, last, byte, times, age, self.pairs[last], self.pairs[None, 256])

    def add(self, seen: Lookup, byte: Array, wanted: Bool[Array, " batch"]) -> "ContextCounts":
        """Counts each wanted byte at its place. Of those that share a row, the last counts."""
        hashes, slot = seen.hashes, np.arange(SLOTS)[None, None]
        same = (seen.byte == byte[:, None, None]) & (seen.times > 0)
        faded = (seen.times * (_FADE * _ONE)).astype(jnp.uint32)
        old = faded << 8 | seen.byte.astype(jnp.uint32)
        first = (jnp.where(same, faded, 0).sum(2) + _ONE) << 8 | byte[:, None].astype(jnp.uint32)
        moved = slot[..., 1:] <= jnp.where(same, slot, SLOTS).min(2, keepdims=True)
        stamp = jnp.broadcast_to(self.clock, hashes.shape)
        later = jnp.where(moved, old[..., :-1], old[..., 1:])
        rows = jnp.concatenate([first[..., None], later, hashes[..., None], stamp[..., None]], 2)

        index = _index(hashes)
        after = np.tri(len(byte), k=-1, dtype=bool).T & wanted[None]
        overwritten = ((index[:, None] == index[None]) & after[:, :, None]).any(1)
        index = jnp.where(wanted[:, None] & ~overwritten, index, len(self.rows))

        before = jnp.concatenate([seen.last, jnp.full_like(byte, 256)])
        twice = jnp.tile(wanted, 2)
        pairs = self.pairs.at[before].multiply(jnp.where(twice, _BYTE_FADE, 1.0)[:, None])
        return ContextCounts(
            self.rows.at[index].set(rows, mode="drop"),
            pairs.at[before, jnp.tile(byte, 2)].add(twice.astype(jnp.float32)),
            self.clock + wanted.sum(dtype=jnp.uint32),
        )
