"""The nearest few codewords up to an order, and the weight of all the others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from semosd_jax.bits import unpack_words
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.search import patterns
from semosd_jax.decoders.search.basis import codeword, find_basis, with_sorted_checks
from semosd_jax.decoders.search.products import costs_with_tails
from semosd_jax.runtime.indexing import pick, put, top_k

MAX_LISTED_PATTERNS = 10_000_000


class Nearest(NamedTuple):
    """Codewords, nearest first, and the log of the sum of exp(-distance) over all others.

    That sum is exact for the patterns up to the order. Heavier ones are taken to have random
    check bits. `rest_llr` is the expected LLR of each bit among those others.
    """

    word: UInt8[Array, "batch count n"]
    rest: Float[Array, " batch"]
    rest_llr: Float[Array, "batch n"]


def nearest(code: Code, llr: Float[Array, "batch n"], order: int, count: int) -> Nearest:
    """The `count` nearest codewords, or all if they are fewer, from scoring every pattern."""
    k, batch = code.k, len(llr)
    count = min(count, patterns.bit_pattern_count(k, order))
    basis = with_sorted_checks(find_basis(code, llr))
    checks = basis.moves.weight[:, k - code.n :]
    # A huge weight would swamp the others in the product's signed sum.
    moves = basis.moves.capped(500 * jnp.maximum(checks[:, checks.shape[1] // 2], 1))
    stems = patterns.subsets(range(k), range(max(order, 1)), max(order - 1, 1), k)
    groups = patterns.grouped(stems, min(len(stems), max(patterns.STEMS, count // k)))
    real = (np.arange(groups[..., 0].size) < len(stems)).reshape(groups.shape[:2])
    tails = jnp.arange(k + 1, dtype=jnp.int32)

    def some_stems(state: Any, own: Any) -> tuple[Any, None]:
        (score, index, rest), (group, real, start) = state, own
        top = jnp.where(group < k, group, -1).max(1)[:, None]
        # A pattern is its highest flip behind the others. The idle tail makes the empty pattern.
        allowed = jnp.where(tails[None] < k, (top < tails[None]) & (order > 0), top < 0)
        rows, stem_cost = moves.combine(group[None])
        rows = unpack_words(rows ^ moves.mismatch[:, None])
        costs = costs_with_tails(moves, rows, tails[None, :, None], allowed & real[:, None])
        scores = jnp.concatenate([score, -(costs + stem_cost[..., None]).reshape(batch, -1)], 1)
        score, place = top_k(scores, count)
        old = pick(index, jnp.minimum(place, count - 1))
        dropped = jax.nn.logsumexp(put(scores, place, nothing), 1)
        index = jnp.where(place < count, old, start + place - count)
        return (score, index, jnp.logaddexp(rest, dropped)), None

    nothing = jnp.full((batch, count), -jnp.inf, jnp.float32)
    starts = np.arange(len(groups), dtype=np.int32) * groups.shape[1] * (k + 1)
    (_, index, rest), _ = jax.lax.scan(
        some_stems,
        (nothing, jnp.zeros((batch, count), jnp.int32), nothing[:, 0]),
        (groups, real, starts),
    )
    pattern = jnp.concatenate([jnp.asarray(stems)[index // (k + 1)], index[..., None] % (k + 1)], 2)
    word = jax.vmap(lambda own: codeword(basis, llr, own), 1, 1)(pattern)
    *_, at_order, heavier = _by_weight(moves.cost[:, :k], order)
    # The others flip more basis bits than the order, so each is likelier flipped than its LLR says.
    likelier = jnp.where(heavier > -jnp.inf, jax.nn.softplus(at_order - heavier), 0)
    in_basis = (basis.position[:, :k, None] == jnp.arange(code.n)[None, None]).any(1)
    rest_llr = jnp.sign(llr) * jnp.maximum(jnp.abs(llr) - in_basis * likelier[:, None], 0)
    return Nearest(word, jnp.logaddexp(rest, heavier - log_evidence(checks)), rest_llr)


def _by_weight(cost: Float[Array, "batch k"], order: int) -> Float[Array, "order+2 batch"]:
    """log of the sum of exp(-cost) over the patterns of each weight, and last of all heavier."""

    def one_bit(by_weight: Array, own: Array) -> tuple[Array, None]:
        flipped = jnp.pad(by_weight[:-1], [(1, 0), (0, 0)], constant_values=-jnp.inf)
        flipped = flipped.at[-1].set(jnp.logaddexp(flipped[-1], by_weight[-1]))
        return jnp.logaddexp(by_weight, flipped - own[None]), None

    start = jnp.full((order + 2, len(cost)), -jnp.inf, jnp.float32).at[0].set(0)
    return jax.lax.scan(one_bit, start, cost.T)[0]
