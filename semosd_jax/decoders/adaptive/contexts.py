"""The contexts under which the memory counts bytes. None of them knows any one format.

Prose repeats runs of bytes and words. Machine traffic repeats by place as well: in a message of
the same kind, which its first token gives, a field holds much what it held before. They
were chosen on the same files as the mixer's constants.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, UInt32

from semosd_jax.priors.causal import scramble

CONTEXTS = 14
_HEAD_BYTES = 6  # Of a field, and twice that of a message: enough to name what it is about.


class Place(NamedTuple):
    """Where a message stands. Tokens and prefixes are hashes.

    Attributes:
      recent: The last four bytes.
      earlier: The four before them.
      earliest: And the four before those.
      token: The run of letters, digits and signs under way, or 0.
      last_token: The one before it.
      head: Its first bytes.
      offset: Its length.
      field: How many separators have passed.
      kind: The message's first token.
      prefix: The whole message so far.
      position: Its length.
      opening: Its first bytes.
      last_opening: Those of the message before.
    """

    recent: UInt32[Array, "*batch"]
    earlier: UInt32[Array, "*batch"]
    earliest: UInt32[Array, "*batch"]
    token: UInt32[Array, "*batch"]
    last_token: UInt32[Array, "*batch"]
    head: UInt32[Array, "*batch"]
    offset: UInt32[Array, "*batch"]
    field: UInt32[Array, "*batch"]
    kind: UInt32[Array, "*batch"]
    prefix: UInt32[Array, "*batch"]
    position: UInt32[Array, "*batch"]
    opening: UInt32[Array, "*batch"]
    last_opening: UInt32[Array, "*batch"]


# One array, since XLA pays for every array that a loop carries.
Packed = UInt32[Array, "*batch 13"]


def _unpack(packed: Packed) -> Place:
    return Place(*jnp.moveaxis(packed, -1, 0))


def start(before: Packed) -> Packed:
    """The place at the start of the message after `before`."""
    return jnp.zeros_like(before).at[..., -1].set(_unpack(before).opening)


def nowhere(batch: int) -> Packed:
    """The place before any message."""
    return jnp.zeros((batch, len(Place._fields)), jnp.uint32)


def push(packed: Packed, byte: Int[Array, "*batch"]) -> Packed:
    """The place one byte later."""
    at, value = _unpack(packed), byte.astype(jnp.uint32)
    is_letter = ((value | 32) - ord("a") < 26) | (value > 127)
    is_digit = value - ord("0") < 10
    # A point or a sign belongs to a number, or a field would shift with the value before it.
    inside = is_letter | is_digit | (value == ord(".")) | (value == ord("-"))
    token = jnp.where(inside, _join(at.token, value), 0)
    prefix = _join(at.prefix, value)
    after = Place(
        recent=at.recent << 8 | value,
        earlier=at.earlier << 8 | at.recent >> 24,
        earliest=at.earliest << 8 | at.earlier >> 24,
        token=token,
        last_token=jnp.where(~inside & (at.token != 0), at.token, at.last_token),
        head=jnp.where(inside & (at.offset >= _HEAD_BYTES), at.head, token),
        offset=jnp.where(inside, at.offset + 1, 0),
        field=at.field + ~inside,
        kind=jnp.where((at.kind == 0) & ~inside, at.head, at.kind),
        prefix=prefix,
        position=at.position + 1,
        opening=jnp.where(at.position < 2 * _HEAD_BYTES, prefix, at.opening),
        last_opening=at.last_opening,
    )
    return jnp.stack(after, -1)


def last_byte(packed: Packed) -> Int[Array, "*batch"]:
    """0 at the start of a message."""
    return (_unpack(packed).recent & 0xFF).astype(jnp.int32)


def _join(a: Array, b: Array) -> Array:
    return scramble(a + 1) + b


def hashes(packed: Packed) -> UInt32[Array, "*batch contexts"]:
    """A hash of each context. Saved memories depend on these, so they are part of that format."""
    at = _unpack(packed)
    word = jnp.where(at.token == 0, at.recent & 0xFF, at.token)
    field = _join(at.kind, at.field)
    pairs = [
        (0, at.recent & 0xFFFF),
        (0, at.recent & 0xFFFFFF),
        (0, at.recent),
        (at.earlier & 0xFFFF, at.recent),
        (at.earlier, at.recent),
        (_join(at.earliest, at.earlier), at.recent),
        (0, word),
        (at.last_token, word),
        (field, at.offset),
        (field, word),
        (_join(at.field, at.head), at.offset),
        (0, at.prefix),
        (at.last_opening, at.prefix),
        (0, at.position),
    ]
    left, right = (
        jnp.stack([jnp.zeros_like(word) + part for part in parts], -1)
        for parts in zip(*pairs, strict=True)
    )
    return scramble(_join(left, right))
