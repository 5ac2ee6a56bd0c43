"""The adapter from tokens to bytes: what a model has said about some texts, read byte by byte.

The probability that a text starts with the bytes x is a sum over token sequences,

    P(x) = sum over t_1 ... t_n that spell a beginning of x, with the bytes r left over, of
           P(t_1 ... t_n) P(the next token starts with r | t_1 ... t_n).

A block may so end inside a token, or be no valid UTF-8. Each term needs the model's output behind
t_1 ... t_n. A `Tree` holds those outputs for the sequences that it has been given, and the sum is
taken over these alone, at most `OPEN_TOKENS` at each byte. That is the approximation. Given a
text's usual tokens, it leaves out the unusual ways to spell all but its last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from semosd_jax.priors.pretrained.transformer import Cache, Transformer
from semosd_jax.priors.pretrained.vocabulary import NO_TOKEN, NOWHERE, ROOT, Vocabulary
from semosd_jax.runtime.indexing import pick, top_k

OPEN_TOKENS = 4
WIDTH = 32  # The nodes that a call of the model adds. On a CPU, half as many take 0.7 of the time.
_LEAST = 1e-30  # No token is less likely, so that no weight overflows.


class Reading(NamedTuple):
    """The tokens that may be under way after some bytes.

    Attributes:
      node: The node that each follows.
      place: Its bytes so far, as a place in the vocabulary.
      weight: The log of the node's probability over that of the text so far.
    """

    node: Int[Array, "batch open"]
    place: Int[Array, "batch open"]
    weight: Float[Array, "batch open"]


class Tree(NamedTuple):
    """Token sequences, as nodes, with the model's keys, values and output for each.

    Attributes:
      path: Each node's tokens, as `Vocabulary.tokenise` lays them out. A free node has none.
      parent: The node of its tokens but the last, or -1.
      log_prob: The log probability of its tokens.
      cache: The keys and values of each node's last token.
      next_token: The probability of each token behind each node.
      next_place: That of a token which starts with each place.
      calls: How many calls of the model have filled it, of as many as it has room for.
    """

    path: Int[Array, "nodes length"]
    parent: Int[Array, " nodes"]
    log_prob: Float[Array, " nodes"]
    cache: Cache
    next_token: Float[Array, "room tokens width"]
    next_place: Float[Array, "room places width"]
    calls: Int[Array, ""]

    @classmethod
    def empty(cls, model: Transformer, vocabulary: Vocabulary, length: int, room: int) -> "Tree":
        """A tree with room for so many calls, for texts of `length` bytes."""
        nodes, sizes = room * WIDTH, (len(vocabulary.share), len(vocabulary.token))
        tokens, places = (jnp.zeros((room, size, WIDTH), jnp.float32) for size in sizes)
        path = jnp.full((nodes, length), NO_TOKEN, jnp.int32)
        log_prob, cache = jnp.zeros(nodes, jnp.float32), model.empty_cache(1, nodes)
        return cls(path, path[:, 0], log_prob, cache, tokens, places, jnp.int32(0))

    def holds(self, paths: Int[Array, "texts length"]) -> Bool[Array, " texts"]:
        """Which tokenised texts have all their nodes in the tree."""
        return _shared(paths, self.path).max(1) > _last(paths)[0]

    def _lacks(self, paths: Int[Array, "texts length"]) -> Bool[Array, "texts length"]:
        """Which tokens of some tokenised texts are neither in the tree nor in an earlier text."""
        shared = _shared(paths, jnp.concatenate([self.path, paths]))
        known = jnp.where(
            np.tri(len(paths), shared.shape[1], len(self.path) - 1, bool), shared, 0
        ).max(1)
        return (paths != NO_TOKEN) & (np.arange(paths.shape[1])[None] >= known[:, None])

    def grow(
        self, model: Transformer, vocabulary: Vocabulary, paths: Int[Array, "texts length"]
    ) -> "Tree":
        """Adds the first `WIDTH` nodes that it lacks of some tokenised texts, in one call."""
        length, slot = paths.shape[1], self.calls * WIDTH
        index = jnp.flatnonzero(self._lacks(paths), size=WIDTH, fill_value=-1)
        is_kept = (index >= 0)[:, None] & (np.arange(length)[None] <= index[:, None] % length)
        new = jnp.where(is_kept, paths[index // length], NO_TOKEN)
        path = _placed(self.path, new, slot)
        (end, token), depth = _last(path), (path != NO_TOKEN).sum(1, jnp.int32) - 1
        own_token, own_depth = (
            jax.lax.dynamic_slice_in_dim(x, slot, WIDTH) for x in (token, depth)
        )
        sees = (end >= 0)[None] & (_shared(new, path) > end[None])
        inputs = jnp.maximum(own_token, 0), jnp.maximum(own_depth, 0), sees
        logits, cache = model.extend(self.cache, slot, *(x[None] for x in inputs))

        chance = jnp.maximum(jax.nn.softmax(logits[0]).T * vocabulary.share[:, None], _LEAST)
        tokens, places = vocabulary.starts_with
        by_place = jax.ops.segment_sum(chance[tokens], places, len(vocabulary.token))
        is_parent = sees & (depth[None] == own_depth[:, None] - 1)
        parent = jnp.where(own_depth > 0, is_parent.argmax(1).astype(jnp.int32), -1)
        parent = _placed(self.parent, parent, slot)
        next_token = _placed(self.next_token, chance[None], self.calls)
        steps = jnp.where(parent >= 0, jnp.log(_at(next_token, parent, token)), 0)
        log_prob = _placed(self.log_prob, jnp.where(sees, steps[None], 0).sum(1), slot)
        next_place = _placed(self.next_place, by_place[None], self.calls)
        return Tree(path, parent, log_prob, cache, next_token, next_place, self.calls + 1)

    def behind(self, vocabulary: Vocabulary, context: Int[Array, " context"]) -> Reading:
        """The reading, of one row, after a context that all the tree's texts start with."""
        end, _ = _last(self.path)

        def read(index: Array, place: Array) -> Array:
            return jnp.where(index >= end, vocabulary.after(place, context[index]), place)

        place = jnp.where((end >= 0) & (end <= len(context)), ROOT, NOWHERE).astype(jnp.int32)
        place = jax.lax.fori_loop(0, len(context), read, place)
        every = Reading(
            jnp.arange(len(end), dtype=jnp.int32)[None], place[None], self.log_prob[None]
        )
        found, dropped = self._likeliest(vocabulary, every)
        parts = self.held(vocabulary, found), dropped, self._ended(vocabulary, every)[1]
        total = jax.nn.logsumexp(jnp.stack(parts))
        return found._replace(weight=jnp.where(total > -jnp.inf, found.weight - total, -jnp.inf))

    def held(self, vocabulary: Vocabulary, reading: Reading) -> Float[Array, " batch"]:
        """The log of the share of the text's probability that the reading can carry on."""
        return jax.nn.logsumexp(self._open_mass(vocabulary, reading), 1)

    def next_bytes(
        self, vocabulary: Vocabulary, reading: Reading, byte: Int[Array, "#batch count"]
    ) -> Float[Array, "batch count"]:
        """The log probability of some next bytes. All 256 sum to what is `held`."""
        place = vocabulary.child[reading.place[:, :, None], byte[:, None]]
        chance = _at(self.next_place, reading.node[:, :, None], place)
        return jnp.log((jnp.exp(reading.weight)[:, :, None] * chance).sum(1))

    def read(
        self, vocabulary: Vocabulary, reading: Reading, byte: Int[Array, " batch"]
    ) -> tuple[Reading, Float[Array, " batch"]]:
        """The reading one byte on, and the log probability of the terms that the sum then loses.

        Neither is divided by the byte's probability.
        """
        longer = reading._replace(place=vocabulary.after(reading.place, byte[:, None]))
        begun, lost = self._ended(vocabulary, longer)
        both = jax.tree.map(lambda *x: jnp.concatenate(x, 1), longer, begun)
        kept, dropped = self._likeliest(vocabulary, both)
        return kept, jnp.logaddexp(lost, dropped)

    def log_probs(
        self, vocabulary: Vocabulary, start: Reading, text: Int[Array, "count bytes"]
    ) -> Float[Array, " count"]:
        """log P(text | the context of `start`), summed over the sequences that the tree holds."""

        def step(reading: Reading, byte: Array) -> tuple[Reading, None]:
            return self.read(vocabulary, reading, byte)[0], None

        start = jax.tree.map(lambda x: jnp.repeat(x, len(text), 0), start)
        reading, _ = jax.lax.scan(step, start, text.T[:-1])
        return self.next_bytes(vocabulary, reading, text[:, -1:])[:, 0]

    def _ended(self, vocabulary: Vocabulary, reading: Reading) -> tuple[Reading, Array]:
        """The nodes of the tokens that may end here, and the log mass of those that have none."""
        node, token = reading.node, vocabulary.token[reading.place]
        weight = reading.weight + jnp.log(_at(self.next_token, node, token))
        weight = jnp.where(token == NO_TOKEN, -jnp.inf, weight)
        is_child = self.parent[None, None] == node[:, :, None]
        is_next = is_child & (_last(self.path)[1][None, None] == token[:, :, None])
        is_held = is_next.any(2)
        begun = is_next.argmax(2).astype(jnp.int32), jnp.where(is_held, ROOT, NOWHERE), weight
        return Reading(*begun), jax.nn.logsumexp(jnp.where(is_held, -jnp.inf, weight), 1)

    def _open_mass(self, vocabulary: Vocabulary, reading: Reading) -> Float[Array, "batch open"]:
        """The log probability of each node followed by a token that is longer than its place."""
        node, place, weight = reading
        token, every = vocabulary.token[place], _at(self.next_place, node, place)
        longer = every - jnp.where(token >= 0, _at(self.next_token, node, token), 0)
        # The difference may have lost a small remainder to rounding.
        longer = jnp.where(place == ROOT, 1, jnp.maximum(longer, 1e-7 * every))
        return weight + jnp.log(longer)

    def _likeliest(self, vocabulary: Vocabulary, reading: Reading) -> tuple[Reading, Array]:
        """The `OPEN_TOKENS` likeliest of a reading's tokens, and the others' log probability."""
        mass = self._open_mass(vocabulary, reading)
        best, index = top_k(mass, OPEN_TOKENS)
        node, place, weight = (pick(x, index) for x in reading)
        kept = Reading(node, place, jnp.where(best > -jnp.inf, weight, -jnp.inf))
        return kept, jax.nn.logsumexp(jnp.where(mass < best[:, -1:], mass, -jnp.inf), 1)


def _at(table: Float[Array, "room size width"], node: Array, index: Array) -> Array:
    return table[node // WIDTH, index, node % WIDTH]


def _placed(array: Array, rows: Array, first: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, rows, first, 0)


def _last(path: Int[Array, "nodes length"]) -> tuple[Int[Array, " nodes"], Int[Array, " nodes"]]:
    """Where each node's last token ends, and that token. Both are -1 for a free node."""
    end = jnp.where(path != NO_TOKEN, np.arange(path.shape[1], dtype=np.int32)[None], -1).max(1)
    return end, pick(path, end)


def _shared(paths: Array, others: Array) -> Int[Array, "paths others"]:
    """For each pair of paths, the first byte at which they differ, or their length."""
    at = np.arange(paths.shape[1], dtype=np.int32)[None, None]
    return jnp.where(paths[:, None] != others[None], at, paths.shape[1]).min(2)
