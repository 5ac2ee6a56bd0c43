"""Lists of messages worth an exact score, for the MAP decoder.

A test error pattern is split in two: its *tail* is its last one or two flips, and its *stem* is all
the others. The sizes of the lists and the perturbation were tuned by hand on SNLI's validation
split with RS(16,8), and those of the tiles by timing on a CPU.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from semosd_jax.bits import multiply_mod2, to_bits, unpack_words
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import hard_decision
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.search.basis import Basis, find_basis
from semosd_jax.decoders.search.batching import in_chunks
from semosd_jax.decoders.search.patterns import subsets
from semosd_jax.decoders.search.products import Moves, costs_with_tails
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram
from semosd_jax.runtime.indexing import look_up, pick, top_k

TAIL_BITS = 63  # A list flips only this many of the least reliable basis bits.
_TAIL_MASK = 1023  # More than any list has tails.
_CACHED_COSTS = 2**15  # So many costs are worked out at once.
_TILE_TAILS, _TILE_COSTS = 64, 2**14  # A smaller tile costs more to start than it can save.
_PERTURBATION = 0.3  # The deviation of log-normal noise on reliabilities.


class ListSize(NamedTuple):
    """A list's order, the basis bits that all flips but the last may take, and the words kept."""

    order: int
    stem_bits: int
    kept: int


FIRST_LIST, SECOND_LIST = ListSize(2, 63, 8), ListSize(3, 44, 128)
_PERTURBED_LIST = ListSize(3, 62, 512)


class Prepared(NamedTuple):
    """What stage 0 works out about each block, for all the later stages.

    `marginals` and `trigram_mass` are from `source.bit_marginals`. `basis` is the most reliable
    basis of the marginals, or None on a weak code.
    """

    llr: Float[Array, "batch n"]
    marginals: Float[Array, "batch n"]
    trigram_mass: Float[Array, " batch"]
    source: sources.Mixture
    basis: Basis | None


class Stems(NamedTuple):
    """Stems of patterns: the basis bits that each flips, the check bits it changes, its cost."""

    flipped: Bool[Array, "#batch rows k"]
    changed: UInt32[Array, "batch rows words"]
    cost: Float[Array, "batch rows"]


class Candidates(NamedTuple):
    """Messages and their log scores."""

    message: Int[Array, "batch count bytes"]
    score: Float[Array, "batch count"]

    @classmethod
    def empty(cls, code: Code, batch: int, count: int) -> "Candidates":
        """Room for `count` messages a block, with scores of -inf."""
        score = jnp.full((batch, count), -jnp.inf, jnp.float32)
        return cls(jnp.zeros((batch, count, code.message_bytes), jnp.int32), score)

    def join(self, other: "Candidates") -> "Candidates":
        """These candidates, followed by the others."""
        return jax.tree.map(lambda x, y: jnp.concatenate([x, y], 1), self, other)

    def top(self, count: int) -> "Candidates":
        """The best `count` candidates, best first."""
        score, index = top_k(self.score, min(count, self.score.shape[1]))
        return Candidates(pick(self.message, index), score)

    def distinct(self, count: int) -> "Candidates":
        """The best `count` different messages, padded if need be with repeats that score -inf."""
        message, score = self.top(4 * count)
        spare = [(0, 0), (0, max(count - score.shape[1], 0))]
        message, score = jnp.pad(message, [*spare, (0, 0)], "edge"), jnp.pad(score, spare, "edge")
        same = (message[:, :, None] == message[:, None]).all(3)
        repeated = (same & np.tri(score.shape[1], k=-1, dtype=bool)[None]).any(2)
        return Candidates(message, jnp.where(repeated, -jnp.inf, score)).top(count)


def channel_distance(
    code: Code, llr: Float[Array, "batch n"], messages: Int[Array, "batch count bytes"]
) -> Float[Array, "batch count"]:
    """-log P(y | codeword), up to a constant for each block."""
    bits = to_bits(messages)
    # Sums of terms that are never negative, as products: a huge LLR cannot cancel a small one.
    total = jnp.zeros(messages.shape[:2], jnp.float32)
    for part, own in (
        (bits, llr[:, : code.k]),
        (multiply_mod2(bits, code.parity), llr[:, code.k :]),
    ):
        against = (part != hard_decision(own)[:, None]).astype(jnp.float32)
        total += jnp.einsum("bcn,bn->bc", against, jnp.abs(own))
    return total


