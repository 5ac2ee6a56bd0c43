"""The best bit-flip pattern up to an order (paper, section IV-B1).

Orders 0 to 2 are one matrix product. Heavier patterns go tile by tile (`patterns.py` defines tiles,
stems and tails), through two lower bounds. A block skips a tile whose cheapest flips alone cost too
much, and scores only those stems for which a count of mismatched check bits leaves room. Neither
bound can drop a better pattern.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.search import patterns, pb, screen
from semosd_jax.decoders.search.basis import Basis, codeword, find_basis, with_sorted_checks
from semosd_jax.decoders.search.batching import in_chunks, update_where
from semosd_jax.decoders.search.products import Best, Moves, improve, improve_by_pairs
from semosd_jax.errors import check_choice, check_integer
from semosd_jax.runtime.devices import for_backend
from semosd_jax.runtime.indexing import argmin, look_up, pick

_STEMS_A_ROUND = 16


class Found(NamedTuple):
    """A search's result.

    Attributes:
      word: The nearest codeword found.
      patterns: The patterns that were evaluated, by a bound or in full.
      scored: Those that were scored in full.
      succeeded: PB-OSD's success rule holds.
    """

    word: UInt8[Array, "batch n"]
    patterns: Int[Array, " batch"]
    scored: Int[Array, " batch"]
    succeeded: Bool[Array, " batch"]


def check_search(code: Code, order: int, search: str) -> None:
    """Refuses bad settings, and a search too large to finish."""
    check_integer(f"the order for {code.name}", order, 0, code.k)
    check_choice("search", search, ("exact", "pb"))
    patterns.check_pattern_count(
        patterns.bit_pattern_count(code.k, order),
        patterns.MAX_PATTERNS,
        f"order {order} on {code.name}",
        "lower the order",
    )


def batch_limit(code: Code, order: int) -> int:
    """The largest batch that a search of this order finishes in a few seconds."""
    count = patterns.bit_pattern_count(code.k, order)
    return for_backend(4096 if count < 1e5 else 1024 if count < 2e6 else 64 if count < 1e8 else 4)


def search_bits(code: Code, llr: Float[Array, "batch n"], order: int, search: str) -> Found:
    """OSD on any reliabilities, plain or fused."""
    checks, dense = code.n - code.k, min(order, 2 if code.k <= 128 else 1)

    def light_patterns(llr: Array) -> tuple[Basis, pb.Rules | None, Best]:
        basis = find_basis(code, llr)
        if order > dense:
            basis = with_sorted_checks(basis)
        rules = pb.Rules.of(basis.moves, checks, order) if search == "pb" else None
        first = basis.moves.first_distance()
        basis = basis._replace(moves=basis.moves.capped(first))
        best = Best(first, jnp.full((len(llr), max(order, 2)), code.k, jnp.int32))
        if dense:
            score = functools.partial(improve_by_pairs, dense)
            best = in_chunks(score, best, basis.moves, chunk=8 if dense > 1 else 256)
        return basis, rules, best

    basis, rules, best = in_chunks(light_patterns, llr, chunk=2**22 // max(code.n, 128) ** 2)
    count = scored = jnp.full(len(llr), patterns.bit_pattern_count(code.k, dense), jnp.int32)

    def succeeded(best: Best) -> Bool[Array, " batch"]:
        if rules is None:
            return jnp.zeros(len(llr), bool)
        return rules.succeeded(best.distance, pick(basis.moves.cost, best.pattern).sum(1))

    if order > dense:
        tiles = jax.tree.map(jnp.asarray, patterns.make_tiles(code.k, dense + 1, order))
        cost_by_bit = basis.moves.cost.T

        def one_tile(index: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            best, count, scored = state
            least = cost_by_bit[tiles.cheapest[index]].sum(0)
            active = least < best.distance
            if rules is not None:
                active &= ~succeeded(best) & rules.promising(best.distance, least)
            stems = tiles.stems[tiles.stem_group[index]]
            tails = tiles.tails[tiles.tail_group[index]]
            update = functools.partial(_search_tile, checks, stems, tails, tiles.first_tail[index])
            best, rounds = update_where(active, update, (best, 0 * count), basis.moves, 16)
            # A round also scores repeats, and a tile's padding.
            fresh, products = tiles.fresh[index], rounds * _STEMS_A_ROUND * len(tails)
            return best, count + active * fresh, scored + jnp.minimum(products, fresh)

        start = best, count, scored
        best, count, scored = jax.lax.fori_loop(0, len(tiles.fresh), one_tile, start)
    return Found(codeword(basis, llr, best.pattern), count, scored, succeeded(best))


def _search_tile(
    checks: int,
    stems: Int[Array, "stems low"],
    tails: Int[Array, "tails high"],
    first_tail: Int[Array, ""],
    start: tuple[Best, Int[Array, " batch"]],
    moves: Moves,
) -> tuple[Best, Int[Array, " batch"]]:
    """Scores the most promising stems, a few a round, until no bound is below the best distance.

    It takes and returns the best pattern, and a count of the rounds.
    """

    def one_round(state: tuple[Any, ...], moves: Moves) -> tuple[Any, ...]:
        best, rounds, bounds = state
        grouped = bounds.reshape(len(bounds), -1, _STEMS_A_ROUND)
        lowest = argmin(grouped, 1)
        chosen = lowest * _STEMS_A_ROUND + np.arange(_STEMS_A_ROUND, dtype=np.int32)[None]
        done = np.arange(grouped.shape[1])[None, :, None] == lowest[:, None]
        remaining = jnp.where(done, jnp.inf, grouped).reshape(bounds.shape)
        return improve(best, moves, look_up(stems, chosen), tails[None]), rounds + 1, remaining

    def is_open(state: tuple[Any, ...]) -> Bool[Array, " batch"]:
        return state[2].min(1) < state[0].distance

    return jax.lax.while_loop(
        lambda state: is_open(state).any(),
        lambda state: update_where(is_open(state), one_round, state, moves, 4),
        (*start, screen.lower_bounds(moves, checks, start[0].distance, stems, tails, first_tail)),
    )[:2]
