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
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from semosd_jax.decoders.map import proposals
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.backoff import Backoff
from semosd_jax.decoders.map.beam import BeamSize
from semosd_jax.decoders.map.cascade import Cascade, Context, Progress, Searched
from semosd_jax.decoders.map.proposals import Candidates, Prepared
from semosd_jax.decoders.search.batching import take_rows
from semosd_jax.priors.pretrained.model import Pretrained
from semosd_jax.priors.pretrained.tree import WIDTH, Tree
from semosd_jax.runtime.indexing import pick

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
    # Callers fill the spare slots of a chunk with its first block.
    inputs = jnp.hstack([found.block.llr, text.astype(jnp.float32)])
    repeats = (inputs == inputs[:1]).all(1).at[0].set(False)
    asked = is_in_doubt(cascade, found) & ~repeats
    rows = jnp.flatnonzero(asked, size=len(asked))

    def one_block(index: Array, progress: Progress) -> Progress:
        (before, block), own, data = take_rows((found, context, text), rows[index, None])
        block = block._replace(source=cascade.source(cascade.model, own))
        after = _search(cascade, large, before, block, data[0])
        return jax.tree.map(lambda x, y: x.at[rows[index]].set(y[0]), progress, after)

    progress = jax.lax.fori_loop(0, asked.sum(), one_block, found.progress)
    own = jnp.where(repeats, 0, jnp.arange(len(repeats)))
    return Searched(take_rows(progress, own), found.block)


def with_unread(
    alone: Float[Array, "batch count"],
    mixed: Float[Array, "batch count"],
    is_read: Bool[Array, "batch count"],
) -> Float[Array, "batch count"]:
    """The scores of messages, from those without the large model and those with it, where read.

    Reading nearly always raises a score, so it must not be held against a message that it was not
    read. That one keeps its odds under the small model against that model's best of those read.
    """
    best = jnp.where(is_read, alone, -jnp.inf).argmax(1)
    rise = jnp.where(is_read.any(1), pick(mixed, best) - pick(alone, best), 0)
    return jnp.where(is_read, mixed, alone + rise[:, None])


def lengthened(best: Candidates, alone: Candidates) -> Candidates:
    """`best` followed by more messages. `alone` has them all, scored without the large model."""
    count = best.score.shape[1]
    mixed = alone.score.at[:, :count].set(best.score)
    is_read = (jnp.arange(mixed.shape[1]) < count)[None] & (mixed > -jnp.inf)
    others = with_unread(alone.score, mixed, is_read)[:, count:]
    # If the small model's best is among them, it was read and found worse than all of `best`.
    excess = others.max(1) - jnp.where(is_read, mixed, jnp.inf).min(1)
    return alone._replace(score=mixed.at[:, count:].set(others - jnp.maximum(excess, 0)[:, None]))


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
            lambda tree: ~tree.holds(paths)[0],
            lambda tree: tree.grow(large.transformer, large.vocabulary, paths),
            _empty(large, paths.shape[1], -(-paths.shape[1] // WIDTH)),
        )
        source = cascade.source(cascade.model, text[None])
        return _log_probs(cascade, large, tree, source, text, messages)[1, 0, 0]

    return jax.lax.map(one_block, (message, context))


def _empty(large: Pretrained, length: int, room: int) -> Tree:
    return Tree.empty(large.transformer, large.vocabulary, length, room)


def _paths(large: Pretrained, text: Int[Array, " context"], messages: Array) -> Array:
    """The tokens of the context followed by each message or prefix."""
    return large.vocabulary.tokenise(jnp.hstack([jnp.tile(text, (len(messages), 1)), messages]))


def _log_probs(
    cascade: Cascade,
    large: Pretrained,
    tree: Tree,
    source: sources.Mixture,
    text: Int[Array, " context"],
    messages: Int[Array, "1 count bytes"],
) -> Float[Array, "2 1 count"]:
    """log P(message | context) without the large model, and with it where the tree holds that."""
    by_large = tree.log_probs(large.vocabulary, tree.behind(large.vocabulary, text), messages[0])
    by_small = sources.model_log_probs(cascade.model, source.state, messages)
    mixed = jnp.logaddexp(by_large[None] + math.log(WEIGHT), by_small + math.log(1 - WEIGHT))
    by_trigram = sources.trigram_log_probs(cascade.trigram, source, messages).sum(2)
    by_uniform = messages.shape[2] * sources.LOG_UNIFORM
    return jnp.stack([sources.mix(source, x, by_trigram, by_uniform) for x in (by_small, mixed)])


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
        model: Any = Backoff(tree, large.vocabulary, cascade.model)
        start = model.begin(tree.behind(large.vocabulary, text), source.state, WEIGHT)
        own = block._replace(source=source._replace(state=start))
        listed, fell_off, trail, patterns = cascade.beam(model, own, _BEAM, _BEAM.scored)
        listed = proposals.scored(code, model, trigram, own.source, llr, listed.message)
        message, score = progress.best.join(listed).distinct(max(_MESSAGES, kept))

        # A message 10 nats behind the best is as much worth reading as a prefix with a share of 5%.
        wanted = Candidates(message, 2 + (score - score[:, :1]) / 2).join(trail.top(_PREFIXES))
        paths, order = _paths(large, text, wanted.message[0]), jnp.argsort(-wanted.score[0])
        tree = tree.grow(large.transformer, large.vocabulary, paths[order])

        is_old = (message[:, :, None] == before.best.message[:, None]).all(3)
        channel = jnp.where(is_old, gain[:, None], 0).max(2)
        channel -= proposals.channel_distance(code, llr, message)
        channel = jnp.where(score == -jnp.inf, score, channel)  # These only pad the list.
        alone, mixed = _log_probs(cascade, large, tree, source, text, message) + channel[None]
        is_read = tree.holds(paths[: score.shape[1]])[None] & (score > -jnp.inf)
        best = Candidates(message, with_unread(alone, mixed, is_read)).top(kept)
        total = progress.patterns + min(patterns, 2**30 // room)
        stage = jnp.full_like(before.stage, _AS_STAGE)
        new = Progress(best, *cascade.untried(block, fell_off), stage, total, progress.goes_on)
        is_open = cascade.log_odds(Searched(new, block)) < _SETTLED_ABOVE
        return _Round(tree, new._replace(goes_on=is_open & (tree.calls < room)))

    tree = _empty(large, len(text) + code.message_bytes, room)
    start = _Round(tree, before._replace(goes_on=jnp.ones(1, bool)))
    return jax.lax.while_loop(lambda state: state.progress.goes_on[0], one_round, start).progress
