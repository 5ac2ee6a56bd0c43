"""The last stage of the search, in which a pretrained model is asked about a block in doubt.

The source's model becomes an equal mixture of the small model and the large one, so a message costs
at most 1 bit more than under the better of the two. Each round runs a beam under all that the large
model has said so far. That model then reads the best messages and the beam's likeliest prefixes, in
one call. This scores the messages, and gives the next beam every token that may follow a prefix.

The constants were chosen on the validation text of SNLI, Wikipedia and SMS, with RS(16,8) at -1 dB.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from semosd_jax.decoders.map import proposals
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.backoff import Backoff
from semosd_jax.decoders.map.beam import BeamSize, beam_list, beam_patterns
from semosd_jax.decoders.map.cascade import Cascade, Context, Progress, Searched
from semosd_jax.decoders.map.proposals import Candidates, Prepared
from semosd_jax.decoders.search.batching import take_rows
from semosd_jax.priors.pretrained.model import Pretrained
from semosd_jax.priors.pretrained.tree import WIDTH, Tree

WEIGHT = 0.5  # Of the large model. From 0.3 to 0.95 the errors hardly differ.
ASKED_BELOW = 4.0  # Log odds. Of 284 errors, 13 were above. At 6, twice as many blocks are asked.
_SETTLED_ABOVE = 5.0
_BEAM = BeamSize(ASKED_BELOW, 256, 4096, 40, 0, 64)
_MESSAGES, _PREFIXES = 24, 96  # How many of each a round offers to the large model.
_AS_STAGE = 3  # The stage of the cascade whose calibration it shares.


class _Round(NamedTuple):
    """The large model's outputs so far, and one block's search under them."""

    tree: Tree
    progress: Progress


def is_in_doubt(cascade: Cascade, found: Searched) -> Bool[Array, " batch"]:
    """Which blocks the large model is asked about. It has nothing to say behind random data."""
    is_text = found.block.source.log_weight[:, sources.UNIFORM] < math.log(0.5)
    return (cascade.log_odds(found) < ASKED_BELOW) & is_text & cascade.beams_pay


def may_ask(lm: Any, confidence: float) -> bool:
    """Whether `where_in_doubt` could change a block of this confidence. The host can skip it."""
    return isinstance(lm, Pretrained) and confidence < special.expit(ASKED_BELOW + 0.01)


def batch_size(lm: Any, usual: int) -> int:
    """A decoder's batch. With a large model it is smaller, as a hard block takes up to a second."""
    return usual // 4 if isinstance(lm, Pretrained) else usual


def where_in_doubt(
    cascade: Cascade,
    large: Any,
    found: Searched,
    context: Context,
    text: Int[Array, "batch context"],
) -> Searched:
    """Takes the blocks in doubt on from `found`, one at a time, if `large` is `Pretrained`.

    `text` is the bytes of the context.
    """
    if not isinstance(large, Pretrained):
        return found
    asked = is_in_doubt(cascade, found)
    rows = jnp.flatnonzero(asked, size=len(asked))

    def one_block(index: Array, progress: Progress) -> Progress:
        (before, block), own, data = take_rows((found, context, text), rows[index, None])
        block = block._replace(source=cascade.source(cascade.model, own))
        after = _search(cascade, large, before, block, data[0])
        return jax.tree.map(lambda x, y: x.at[rows[index]].set(y[0]), progress, after)

    return Searched(jax.lax.fori_loop(0, asked.sum(), one_block, found.progress), found.block)


def with_unread(
    cascade: Cascade, small: Searched, best: Candidates, scored: Candidates
) -> Candidates:
    """A longer list on the scale of `best`, with which it starts, as `scored` by the small model.

    `small` is the search before `where_in_doubt`. The large model has not read the other messages,
    so they get only the small one's part of the mixture.
    """
    others = scored.score[:, best.score.shape[1] :] + math.log(1 - WEIGHT)
    asked, score = is_in_doubt(cascade, small), jnp.hstack([best.score, others])
    return scored._replace(score=jnp.where(asked[:, None], score, scored.score))


