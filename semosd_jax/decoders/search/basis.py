"""The most reliable basis of each block, by exchanges on packed words over GF(2).

The message bits are a basis to start from. Each in turn, from the least reliable, changes places
with the most reliable check bit that depends on it, if that is more reliable than itself. As with a
spanning tree, this ends at the best basis. It takes half the steps of a full elimination, on half
the columns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8, UInt32

from semosd_jax.bits import multiply_mod2, unpack_words
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import hard_decision
from semosd_jax.decoders.search.products import Moves
from semosd_jax.runtime.indexing import add_up, pick, put

_RANKED_A_STEP = 16
_PLACES = 2**14  # A tag is a bit's rank times this, plus its place in the codeword.


class Basis(NamedTuple):
    """A block's most reliable basis, from its least reliable bit up, and what each flip does.

    The check bits are packed at the high end of their words.

    Attributes:
      position: The codeword index of each basis bit, then of each check bit.
      moves: One for each basis bit, from the re-encoded hard decision of the basis.
    """

    position: Int[Array, "batch n"]
    moves: Moves


def find_basis(code: Code, llr: Float[Array, "batch n"]) -> Basis:
    """The basis that taking bits in order of |llr|, and skipping dependent ones, would give."""
    k, n = code.k, code.n
    spare, keys = (k - n) % 32, _keys(jnp.abs(llr))
    by_message, by_parity = _count_below(keys, 0, k), _count_below(keys, k, n)
    # Message bits by rising reliability, then check bits by falling.
    slot = jnp.concatenate([by_message[:, :k], n - 1 - by_parity[:, k:]], 1)
    tags = _scatter(slot, (by_message + by_parity) * _PLACES + np.arange(n, dtype=np.int32)[None])

    packing = _packing(slot[:, k:] - k + spare)
    hard = hard_decision(llr)
    syndrome = multiply_mod2(hard[:, :k], code.parity) ^ hard[:, k:]
    columns = _words(jnp.einsum("kj,jhb->khb", code.parity.astype(np.float32), packing))
    columns = pick(columns.transpose(2, 0, 1), tags[:, :k] % _PLACES).transpose(2, 1, 0)
    syndrome = jnp.einsum("bj,jhb->hb", syndrome.astype(jnp.float32), packing)
    syndrome = _words(syndrome[None]).swapaxes(0, 1)
    heavier = n - k - (tags[:, :k] // _PLACES - np.arange(k, dtype=np.int32)[None])
    columns, row = _exchange(jnp.concatenate([columns, syndrome], 1), heavier.T, spare)
    columns, row = columns.transpose(2, 1, 0), row.T

    kept = jnp.where(row < n - k, pick(tags[:, k:], row), tags[:, :k])
    order = _invert(_count_below(kept, 0, k))
    position = jnp.concatenate([pick(kept, order), put(tags[:, k:], row, tags[:, :k])], 1) % _PLACES
    reliability = pick(jnp.abs(llr), position)
    moves = Moves(
        jnp.pad(pick(columns, order), [(0, 0), (0, 1), (0, 0)]),
        jnp.pad(reliability[:, :k], [(0, 0), (0, 1)]),
        columns[:, -1],
        jnp.pad(reliability[:, k:], [(0, 0), (spare, 0)]),
    )
    return Basis(position, moves)


def with_sorted_checks(basis: Basis) -> Basis:
    """The basis with its check bits by rising reliability, so the last word holds the best 32."""
    moves, k = basis.moves, basis.moves.idle
    checks = basis.position.shape[1] - k
    spare, weight = -checks % 32, moves.weight[:, -checks:]
    place = _count_below(_keys(weight), 0, checks)
    bits = unpack_words(jnp.concatenate([moves.flips, moves.mismatch[:, None]], 1))[..., spare:]
    words = _words(jnp.einsum("bkj,jhb->khb", bits.astype(jnp.float32), _packing(place + spare)))
    words = words.transpose(2, 0, 1)
    return Basis(
        jnp.concatenate([basis.position[:, :k], _scatter(place, basis.position[:, k:])], 1),
        Moves(
            words[:, :-1],
            moves.cost,
            words[:, -1],
            jnp.pad(_scatter(place, weight), [(0, 0), (spare, 0)]),
        ),
    )


def codeword(
    basis: Basis, llr: Float[Array, "batch n"], pattern: Int[Array, "batch width"]
) -> UInt8[Array, "batch n"]:
    """The codeword that a pattern stands for (paper, eq. 17)."""
    flipped = (pattern[:, :, None] == jnp.arange(basis.moves.idle)[None, None]).sum(1) & 1
    checks = basis.moves.combine(pattern[:, None])[0][:, 0] ^ basis.moves.mismatch
    checks = unpack_words(checks)[:, basis.moves.idle - llr.shape[1] :]
    changes = jnp.concatenate([flipped, checks], 1, dtype=jnp.uint8)
    return hard_decision(llr) ^ _scatter(basis.position, changes)


def _scatter(permutation: Int[Array, "batch n"], values: Array) -> Array:
    return add_up(values.shape[1], permutation, values)


def _invert(permutation: Int[Array, "batch n"]) -> Int[Array, "batch n"]:
    return _scatter(permutation, jax.lax.broadcasted_iota(jnp.int32, permutation.shape, 1))


def _keys(reliability: Float[Array, "batch n"]) -> Int[Array, "batch n"]:
    """Integers in the same order as the reliabilities, and ordered even if a model gave NaN."""
    return jnp.clip(jax.lax.bitcast_convert_type(reliability, jnp.int32), 0, 0x7F800000)


def _count_below(keys: Int[Array, "batch n"], start: int, stop: int) -> Int[Array, "batch n"]:
    """How many of the keys in a range are below each key. Of two equal keys, the later is below.

    n^2 vector comparisons along the batch beat XLA's scalar sort.
    """
    keys, own = keys.T, np.arange(keys.shape[1], dtype=np.int32)[:, None] - start
    spare = [(0, (start - stop) % _RANKED_A_STEP), (0, 0)]
    others = jnp.pad(keys[start:stop], spare, constant_values=2**31 - 1)

    def some_others(step: Array, count: Array) -> Array:
        first = step * _RANKED_A_STEP
        for at, other in enumerate(jax.lax.dynamic_slice_in_dim(others, first, _RANKED_A_STEP)):
            count += other[None] - (first + at > own) < keys
        return count

    steps = len(others) // _RANKED_A_STEP
    return jax.lax.fori_loop(0, steps, some_others, jnp.zeros_like(keys)).T


def _packing(place: Int[Array, "batch bits"]) -> Float[Array, "bits halves batch"]:
    """The matrix that packs each bit at its place. It fills 16-bit halves, exact in float32."""
    place, halves = place.T[:, None], 2 * -(-place.shape[1] // 32)
    is_own = place >> 4 == np.arange(halves, dtype=np.int32)[None, :, None]
    return jnp.where(is_own, 1 << (place & 15), 0).astype(jnp.float32)


def _words(halves: Float[Array, "count halves batch"]) -> UInt32[Array, "count words batch"]:
    """32-bit words from their 16-bit halves."""
    low, high = (halves[:, first::2].astype(jnp.int32).astype(jnp.uint32) for first in (0, 1))
    return low | high << 16


def _exchange(
    columns: UInt32[Array, "words k+1 batch"], heavier: Int[Array, "k batch"], first_row: int
) -> tuple[UInt32[Array, "words k+1 batch"], Int[Array, "k batch"]]:
    """Pivots each column on its first unused row, if that is among the `heavier` first.

    A column that is pivoted then stands for that row's bit. Also returns each column's row, or a
    number past the last.
    """
    words, count, batch = columns.shape
    word_start = 32 * np.arange(words, dtype=np.int32)[:, None]
    none = 32 * words
    ends = jnp.pad(heavier + first_row, [(0, 1), (0, 0)])

    def first(x: UInt32[Array, "words batch"]) -> Int[Array, " batch"]:
        place = word_start + jax.lax.population_count(~x & (x - 1)).astype(jnp.int32)
        return jnp.where(x != 0, place, none).min(0)

    def unit(row: Int[Array, " batch"]) -> UInt32[Array, "words batch"]:
        bit = jnp.uint32(1) << (row & 31).astype(jnp.uint32)
        return jnp.where((row & ~31)[None] == word_start, bit[None], 0)

    def plan(index: Array, columns: Array, free: Array) -> tuple[Array, Array]:
        column = jax.lax.dynamic_index_in_dim(columns, index, 1, keepdims=False)
        row = first(column & free)
        return column, jnp.where(row < ends[index], row, none)

    # The plan is carried from the step before, or XLA would make it again for every column.
    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        index, columns, rows, free, column, row = state
        pivot = unit(row)
        has_pivot = jnp.bitwise_or.reduce(columns & pivot[:, None], axis=0) != 0
        changes = has_pivot & (np.arange(count, dtype=np.int32) != index)[:, None]
        columns ^= jnp.where(changes[None], (column ^ pivot)[:, None], 0)
        rows, free = jax.lax.dynamic_update_index_in_dim(rows, row, index, 0), free ^ pivot
        return index + 1, columns, rows, free, *plan(index + 1, columns, free)

    free = np.full((words, batch), 2**32 - 1, np.uint32)
    free[0] <<= first_row
    zero, rows = jnp.int32(0), jnp.full((count - 1, batch), none, jnp.int32)
    start = zero, columns, rows, jnp.asarray(free), *plan(zero, columns, jnp.asarray(free))
    _, columns, rows, *_ = jax.lax.while_loop(
        lambda state: (first(state[3]) < ends[state[0]]).any(), step, start
    )
    return columns, rows - first_row
