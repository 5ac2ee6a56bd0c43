"""Scores every stem followed by every tail (the halves of a pattern), as one matrix product."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from semosd_jax.bits import unpack_words
from semosd_jax.decoders.search.batching import select, take_rows
from semosd_jax.runtime.indexing import argmin, look_up, pick


class Moves(NamedTuple):
    """A first candidate and the single moves from it: bit flips or byte substitutions.

    A pattern is a list of moves. The last move does nothing, and fills short patterns.

    Attributes:
      flips: The check bits that each move changes.
      cost: What it adds to the distance outside the check bits.
      mismatch: The check bits where the first candidate goes against the hard decision.
      weight: The reliability of each check bit, with zeros for the unused bits of a word.
    """

    flips: UInt32[Array, "batch moves words"]
    cost: Float[Array, "batch moves"]
    mismatch: UInt32[Array, "batch words"]
    weight: Float[Array, "batch bits"]

    @property
    def idle(self) -> int:
        """The index of the move that does nothing."""
        return self.cost.shape[1] - 1

    def first_distance(self) -> Float[Array, " batch"]:
        """The first candidate's distance on the check bits."""
        return jnp.where(unpack_words(self.mismatch), self.weight, 0).sum(1)

    def capped(self, known: Float[Array, " batch"]) -> "Moves":
        """Weights cut to twice a known candidate's distance, which leaves the best one best.

        The product is a signed sum, in which a huge weight would swamp the others.
        """
        return self._replace(weight=jnp.minimum(self.weight, 2 * known[:, None]))

    def combine(
        self, patterns: Int[Array, "#batch count width"]
    ) -> tuple[UInt32[Array, "batch count words"], Float[Array, "batch count"]]:
        """The check bits that each pattern changes, and its cost."""

        def take(values: Array) -> list[Array]:
            columns = jnp.moveaxis(patterns, -1, 0)
            return [
                take_rows(values, at[0], 1) if len(at) == 1 else pick(values, at) for at in columns
            ]

        return (
            functools.reduce(jnp.bitwise_xor, take(self.flips)),
            functools.reduce(jnp.add, take(self.cost)),
        )


class Best(NamedTuple):
    """The best pattern so far."""

    distance: Float[Array, " batch"]
    pattern: Int[Array, "batch width"]


def _product(
    moves: Moves, rows: Bool[Array, "batch rows bits"], columns: UInt32[Array, "batch tails words"]
) -> Float[Array, "batch rows tails"]:
    """The weight of the bits where a row and a column differ, minus half of all the weight."""
    weight = moves.weight[:, None]
    signs = jnp.where(unpack_words(columns), jnp.float32(0.5), jnp.float32(-0.5))
    return jnp.einsum("brj,bcj->brc", jnp.where(rows, -weight, weight), signs)


def costs_with_tails(
    moves: Moves,
    rows: Bool[Array, "batch rows bits"],
    tails: Int[Array, "#batch tails high"],
    allowed: Bool[Array, "rows tails"] | None = None,
) -> Float[Array, "batch rows tails"]:
    """For rows of mismatched check bits: their distance after each tail, its cost included."""
    columns, tail_cost = moves.combine(tails)
    product = _product(moves, rows, columns)
    costs = product + (tail_cost + moves.weight.sum(1, keepdims=True) / 2)[:, None]
    return costs if allowed is None else jnp.where(allowed[None], costs, jnp.inf)


def improve(
    best: Best,
    moves: Moves,
    stems: Int[Array, "#batch stems low"],
    tails: Int[Array, "1 tails high"],
    allowed: Bool[Array, "stems tails"] | None = None,
) -> Best:
    """Scores every stem followed by every tail, and keeps the best if it is better."""
    rows, stem_cost = moves.combine(stems)
    costs = costs_with_tails(moves, unpack_words(rows ^ moves.mismatch[:, None]), tails, allowed)
    # A plain minimum over the matrix and two short argmins are quicker than one long argmin.
    by_stem = costs.min(2) + stem_cost
    row = jax.lax.argmin(by_stem, 1, jnp.int32)
    stem = look_up(stems[0], row) if len(stems) == 1 else pick(stems, row)
    tail = look_up(tails[0], jax.lax.argmin(pick(costs, row), 1, jnp.int32))
    spare = best.pattern.shape[1] - stems.shape[2] - tails.shape[2]
    pattern = jnp.concatenate([stem, tail, jnp.full((len(row), spare), moves.idle, jnp.int32)], 1)
    distance = pick(by_stem, row)
    return select(distance < best.distance, Best(distance, pattern), best)


def improve_by_pairs(order: int, best: Best, moves: Moves) -> Best:
    """Scores every single move, and at order 2 every pair."""
    k, half = moves.idle, moves.idle // 2
    # The idle move is no tail: one column past a multiple of 64 doubles the product's time.
    best = _improve_by_ranges(best, moves, slice(half if order > 1 else k, k + 1), k)
    return _improve_by_ranges(best, moves, slice(0, half), half) if order > 1 and half > 1 else best


def _improve_by_ranges(best: Best, moves: Moves, stems: slice, tails: int) -> Best:
    """`improve` for stems and tails that are ranges of single moves, and need no gathering."""
    rows = unpack_words(moves.flips[:, stems] ^ moves.mismatch[:, None])
    product, stem_cost = _product(moves, rows, moves.flips[:, :tails]), moves.cost[:, stems]
    # Row by row, XLA fuses the sums with their minimum.
    sums = (product[:, row] + stem_cost[:, row, None] for row in range(rows.shape[1]))
    by_tail = functools.reduce(jnp.minimum, sums) + moves.cost[:, :tails]
    tail = argmin(by_tail)
    stem = stems.start + argmin(pick(product.swapaxes(1, 2), tail) + stem_cost)
    spare = jnp.full((len(tail), best.pattern.shape[1] - 2), moves.idle, jnp.int32)
    pattern = jnp.concatenate([stem[:, None], tail[:, None], spare], 1)
    distance = by_tail.min(1) + moves.weight.sum(1) / 2
    return select(distance < best.distance, Best(distance, pattern), best)