def log_probability(
    cascade: Cascade,
    large: Pretrained,
    message: Int[Array, "batch bytes"],
    context: Int[Array, "batch context"],
) -> Float[Array, " batch"]:
    """log P(message | context) under the source with the large model in it."""

    def one_block(own: tuple[Array, Array]) -> Array:
        messages, text = own[0][None, None], own[1]
        paths = _paths(large, text, messages[0])
        tree = jax.lax.while_loop(
            lambda tree: tree.lacks(paths).any(),
            lambda tree: tree.grow(large.transformer, large.vocabulary, paths),
            _empty(large, paths.shape[1], -(-paths.shape[1] // WIDTH)),
        )
        source = cascade.source(cascade.model, text[None])
        return _mixed(cascade, large, tree, source, text, messages)[0, 0]

    return jax.lax.map(one_block, (message, context))


def _empty(large: Pretrained, length: int, room: int) -> Tree:
    return Tree.empty(large.transformer, large.vocabulary, length, room)


def _paths(large: Pretrained, text: Int[Array, " context"], messages: Array) -> Array:
    """The tokens of the context followed by each message or prefix."""
    return large.vocabulary.tokenise(jnp.hstack([jnp.tile(text, (len(messages), 1)), messages]))


def _mixed(
    cascade: Cascade,
    large: Pretrained,
    tree: Tree,
    source: sources.Mixture,
    text: Int[Array, " context"],
    messages: Int[Array, "1 count bytes"],
) -> Float[Array, "1 count"]:
    """log P(message | context). A message that the tree lacks has only the small model's part."""
    by_large = tree.log_probs(large.vocabulary, tree.behind(large.vocabulary, text), messages[0])
    by_small = sources.model_log_probs(cascade.model, source.state, messages)
    by_model = jnp.logaddexp(by_large[None] + math.log(WEIGHT), by_small + math.log(1 - WEIGHT))
    by_trigram = sources.trigram_log_probs(cascade.trigram, source, messages).sum(2)
    return sources.mix(source, by_model, by_trigram, messages.shape[2] * sources.LOG_UNIFORM)


def _search(
    cascade: Cascade,
    large: Pretrained,
    before: Progress,
    block: Prepared,
    text: Int[Array, " context"],
) -> Progress:
    """Rounds for one block, until it is settled or the tree is full."""
    code, trigram, source, llr = cascade.code, cascade.trigram, block.source, block.llr
    kept, room = before.best.score.shape[1], 4 + code.message_bytes // 16
    # A message that was found under the other reading of the LLRs keeps what that gained it.
    here = proposals.scored(code, cascade.model, trigram, source, llr, before.best.message)
    gain = jnp.where(before.stage[:, None] > 0, jnp.maximum(before.best.score - here.score, 0), 0)

    def one_round(state: _Round) -> _Round:
        tree, progress = state
        model = Backoff(tree, large.vocabulary, cascade.model)
        start = model.begin(tree.behind(large.vocabulary, text), source.state, WEIGHT)
        own = block._replace(source=source._replace(state=start))
        listed, fell_off, trail = beam_list(code, model, trigram, own, _BEAM, _BEAM.scored)
        listed = proposals.scored(code, model, trigram, own.source, llr, listed.message)
        message, score = progress.best.join(listed).distinct(max(_MESSAGES, kept))

        # A message 10 nats behind the best is as much worth reading as a prefix with a share of 5%.
        wanted = Candidates(message, 2 + (score - score[:, :1]) / 2).join(trail.top(_PREFIXES))
        paths = _paths(large, text, wanted.top(wanted.score.shape[1]).message[0])
        tree = tree.grow(large.transformer, large.vocabulary, paths)

        is_old = (message[:, :, None] == before.best.message[:, None]).all(3)
        exact = _mixed(cascade, large, tree, source, text, message)
        exact += jnp.where(is_old, gain[:, None], 0).max(2)
        exact -= proposals.channel_distance(code, llr, message)
        best = Candidates(message, jnp.where(score == -jnp.inf, score, exact)).top(kept)
        patterns = progress.patterns + min(beam_patterns(code, _BEAM), 2**30 // room)
        stage = jnp.full_like(before.stage, _AS_STAGE)
        new = Progress(best, *cascade.untried(block, fell_off), stage, patterns, progress.goes_on)
        is_open = cascade.log_odds(Searched(new, block)) < _SETTLED_ABOVE
        return _Round(tree, new._replace(goes_on=is_open & (tree.calls < room)))

    tree = _empty(large, len(text) + code.message_bytes, room)
    start = _Round(tree, before._replace(goes_on=np.ones(1, bool)))
    return jax.lax.while_loop(lambda state: state.progress.goes_on[0], one_round, start).progress
