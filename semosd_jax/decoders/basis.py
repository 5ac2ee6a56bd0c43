"""The most reliable basis of each block, by GF(2) elimination on packed words.

The least reliable independent columns of the parity-check matrix are exactly the complement of
the most reliable independent columns of the generator. Reducing on them leaves in every other
column the check bits that change with it, so nothing needs transposing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8, UInt32

from semosd_jax.bits import multiply_mod2, pack_constant, pack_words, unpack_words
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import hard_decision
from semosd_jax.decoders.batching import pick
from semosd_jax.decoders.products import Moves


class Basis(NamedTuple):
    """Both the basis and the check bits outside it run from least to most reliable.

    Check bits fill their words from the top, so the last word holds the 32 most reliable.

    Attributes:
      position: The codeword index of each basis bit, then of each check bit.
      moves: One for each basis bit, from the re-encoded hard decision of the basis.
    """

    position: Int[Array, "batch n"]
    moves: Moves


def find_basis(code: Code, llr: Float[Array, "batch n"]) -> Basis:
    """Takes columns in order of |llr| and skips the dependent ones."""
    k, checks = code.k, code.n - code.k
    spare = -checks % 32
    matrix = np.pad(np.vstack([code.parity, np.eye(checks, dtype=np.uint8)]), [(0, 0), (spare, 0)])
    order = _rising(jnp.abs(llr))
    syndrome = pack_words(multiply_mod2(hard_decision(llr), matrix))
    columns = jnp.concatenate([jnp.asarray(pack_constant(matrix))[order], syndrome[:, None]], 1)
    columns, is_check = _eliminate(columns.transpose(2, 1, 0), spare)
    columns = columns.transpose(2, 1, 0)

    checks_so_far = jnp.cumsum(is_check, 0, dtype=jnp.int32).T
    index = jnp.arange(code.n, dtype=jnp.int32)[None]
    source = _invert(jnp.where(is_check.T, k - 1 + checks_so_far, index - checks_so_far))
    position = pick(order, source)
    reliability = pick(jnp.abs(llr), position)
    moves = Moves(
        jnp.pad(pick(columns, source[:, :k]), [(0, 0), (0, 1), (0, 0)]),
        jnp.pad(reliability[:, :k], [(0, 0), (0, 1)]),
        columns[:, -1],
        jnp.pad(reliability[:, k:], [(0, 0), (spare, 0)]),
    )
    return Basis(position, moves)


def codeword(
    basis: Basis, llr: Float[Array, "batch n"], pattern: Int[Array, "batch width"]
) -> UInt8[Array, "batch n"]:
    """The codeword that a pattern stands for (paper, eq. 17)."""
    flipped = (pattern[:, :, None] == jnp.arange(basis.moves.idle)[None, None]).sum(1) & 1
    checks = basis.moves.combine(pattern[:, None])[0][:, 0] ^ basis.moves.mismatch
    checks = unpack_words(checks)[:, basis.moves.idle - llr.shape[1] :]
    changes = jnp.concatenate([flipped, checks], 1, dtype=jnp.uint8)
    return hard_decision(llr) ^ _scatter(basis.position, changes)


def message_map(
    basis: Basis, llr: Float[Array, "batch n"]
) -> tuple[UInt8[Array, "batch k"], UInt8[Array, "batch k k"]]:
    """The message of the empty pattern, and the message bits that each basis bit changes."""
    k = basis.moves.idle
    checks = unpack_words(basis.moves.flips[:, :k])[..., k - llr.shape[1] :]
    is_bit = basis.position[:, :, None] == jnp.arange(k)[None, None]
    empty = codeword(basis, llr, jnp.full((len(llr), 1), k))[:, :k]
    return empty, is_bit[:, :k] ^ multiply_mod2(checks, is_bit[:, k:])


def _scatter(permutation: Int[Array, "batch n"], values: Array) -> Array:
    def one(at: Array, own: Array) -> Array:
        return jnp.zeros_like(own).at[at].set(own, unique_indices=True, mode="promise_in_bounds")

    return jax.vmap(one)(permutation, values)


def _invert(permutation: Int[Array, "batch n"]) -> Int[Array, "batch n"]:
    return _scatter(permutation, jax.lax.broadcasted_iota(jnp.int32, permutation.shape, 1))


def _rising(reliability: Float[Array, "batch n"]) -> Int[Array, "batch n"]:
    """Indices by rising reliability. Of equals, the earlier bit counts as more reliable."""
    n = reliability.shape[1]
    # As integers the order is the same, and stays total if a model has given NaN.
    keys = jnp.clip(jax.lax.bitcast_convert_type(reliability, jnp.int32), 0, 0x7F800000)
    if n > 512:
        return jnp.argsort(-keys, stable=True)[:, ::-1].astype(jnp.int32)
    # n^2 vector comparisons beat XLA's scalar sort. It fuses sums of at most 32 terms.
    others = jnp.pad(keys, [(0, 0), (0, -n % 32)], constant_values=2**31 - 1)
    others = others.reshape(len(keys), -1, 1, 32)
    later = np.arange(others.shape[1] * 32).reshape(1, -1, 1, 32) > np.arange(n)[:, None]
    below = others - later.astype(np.int32) < keys[:, None, :, None]
    parts = below.sum(-1, dtype=jnp.int32)
    return _invert(functools.reduce(jnp.add, parts.swapaxes(0, 1)))


def _eliminate(
    columns: UInt32[Array, "words columns batch"], first_row: int
) -> tuple[UInt32[Array, "words columns batch"], Bool[Array, "n batch"]]:
    """Makes the j-th independent column the unit vector of row `first_row` + j."""
    words, count, batch = columns.shape
    base = 32 * jnp.arange(words, dtype=jnp.int32)[:, None]

    def unit(row: Array) -> Array:
        shift = row[None] - base
        return jnp.where(shift >> 5 == 0, jnp.uint32(1) << (shift & 31).astype(jnp.uint32), 0)

    def across_words(combine: Callable[[Array, Array], Array], x: Array, neutral: int) -> Array:
        if words > 4:
            return jax.lax.reduce(x, x.dtype.type(neutral), combine, (0,))
        return functools.reduce(combine, x)  # XLA vectorises this form along the batch.

    def plan(index: Array, columns: Array, row: Array) -> tuple[Array, Array, Array]:
        """x -> x + (x[pivot] + x[row]) (column + unit[row]) is invertible, takes the column to
        unit[row], and keeps the unit vectors made so far."""
        column = jax.lax.dynamic_index_in_dim(columns, index, 1, keepdims=False)
        target = unit(row)
        free = column & jnp.where(row[None] < base, ~jnp.uint32(0), ~(target - 1))
        lowest = jax.lax.population_count((free & -free) - 1).astype(jnp.int32)
        pivot = across_words(jax.lax.min, jnp.where(free != 0, base + lowest, 2**30), 2**30)
        found = pivot < 32 * words
        return found, unit(pivot) | target, jnp.where(found[None], column ^ target, 0)

    # The plan is carried from the step before, or XLA would make it again for every column.
    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        index, columns, row, is_pivot, (found, probe, change) = state
        probed = across_words(jax.lax.bitwise_xor, columns & probe[:, None], 0)
        columns ^= -(jax.lax.population_count(probed) & 1)[None] & change[:, None]
        row += found
        return index + 1, columns, row, is_pivot.at[index].set(found), plan(index + 1, columns, row)

    rows = jnp.full(batch, first_row, jnp.int32)
    start = (
        jnp.int32(0),
        columns,
        rows,
        jnp.zeros((count - 1, batch), bool),
        plan(jnp.int32(0), columns, rows),
    )
    _, columns, _, is_pivot, _ = jax.lax.while_loop(lambda s: s[2].min() < 32 * words, step, start)
    return columns, is_pivot
