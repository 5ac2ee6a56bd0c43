"""Lists of messages worth an exact score, for the MAP decoder."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from semosd_jax.bits import byte_costs, multiply_mod2, pack_words, to_bits, to_bytes, unpack_words
from semosd_jax.codes.linear import Code
from semosd_jax.decoders import source as sources
from semosd_jax.decoders.base import CERTAIN, distance
from semosd_jax.decoders.basis import Basis, find_basis, message_map
from semosd_jax.decoders.batching import pick, top_k
from semosd_jax.decoders.patterns import bit_pattern_count, subsets
from semosd_jax.decoders.products import costs_with_tails
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram

_LISTED_BITS = 64  # A list flips only this many of the least reliable basis bits.
_SHAKE = 0.3  # Of log-normal noise on reliabilities.
_COMPLETED_BITS = 40  # And so for the completion of a prefix.


class Candidates(NamedTuple):
    """Messages and their log scores."""

    message: Int[Array, "batch count bytes"]
    score: Float[Array, "batch count"]

    def join(self, other: "Candidates") -> "Candidates":
        """Both lists."""
        return jax.tree.map(lambda x, y: jnp.concatenate([x, y], 1), self, other)

    def top(self, count: int) -> "Candidates":
        """The best, in order."""
        score, index = top_k(self.score, min(count, self.score.shape[1]))
        return Candidates(pick(self.message, index), score)

    def distinct(self, count: int) -> "Candidates":
        """The best different messages. If too few, repeats with no mass fill the list."""
        message, score = self.top(4 * count)
        same = (message[:, :, None] == message[:, None]).all(3)
        repeated = (same & np.tri(score.shape[1], k=-1, dtype=bool)[None]).any(2)
        return Candidates(message, jnp.where(repeated, -jnp.inf, score)).top(count)


def channel_distance(
    code: Code, llr: Float[Array, "batch n"], messages: Int[Array, "batch count bytes"]
) -> Float[Array, "batch count"]:
    """-log P(y | codeword), up to a constant for each block."""
    return distance(llr[:, None], code.append_parity(to_bits(messages)))


def scored(
    code: Code,
    model: LanguageModel | None,
    trigram: Trigram,
    source: sources.Source,
    llr: Float[Array, "batch n"],
    messages: Int[Array, "batch count bytes"],
) -> Candidates:
    """Messages with log P(message | context) + log P(y | codeword), up to a constant."""
    prior = sources.log_probability(model, trigram, source, messages)
    return Candidates(messages, prior - channel_distance(code, llr, messages))


def _nothing(code: Code, batch: int, count: int) -> Candidates:
    score = jnp.full((batch, count), -jnp.inf, jnp.float32)
    return Candidates(jnp.zeros((batch, count, code.message_bytes), jnp.int32), score)


def _complete(
    basis: Basis,
    llr: Float[Array, "batch n"],
    flipped: Bool[Array, "#batch rows k"],
    changed: UInt32[Array, "batch rows words"],
    tails: Int[np.ndarray, "tails high"],
    allowed: Bool[np.ndarray, "rows tails"] | None = None,
) -> Int[Array, "batch rows bytes"]:
    """For each row of flipped basis bits and changed check bits, the message of its best tail."""
    moves, k = basis.moves, basis.moves.idle
    rows = unpack_words(changed ^ moves.mismatch[:, None])
    mask = None if allowed is None else jnp.asarray(allowed)
    costs = costs_with_tails(moves, rows, jnp.asarray(tails)[None], mask)
    tail = jnp.asarray(_as_bits(tails, k))[jax.lax.argmin(costs, 2, jnp.int32)]
    empty, changes = message_map(basis, llr)
    return to_bytes(empty[:, None] ^ multiply_mod2(flipped ^ tail, changes)).astype(jnp.int32)


def _as_bits(patterns: Int[np.ndarray, "count width"], k: int) -> Bool[np.ndarray, "count k"]:
    return (patterns[:, :, None] == np.arange(k)).any(1)


def osd_list(
    code: Code, llr: Float[Array, "batch n"], order: int
) -> Int[Array, "batch rows bytes"]:
    """For every pattern of up to `order` - 1 flips, the best message with at most one more."""
    bits = range(min(code.k, _LISTED_BITS))
    stems = subsets(bits, range(order), order - 1, code.k)
    tails = subsets(bits, range(2), 1, code.k)
    allowed = np.where(stems < code.k, stems, -1).max(1)[:, None] < tails.T
    flipped = jnp.asarray(_as_bits(stems, code.k))[None]
    basis = find_basis(code, llr)
    changed, _ = basis.moves.combine(jnp.asarray(stems)[None])
    return _complete(basis, llr, flipped, changed, tails, allowed)


def shaken_lists(
    code: Code,
    trigram: Trigram,
    source: sources.Source,
    llr: Float[Array, "batch n"],
    steered: Float[Array, "batch n"],
    *,
    bases: int,
    count: int,
) -> Candidates:
    """The best `count` messages, by the trigram, of order-3 lists on several other bases.

    Each basis trusts the trigram to another degree and has its reliabilities shaken, so it makes
    other errors. This finds the rare words that start so badly that no beam keeps them.
    """
    noise = np.exp(_SHAKE * np.random.RandomState(0).normal(size=(bases, code.n)))
    trust = np.linspace(0.3, 1, bases)

    def one_basis(best: Candidates, own: tuple[Array, Array]) -> tuple[Candidates, None]:
        message = osd_list(code, (llr + own[0] * (steered - llr)) * own[1][None], 3)
        found = scored(code, None, trigram, source, llr, message)
        return best.join(found.top(count)).distinct(count), None

    shakes = jnp.asarray(trust, jnp.float32), jnp.asarray(noise, jnp.float32)
    return jax.lax.scan(one_basis, _nothing(code, len(llr), count), shakes)[0]


def list_patterns(code: Code, order: int) -> int:
    """How many patterns `osd_list` evaluates."""
    return bit_pattern_count(min(code.k, _LISTED_BITS), order)


def beam_patterns(code: Code, prefixes: int) -> int:
    """How many patterns `beam_list` evaluates, at most what int32 counters hold."""
    completions = bit_pattern_count(min(code.k, _COMPLETED_BITS), 2)
    return min(code.message_bytes * prefixes * completions, 2**29)


def _complete_prefixes(
    code: Code, steered: Float[Array, "batch n"], prefixes: Array, length: Array
) -> Int[Array, "batch rows bytes"]:
    """OSD with each prefix of `length` bytes held fixed, all on one basis.

    Fixed bytes leave a code of lower rate, in which order 2 is close to maximum likelihood.
    """
    llr = jnp.where(jnp.arange(code.n)[None] < 8 * length, CERTAIN, steered)
    basis = find_basis(code, llr)
    place = basis.position[:, None, : code.k] == jnp.arange(code.k)[None, :, None]
    flipped = multiply_mod2(to_bits(prefixes), place).astype(bool)  # Prefixes end in zeros.
    tails = subsets(range(min(code.k, _COMPLETED_BITS)), range(3), 2, code.k)
    changed = pack_words(multiply_mod2(flipped, unpack_words(basis.moves.flips[:, : code.k])))
    return _complete(basis, llr, flipped, changed, tails)


def beam_list(
    code: Code,
    model: LanguageModel,
    trigram: Trigram,
    source: sources.Source,
    llr: Float[Array, "batch n"],
    steered: Float[Array, "batch n"],
    *,
    width: int,
    prefixes: int,
    count: int,
) -> tuple[Candidates, Float[Array, " batch"]]:
    """A beam search on the model and the message bits, with parity brought in at every byte.

    A beam alone loses a rare word long before parity can vouch for it. So at each byte the best
    `prefixes` extensions, many more than the beam keeps, are completed by OSD.

    Returns:
      The best `count` messages, scored by the model up to where their prefix ended and by the
      trigram after; and an estimate of the model's log mass (see `source.steer`) that fell off.
    """
    batch, length = len(llr), code.message_bytes
    place = jnp.arange(length)[None, None]

    def extend(carry: tuple[Any, ...], step: tuple[Array, Array]) -> tuple[Any, Array]:
        state, beam, by_model, best = carry
        index, cost = step
        log_probs = sources.next_log_probs(model, state).reshape(batch, width, 256)
        scores = (beam.score[:, :, None] + log_probs - cost[:, None]).reshape(batch, -1)
        score, chosen = top_k(scores, prefixes)
        parent, byte = chosen // 256, chosen % 256
        by_model = pick(by_model, parent) + pick(log_probs.reshape(batch, -1), chosen)
        by_model = jnp.where(score > -jnp.inf, by_model, -jnp.inf)
        prefix = jnp.where(place == index, byte[:, :, None], pick(beam.message, parent))

        message = _complete_prefixes(code, steered, prefix, index + 1)
        by_trigram = sources.trigram_log_probs(trigram, source, message)
        rest = jnp.where(place > index, by_trigram, 0).sum(2)
        estimate = sources.mix(source, by_model + rest, by_trigram.sum(2), -code.k * np.log(2))
        found = Candidates(message, estimate - channel_distance(code, llr, message))
        best = best.join(found.top(count)).distinct(count)

        rows = (jnp.arange(batch)[:, None] * width + parent[:, :width]).reshape(-1)
        state = model.step(jax.tree.map(lambda x: x[rows], state), byte[:, :width].reshape(-1))
        beam = Candidates(prefix[:, :width], score[:, :width])
        kept = jax.nn.logsumexp(beam.score, 1) - jax.nn.logsumexp(scores, 1)
        return (state, beam, by_model[:, :width], best), kept

    root = _nothing(code, batch, width)
    root = root._replace(score=root.score.at[:, 0].set(0))
    state = jax.tree.map(lambda x: jnp.repeat(x, width, 0), source.state)
    steps = (jnp.arange(length), byte_costs(llr[:, : code.k]).swapaxes(0, 1))
    (_, beam, _, best), kept = jax.lax.scan(
        extend, (state, root, root.score, _nothing(code, batch, count)), steps
    )
    # What fell off is taken to fare, on the later bytes, as well as what stayed.
    fell_off = jnp.log(jnp.maximum(jnp.expm1(-kept.sum(0)), 1e-4))
    return best, jax.nn.logsumexp(beam.score, 1) + fell_off