def scored(
    code: Code,
    model: LanguageModel | None,
    trigram: Trigram,
    source: sources.Mixture,
    llr: Float[Array, "batch n"],
    messages: Int[Array, "batch count bytes"],
) -> Candidates:
    """Messages with log P(message | context) + log P(y | codeword), up to a constant."""
    prior = sources.log_probability(model, trigram, source, messages)
    return Candidates(messages, prior - channel_distance(code, llr, messages))


def complete(
    basis: Basis,
    llr: Float[Array, "batch n"],
    stems: Stems,
    tails: Int[np.ndarray, "tails high"],
    count: int,
    allowed: Bool[np.ndarray, "rows tails"] | None = None,
    free: Int[Array, ""] | None = None,
) -> tuple[Int[Array, "batch count bytes"], Int[Array, "batch count"]]:
    """Each stem with its best tail: the `count` nearest of these messages, and their stems.

    `allowed` says which tails may follow each stem. Or `free` says that only so many of the least
    reliable basis bits are worth a flip.
    """
    moves, k = basis.moves, basis.moves.idle
    changed = stems.changed ^ moves.mismatch[:, None]
    if free is None:
        least = _least_with_tails(moves, changed, tails, allowed)
    else:
        least = _least_with_free_tails(moves, changed, tails, free)
    _, row = top_k(-least - stems.cost, min(count, least.shape[1]))
    tail = jax.lax.bitcast_convert_type(pick(least, row), jnp.int32) & _TAIL_MASK
    flipped = (
        look_up(stems.flipped[0], row) if len(stems.flipped) == 1 else pick(stems.flipped, row)
    )
    checks = unpack_words(pick(changed, row) ^ moves.combine(look_up(tails, tail))[0])
    changes = flipped ^ look_up(_as_bits(tails, k), tail), checks[..., k - llr.shape[1] :]
    bits = jnp.concatenate(changes, 2) ^ pick(llr < 0, basis.position)[:, None]
    # What each bit is worth in each byte of the message.
    position = basis.position[:, :, None]
    worth = jnp.where(position // 8 == np.arange(k // 8)[None, None], 128 >> position % 8, 0)
    return (bits.astype(jnp.float32) @ worth.astype(jnp.float32)).astype(jnp.int32), row


def _least(
    costs: Float[Array, "batch rows tails"], number: Int[Array, " tails"]
) -> Float[Array, "batch rows"]:
    """Each row's least cost, whose lowest bits hold the tail's number: that spares an argmin."""
    bits = jax.lax.bitcast_convert_type(jnp.clip(costs, 1e-30, 1e38), jnp.int32)
    return jax.lax.bitcast_convert_type(bits & ~_TAIL_MASK | number[None, None], jnp.float32).min(2)


def _least_with_tails(
    moves: Moves,
    changed: UInt32[Array, "batch rows words"],
    tails: Int[np.ndarray, "tails high"],
    allowed: Bool[np.ndarray, "rows tails"] | None,
) -> Float[Array, "batch rows"]:
    """`_least` over all the tails that each stem allows."""
    mask = None if allowed is None else jnp.asarray(allowed)

    def least(moves: Moves, changed: Array) -> Array:
        costs = costs_with_tails(moves, unpack_words(changed), jnp.asarray(tails)[None], mask)
        return _least(costs, jnp.arange(len(tails), dtype=jnp.int32))

    return in_chunks(least, moves, changed, chunk=_CACHED_COSTS // (changed.shape[1] * len(tails)))


def _tiles(tails: Int[np.ndarray, "tails high"], k: int, rows: int) -> tuple[np.ndarray, ...]:
    """The tails' numbers in tiles, by their highest bit, and that bit of each tile's first tail."""
    highest = _highest_bit(tails, k)
    order = np.argsort(highest, kind="stable").astype(np.int32)
    size = max(_TILE_TAILS, _TILE_COSTS // rows)
    tiles = np.pad(order, (0, -len(order) % size)).reshape(-1, size)
    return tiles, highest[tiles[:, 0]]


def completed_patterns(tails: Int[np.ndarray, "tails high"], k: int, rows: int, free: int) -> int:
    """How many patterns `complete` evaluates for so many stems and free bits."""
    tiles, highest = _tiles(tails, k, rows)
    return rows * min(tiles[highest < free].size, len(tails))


def _least_with_free_tails(
    moves: Moves,
    changed: UInt32[Array, "batch rows words"],
    tails: Int[np.ndarray, "tails high"],
    free: Int[Array, ""],
) -> Float[Array, "batch rows"]:
    """`_least` over a tile of tails at a time, until all those left flip a bit that is not free."""
    tiles, highest = _tiles(tails, moves.idle, changed.shape[1])
    rows = unpack_words(changed)

    def add(index: Array, least: Array) -> Array:
        number, own = (jnp.asarray(x)[index] for x in (tiles, tails[tiles]))
        costs = costs_with_tails(moves, rows, own[None])
        return jnp.minimum(least, _least(costs, number))

    start = jnp.full(changed.shape[:2], jnp.inf, jnp.float32)
    return jax.lax.fori_loop(0, (highest < free).sum(), add, start)


def _highest_bit(patterns: Int[np.ndarray, "count width"], k: int) -> Int[np.ndarray, " count"]:
    """The most reliable bit that each pattern flips, or -1 if it flips none."""
    return np.where(patterns < k, patterns, -1).max(1)


def _as_bits(patterns: Int[np.ndarray, "count width"], k: int) -> Bool[np.ndarray, "count k"]:
    """Patterns, which list the bits that they flip, as masks."""
    return (patterns[:, :, None] == np.arange(k)).any(1)


def _listed_patterns(k: int, size: ListSize) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stems, tails, and which tails may follow each stem."""
    stems = subsets(range(min(k, size.stem_bits)), range(size.order), size.order - 1, k)
    tails = subsets(range(min(k, TAIL_BITS)), range(2), 1, k)
    return stems, tails, _highest_bit(stems, k)[:, None] < tails.T


def osd_list(
    basis: Basis, llr: Float[Array, "batch n"], size: ListSize
) -> Int[Array, "batch rows bytes"]:
    """The nearest messages within the order, of which no two differ in the last flip alone."""
    k = basis.moves.idle
    stems, tails, allowed = _listed_patterns(k, size)
    own = Stems(jnp.asarray(_as_bits(stems, k))[None], *basis.moves.combine(jnp.array([stems])))
    return complete(basis, llr, own, tails, size.kept, allowed)[0]


def find_bases(code: Code, llr: Float[Array, "count batch n"]) -> Basis:
    """Several bases a block, in one elimination: its steps cost as much for one as for a few."""
    found = find_basis(code, llr.reshape(-1, code.n))
    return jax.tree.map(lambda x: x.reshape(*llr.shape[:2], *x.shape[1:]), found)


def perturbed_lists(
    code: Code, trigram: Trigram, block: Prepared, bases: int, count: int
) -> Candidates:
    """The best `count` messages, by the trigram, of order-3 lists on several other bases.

    Each basis trusts the trigram to another degree and has its reliabilities perturbed, so it
    makes other errors. This finds the rare words that start so badly that no beam keeps them.
    """
    llr, source = block.llr, block.source
    noise = np.exp(_PERTURBATION * np.random.RandomState(0).normal(size=(bases, 1, code.n)))
    trust = np.linspace(0.3, 1, bases, dtype=np.float32)[:, None, None]
    perturbed = (llr[None] + trust * (block.marginals - llr)[None]) * noise.astype(np.float32)

    def one_basis(best: Candidates, own: tuple[Basis, Array]) -> tuple[Candidates, None]:
        found = scored(code, None, trigram, source, llr, osd_list(*own, _PERTURBED_LIST))
        return best.join(found.top(count)).distinct(count), None

    start = Candidates.empty(code, len(llr), count)
    return jax.lax.scan(one_basis, start, (find_bases(code, perturbed), perturbed))[0]


def list_patterns(code: Code, size: ListSize = _PERTURBED_LIST) -> int:
    """How many patterns `osd_list` evaluates."""
    return int(_listed_patterns(code.k, size)[2].sum())
