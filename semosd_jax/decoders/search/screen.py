"""Lower bounds, from population counts, on the patterns of a tile (see `patterns.py`)."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from semosd_jax.decoders.search.products import Moves

_UNITS = 1024  # The screen counts in int16, with the distance to beat as this many units.
_TAILS_A_STEP = 4
# The bound is tight when a group's count is its slope's rank. Near words miss about this many.
_SLOPE_RANKS = (2, 3, 5, 6)


def lower_bounds(
    moves: Moves,
    checks: int,
    limit: Float[Array, " batch"],
    stems: Int[Array, "stems low"],
    tails: Int[Array, "tails high"],
    first_tail: Int[Array, ""],
) -> Float[Array, "batch stems"]:
    """For each stem, a distance that it cannot go below with a tail from `first_tail` on.

    It is tightest near `limit`. For any slope a, the weights of p mismatched bits in a group sum to
    at least a p - sum(max(a - weight, 0)). The groups are the four most reliable half words of a
    sorted basis, in which the weights are nearly equal. Every rounding is downward.
    """
    unit = jnp.maximum(limit, 1e-25)[:, None] / _UNITS

    def in_units(x: Array, most: int) -> Array:
        return jnp.minimum(x / unit, most).astype(jnp.int16)

    (rows, stem_cost), (columns, tail_cost) = moves.combine(stems[None]), moves.combine(tails[None])
    rows ^= moves.mismatch[:, None]
    tail_units = in_units(tail_cost, 8 * _UNITS)
    groups, offset = [], in_units(stem_cost, 8 * _UNITS) - 1  # One unit covers float rounding.
    end = moves.weight.shape[1]
    for top, rank in zip(range(end, end - checks, -16), _SLOPE_RANKS, strict=False):
        weight = in_units(moves.weight[:, max(top - 16, end - checks) : top], _UNITS // 4)
        slope = weight[:, rank * weight.shape[1] // 16, None]
        offset -= jnp.maximum(slope - weight, 0).sum(1, keepdims=True, dtype=jnp.int16)
        word, shift = divmod(top - 16, 32)
        groups.append(
            (slope, *((x[..., word] >> shift).astype(jnp.int16) for x in (rows, columns)))
        )

    # XLA vectorises this elementwise body along the stems; a reduction over tails it does not.
    def some_tails(index: Array, least: Array) -> Array:
        def part(x: Array) -> list[Array]:
            some = jax.lax.dynamic_slice_in_dim(x, index * _TAILS_A_STEP, _TAILS_A_STEP, 1)
            return jnp.split(some, _TAILS_A_STEP, 1)

        totals = part(tail_units)
        for slope, row, column in groups:
            counts = (jax.lax.population_count(row ^ tail) for tail in part(column))
            totals = [total + slope * count for total, count in zip(totals, counts, strict=True)]
        return functools.reduce(jnp.minimum, totals, least)

    most = jnp.full(stem_cost.shape, 2**15 - 1, jnp.int16)
    steps = first_tail // _TAILS_A_STEP, len(tails) // _TAILS_A_STEP
    least = jax.lax.fori_loop(*steps, some_tails, most)
    return (least.astype(jnp.float32) + offset) * unit
