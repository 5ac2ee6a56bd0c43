"""The contexts under which the memory counts bytes. None of them knows any one format.

Prose repeats runs of bytes and words. Machine traffic repeats by place as well: in a message of
the same kind, which its first token gives, a field holds much what it held before. The contexts
were chosen on the same files as the mixer's constants.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from semosd_jax.priors.causal import hash32

CONTEXTS = 14
_HEAD_BYTES = 6  # Of a field, and twice that of a message: enough to name what it is about.


class _Features(NamedTuple):
    """What the contexts are made of, at one point in a message. Tokens and prefixes are hashed."""

    recent: Array  # The last four bytes.
    earlier: Array  # Bytes 5 to 8 from the end.
    earliest: Array  # Bytes 9 to 12 from the end.
    token: Array  # The run of letters, digits and signs under way, or 0.
    last_token: Array  # The token before that one.
    head: Array  # The first bytes of the token under way.
    offset: Array  # The length of the token under way.
    field: Array  # How many separators have passed.
    kind: Array  # The head of the message's first token.
    prefix: Array  # The whole message so far.
    position: Array  # The length of the message so far.
    opening: Array  # The first bytes of this message.
    last_opening: Array  # The first bytes of the message before.


# A point in a message: its `_Features` as one array, since XLA pays for each that a loop carries.
Place = UInt32[Array, "*batch 13"]


def _unpack(place: Place) -> _Features:
    return _Features(*jnp.moveaxis(place, -1, 0))


def first(batch: int) -> Place:
    """The place at the start of a link's first message."""
    return jnp.zeros((batch, len(_Features._fields)), jnp.uint32)


def next_message(place: Place) -> Place:
    """The place at the start of the message after the one that `place` is in."""
    return jnp.zeros_like(place).at[..., -1].set(_unpack(place).opening)


def push(place: Place, byte: Int[Array, "*batch"]) -> Place:
    """The place one byte later."""
    at, value = _unpack(place), byte.astype(jnp.uint32)
    is_letter = ((value | 32) - ord("a") < 26) | (value > 127)
    is_digit = value - ord("0") < 10
    # A point or a sign belongs to a number, or a field would shift with the value before it.
    inside = is_letter | is_digit | (value == ord(".")) | (value == ord("-"))
    token = jnp.where(inside, _join(at.token, value), 0)
    prefix = _join(at.prefix, value)
    after = _Features(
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


def last_byte(place: Place) -> Int[Array, "*batch"]:
    """The byte before each place, or 0 at the start of a message."""
    return (_unpack(place).recent & 0xFF).astype(jnp.int32)


def last_two(place: Place) -> Int[Array, "batch 2"]:
    """The two bytes before each place, as the trigram takes them: -1 where there is none."""
    at, back = _unpack(place[:, None]), np.array([[1, 0]], np.uint32)
    return jnp.where(at.position > back, (at.recent >> 8 * back & 0xFF).astype(jnp.int32), -1)


def _join(a: Array, b: Array) -> Array:
    return hash32(a + 1) + b


def hashes(place: Place) -> UInt32[Array, "*batch contexts"]:
    """A hash of each context. Saved memories depend on these, so they are part of that format."""
    at = _unpack(place)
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
    return hash32(_join(left, right))
