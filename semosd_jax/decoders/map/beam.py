"""A beam search whose prefixes are completed by OSD."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from semosd_jax.bits import byte_costs, multiply_mod2, pack_words, to_bits, unpack_words
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import CERTAIN
from semosd_jax.decoders.map import proposals
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.proposals import TAIL_BITS, Candidates, Prepared, Stems
from semosd_jax.decoders.search.basis import Basis
from semosd_jax.decoders.search.patterns import subsets
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram
from semosd_jax.runtime.indexing import pick, top_k
from semosd_jax.text.blocks import NO_BYTE


class BeamSize(NamedTuple):
    """The sizes of a beam stage.

    Attributes:
      below: The log odds below which a block enters the stage.
      width: How many prefixes the beam keeps.
      prefixes: How many prefixes OSD completes at each byte.
      paired: A completion may flip two of so many least reliable bits.
      bases: How many other bases get a list, from `proposals.perturbed_lists`.
      scored: How many messages the model scores whole.
      skipped: So many first bytes get no completions, since theirs find least.
    """

    below: float
    width: int
    prefixes: int
    paired: int
    bases: int
    scored: int
    skipped: int = 2


def _completions(k: int, paired: int) -> Int[np.ndarray, "tails 2"]:
    """The flips with which OSD completes a prefix: none, one or two of the least reliable bits."""
    singles = subsets(range(min(k - 8, TAIL_BITS)), range(2), 2, k)
    return np.vstack([singles, subsets(range(min(k - 8, paired)), [2], 2, k)])


def _first_completed(code: Code, skipped: int) -> int:
    """The first byte whose prefixes are completed. A short message skips none."""
    return skipped if code.message_bytes >= 8 else 0


def beam_patterns(code: Code, beam: BeamSize) -> int:
    """How many patterns `beam_list` evaluates, at most what int32 counters hold."""
    tails = _completions(code.k, beam.paired)
    free = range(0, code.k - 8 * _first_completed(code, beam.skipped), 8)
    each = (proposals.completed_patterns(tails, code.k, beam.prefixes, bits) for bits in free)
    return min(sum(each), 2**29)


def _prefix_stems(basis: Basis, prefixes: Int[Array, "batch rows bytes"], cost: Array) -> Stems:
    """Prefixes, padded with zeros, as flips of a basis that has their bits fixed at 0."""
    k = basis.moves.idle
    place = basis.position[:, None, :k] == jnp.arange(k)[None, :, None]
    flipped = multiply_mod2(to_bits(prefixes), place).astype(bool)
    changed = pack_words(multiply_mod2(flipped, unpack_words(basis.moves.flips[:, :k])))
    return Stems(flipped, changed, cost)


def beam_list(
    code: Code, model: LanguageModel, trigram: Trigram, block: Prepared, sizes: BeamSize, count: int
) -> tuple[Candidates, Float[Array, " batch"], Candidates]:
    """A beam search on the model and the message bits, with parity brought in at every byte.

    A beam alone loses a rare word long before parity can vouch for it. So at each byte the best
    `prefixes` extensions, many more than the beam keeps, are completed by OSD. Fixed bytes leave
    a code of lower rate, in which one or two flips are close to maximum likelihood.

    Returns:
      The best `count` messages, scored by the model up to where their prefix ended and by the
      trigram after; an estimate of the model's log mass (see `bit_marginals`) that fell off; and
      the prefixes kept at every byte, padded with `NO_BYTE`, with their log shares of that byte's.
    """
    llr, source, width, prefixes = block.llr, block.source, sizes.width, sizes.prefixes
    batch, length = len(llr), code.message_bytes
    place, tails = jnp.arange(length)[None, None], _completions(code.k, sizes.paired)

    first, completed = _first_completed(code, sizes.skipped), max(prefixes // 2, count)
    is_held = np.arange(code.n) // 8 <= np.arange(first, length)[:, None, None]
    held = jnp.where(is_held, CERTAIN, block.marginals[None])
    bases = proposals.find_bases(code, held)

    def add_completed(
        best: Candidates, index: Array, prefix: Candidates, by_model: Array
    ) -> Candidates:
        basis, own = jax.tree.map(lambda x: x[index - first], (bases, held))
        stems = _prefix_stems(basis, prefix.message, -prefix.score)
        free = code.k - 8 * (index + 1)
        message, row = proposals.complete(basis, own, stems, tails, completed, free=free)
        by_trigram = sources.trigram_log_probs(trigram, source, message)
        rest = jnp.where(place > index, by_trigram, 0).sum(2)
        estimate = sources.mix(
            source, pick(by_model, row) + rest, by_trigram.sum(2), -code.k * np.log(2)
        )
        found = Candidates(message, estimate - proposals.channel_distance(code, llr, message))
        return best.join(found.top(count)).distinct(count)

    def extend(carry: tuple[Any, ...], step: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, beam, by_model, best), (index, cost) = carry, step
        log_probs = sources.next_log_probs(model, state).reshape(batch, width, 256)
        scores = (beam.score[:, :, None] + log_probs - cost[:, None]).reshape(batch, -1)
        score, chosen = top_k(scores, prefixes)
        parent, byte = chosen // 256, chosen % 256
        by_model = pick(by_model, parent) + pick(log_probs.reshape(batch, -1), chosen)
        by_model = jnp.where(score > -jnp.inf, by_model, -jnp.inf)
        prefix = jnp.where(place == index, byte[:, :, None], pick(beam.message, parent))
        own = best, index, Candidates(prefix, score), by_model
        best = jax.lax.cond(index >= first, add_completed, lambda best, *_: best, *own)

        rows = (jnp.arange(batch)[:, None] * width + parent[:, :width]).reshape(-1)
        fed = model, state, rows, byte[:, :width].reshape(-1)
        state = jax.lax.cond(index < length - 1, lambda: sources.fork(*fed), lambda: state)
        beam = Candidates(prefix[:, :width], score[:, :width])
        total = jax.nn.logsumexp(scores, 1)
        padded = jnp.where(place > index, NO_BYTE, beam.message)
        trail = Candidates(padded, beam.score - total[:, None])
        kept = jax.nn.logsumexp(beam.score, 1) - total
        return (state, beam, by_model[:, :width], best), (kept, trail)

    root = Candidates.empty(code, batch, width)
    root = root._replace(score=root.score.at[:, 0].set(0))
    state = jax.tree.map(lambda x: jnp.repeat(x, width, 0), source.state)
    steps = jnp.arange(length), byte_costs(llr[:, : code.k]).swapaxes(0, 1)
    (_, beam, _, best), (kept, trail) = jax.lax.scan(
        extend, (state, root, root.score, Candidates.empty(code, batch, count)), steps
    )
    # What fell off is taken to fare, on the later bytes, as well as what stayed.
    fell_off = jnp.log(jnp.maximum(jnp.expm1(-kept.sum(0)), 1e-4))
    trail = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(batch, -1, *x.shape[3:]), trail)
    return best, jax.nn.logsumexp(beam.score, 1) + fell_off, trail
