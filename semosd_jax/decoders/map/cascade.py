"""The search of the MAP decoders.

No search can try every message, so a cascade proposes some and scores each exactly. A block
leaves when its best message outweighs all that has not been tried. That mass is known without
trying it: a wrong message's parity is as good as random, so only its message bits count. On a
weak code that fails for the nearest rivals, so many more of those are listed and scored.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from semosd_jax.bits import to_bytes
from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base
from semosd_jax.decoders.lists import LARGEST_LLR
from semosd_jax.decoders.map import proposals, view
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.beam import beam_list, beam_patterns
from semosd_jax.decoders.map.proposals import FIRST_LIST, SECOND_LIST, Candidates
from semosd_jax.decoders.search.basis import find_basis
from semosd_jax.decoders.search.batching import in_chunks, update_where
from semosd_jax.decoders.search.bit_flips import search_bits
from semosd_jax.decoders.search.nearest import nearest
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram


class _Beam(NamedTuple):
    """A beam stage: the log odds below which a block enters it, and its sizes."""

    below: float
    width: int
    prefixes: int
    paired: int
    bases: int
    scored: int
    skipped: int = 2


Result = TypeVar("Result")
Reader = Callable[[LanguageModel | None, Trigram, Any], sources.Source]

_MODEL_BELOW = 7.0  # Log odds under the trigram below which the model is asked.

_LIST_SCORED = 5
_PLAIN_BELOW = 12.0  # Log odds against uniform data below which channel-only OSD is asked.
_BEAMS = (
    _Beam(7.0, 16, 128, 20, 0, 5),
    _Beam(3.5, 128, 1024, 40, 24, 32),
    _Beam(3.0, 1024, 16384, 40, 256, 256),
)
# The first beam is cut for speed, since the second finds what it misses. Alone and so
# cut, it makes 40% more errors on SNLI's validation split, mostly for the skipped bytes.
_ONLY_BEAM = _Beam(7.0, 16, 128, 40, 0, 8, skipped=0)
MAX_EFFORT = len(_BEAMS)
# After each stage, the share of the untried mass that the stage tends to miss. Set on SNLI's
# validation split, mainly from blocks with even odds or better: hopeless ones fit any value.
_MISSED = (0.15, 0.4, 0.1, 0.01, 0.005)
# The same for uniform data, which no beam looks for.
_MISSED_UNIFORM = (0.15, 0.4, 0.4, 0.4, 0.4)
# On new text a model is too sure of its choice, so a rival's gap counts for this much. Set on the
# same split. A weak code has `_HEDGES` instead.
_TRUSTED_LEAD = 0.7
_WEAK_LISTED, _WEAK_SCORED = 256, 48
# A near rival differs in a byte or two, where a model is too sure of text that it does not know. So
# on a weak code a share of the doubt under a prior half as sharp is added. It rises between these
# values as the context's surprise passes that of familiar text.
_HEDGES = (0.03, 0.25)
_FAMILIAR_NATS = 2.8


class _Progress(NamedTuple):
    """Where a block stands. Masses are logarithms, on the scale of the scores."""

    best: Candidates
    untried_text: Float[Array, " batch"]
    untried_uniform: Float[Array, " batch"]
    stage: Int[Array, " batch"]
    patterns: Int[Array, " batch"]


class _Block(NamedTuple):
    llr: Float[Array, "batch n"]
    steered: Float[Array, "batch n"]
    trigram_mass: Float[Array, " batch"]
    source: sources.Source


class Paused(NamedTuple):
    """A search between two stages, and whether each block needs the next."""

    progress: _Progress
    block: _Block
    goes_on: Bool[Array, " batch"]


class Searched(NamedTuple):
    """The end of a search.

    Attributes:
      best: The best message and its rivals, in order.
      missed: The log mass of all other messages, on the scale of their scores.
      steered: The LLRs that the lists were drawn from.
      patterns: Candidates evaluated.
      used_model: The block went past the trigram.
    """

    best: Candidates
    missed: Float[Array, " batch"]
    steered: Float[Array, "batch n"]
    patterns: Int[Array, " batch"]
    used_model: Bool[Array, " batch"]


@dataclasses.dataclass(frozen=True)
class Cascade:
    """The stages for one code and pair of models.

    Attributes:
      sent: The code.
      effort: How many beam stages an unsettled block gets.
      model: Scores the blocks that the trigram leaves unsettled.
      trigram: Steers the lists.
      rivals: How many messages to keep, the best included.
      beams_pay: False skips the beams, for data that no model predicts.
    """

    sent: Code
    effort: int
    model: LanguageModel
    trigram: Trigram
    rivals: int = 4
    beams_pay: Bool[Array, ""] | bool = True

    @property
    def code(self) -> Code:
        """The code that is searched, which is always systematic."""
        return view.with_message(self.sent)

    @property
    def _kept(self) -> int:
        return _WEAK_SCORED if view.is_weak(self.sent) else self.rivals

    @property
    def _beams(self) -> tuple[_Beam, ...]:
        return (_ONLY_BEAM,) if self.effort == 1 else _BEAMS[: self.effort]

    def checked(self, llr: Float[Array, "batch n"]) -> Float[Array, "batch wide"]:
        """The sent code's LLRs as the stages take them."""
        return view.widen(self.sent, jnp.clip(llr, -LARGEST_LLR, LARGEST_LLR))

    def search(
        self, llr: Float[Array, "batch n"], context: Any, read: Reader = sources.read_context
    ) -> Searched:
        """Searches each block. `read` makes the source from some rows of `context`."""

        def first(llr: Array, context: Any) -> Paused:
            return self.advance(0, None, llr, context, read)

        def later(progress: _Progress, inputs: tuple[_Block, Any, Array]) -> _Progress:
            block, context, row = inputs
            is_real = (row != row[0]).at[0].set(True)  # A chunk's spare slots repeat its first row.
            block = block._replace(source=read(self.model, self.trigram, context))
            progress = self._model_stage(progress, block)
            for beam in self._beams:
                stage, wanted = (
                    functools.partial(self._beam_stage, beam),
                    self._needs(beam, progress),
                )
                progress = update_where(is_real & wanted, stage, progress, block, 32 // beam.width)
            return progress

        progress, block, unsettled = in_chunks(first, llr, context, chunk=self._chunk(64))
        work = (context >= 0).sum(1) if read is sources.read_context else None
        inputs = block, context, jnp.arange(len(llr))
        return self.result(
            update_where(unsettled, later, progress, inputs, self._chunk(16), work), block
        )

    def advance(
        self,
        stage: int,
        paused: Paused | None,
        llr: Float[Array, "batch n"],
        context: Any,
        read: Reader = sources.read_context,
    ) -> Paused:
        """One stage of `search` for every block, so that a caller compiles only those it meets."""
        if paused is None:
            source = read(None, self.trigram, context)
            progress, block = self._trigram_stage(self.checked(llr), source)
            untried = jnp.logaddexp(progress.untried_text, progress.untried_uniform)
            odds = _odds(progress.best, self._hedged(progress.best, untried, block))
            return Paused(progress, block, odds < _MODEL_BELOW)
        progress = paused.progress
        block = paused.block._replace(source=read(self.model, self.trigram, context))
        if stage == 1:
            progress = self._model_stage(progress, block)
        else:
            progress = self._beam_stage(self._beams[stage - 2], progress, block)
        if stage > self.effort:
            return Paused(progress, paused.block, jnp.zeros_like(paused.goes_on))
        return Paused(progress, paused.block, self._needs(self._beams[stage - 1], progress))

    def result(self, progress: _Progress, block: _Block) -> Searched:
        """Of a search that ends here."""
        text, uniform = (
            jnp.log(jnp.asarray(shares, jnp.float32))[progress.stage]
            for shares in (_MISSED, _MISSED_UNIFORM)
        )
        missed = jnp.logaddexp(text + progress.untried_text, uniform + progress.untried_uniform)
        missed = self._hedged(progress.best, missed, block)
        return Searched(progress.best, missed, block.steered, progress.patterns, progress.stage > 0)

    def confidence(self, found: Searched) -> Float[Array, " batch"]:
        """The best message's share of all the mass."""
        lead = 1.0 if view.is_weak(self.sent) else _TRUSTED_LEAD
        best = found.best.score[:, :1]
        tempered = found.best._replace(score=best + lead * (found.best.score - best))
        return jax.nn.sigmoid(_odds(tempered, found.missed))

    def _hedged(self, best: Candidates, untried: Array, block: _Block) -> Float[Array, " batch"]:
        if not view.is_weak(self.sent):
            return untried
        blunt = (best.score - proposals.channel_distance(self.code, block.llr, best.message)) / 2
        log_doubt = jax.nn.logsumexp(blunt[:, 1:], 1) - jax.nn.logsumexp(blunt, 1)
        is_text = 1 - jnp.exp(block.source.log_weight[:, sources.UNIFORM])
        strange = is_text * jax.nn.sigmoid(4 * (block.source.surprise - _FAMILIAR_NATS))
        share = _HEDGES[0] + strange * (_HEDGES[1] - _HEDGES[0])
        return jnp.logaddexp(untried, best.score[:, 0] + jnp.log(share) + log_doubt)

    def _chunk(self, blocks: int) -> int:
        return blocks * 128 // max(self.code.n, 128)

    def _scored(self, model: Any, block: _Block, messages: Array) -> Candidates:
        return proposals.scored(self.code, model, self.trigram, block.source, block.llr, messages)

    def _untried(self, block: _Block, model_mass: Array) -> tuple[Array, Array]:
        """The expected score mass of messages with random parity: of text, and of uniform data."""
        weight, k = block.source.log_weight, self.code.k
        text = jnp.logaddexp(
            weight[:, sources.MODEL] + model_mass, weight[:, sources.TRIGRAM] + block.trigram_mass
        )
        uniform = weight[:, sources.UNIFORM] - base.log_evidence(block.llr)
        return text - base.log_evidence(block.llr[:, k:]), uniform

    def _listed(self, block: _Block, size: proposals.ListSize) -> Candidates:
        """OSD's list on the steered LLRs, scored by the trigram."""
        if not view.is_weak(self.sent):
            basis = find_basis(self.code, block.steered)
            return self._scored(None, block, proposals.osd_list(basis, block.steered, size))
        order = size.order if self.code.k <= 128 else size.order - 1
        words = nearest(self.code, block.steered, order, _WEAK_LISTED).word
        return self._scored(None, block, to_bytes(words[..., : self.code.k]).astype(jnp.int32))

    def _trigram_stage(self, llr: Array, source: sources.Source) -> tuple[_Progress, _Block]:
        """An order-2 list on the trigram's marginals, judged without the model."""
        block = _Block(llr, *sources.steer(self.trigram, source, llr, self.code.k), source)
        found = self._listed(block, FIRST_LIST)
        zero = jnp.zeros(len(llr), jnp.int32)
        patterns = zero + proposals.list_patterns(self.code, FIRST_LIST)
        untried = self._untried(block, block.trigram_mass)
        return _Progress(found.distinct(self._kept), *untried, zero, patterns), block

    def _model_stage(self, progress: _Progress, block: _Block) -> _Progress:
        """An order-3 list and plain OSD's answer, scored by the model."""
        scored = _WEAK_SCORED if view.is_weak(self.sent) else max(_LIST_SCORED, self.rivals // 2)
        listed = self._listed(block, SECOND_LIST).join(progress.best).distinct(scored)
        # Channel-only OSD's answer takes the last place, unless uniform data is ruled out.
        message, patterns = update_where(
            listed.score[:, 0] - progress.untried_uniform < _PLAIN_BELOW,
            lambda old, llr: self._plain(old[1], llr),
            (
                listed.message[:, -1],
                progress.patterns + proposals.list_patterns(self.code, SECOND_LIST),
            ),
            block.llr,
            4,
        )
        messages = listed.message.at[:, -1].set(message)
        found = self._scored(self.model, block, messages)
        untried = self._untried(block, block.trigram_mass)
        return _Progress(found.distinct(self._kept), *untried, progress.stage + 1, patterns)

    def _needs(self, beam: _Beam, progress: _Progress) -> Bool[Array, " batch"]:
        """A beam looks for text, so doubt that comes from elsewhere is no reason to run it."""
        return (progress.best.score[:, 0] - progress.untried_text < beam.below) & self.beams_pay

    def _plain(self, patterns: Array, llr: Array) -> tuple[Array, Array]:
        found = search_bits(self.code, llr, 3 if self.code.k <= 256 else 2, "exact")
        return to_bytes(found.word[:, : self.code.k]).astype(jnp.int32), patterns + found.patterns

    def _beam_stage(self, beam: _Beam, progress: _Progress, block: _Block) -> _Progress:
        model, trigram, count = self.model, self.trigram, max(beam.scored, self.rivals // 2)
        listed, fell_off = beam_list(
            self.code,
            model,
            trigram,
            block.source,
            block.llr,
            block.steered,
            width=beam.width,
            prefixes=beam.prefixes,
            paired=beam.paired,
            skipped=beam.skipped,
            count=count,
        )
        if beam.bases:
            inputs = trigram, block.source, block.llr, block.steered
            listed = listed.join(
                proposals.shaken_lists(self.code, *inputs, bases=beam.bases, count=count)
            )
        best = progress.best.join(self._scored(model, block, listed.message)).distinct(self._kept)
        completed = beam_patterns(self.code, beam.prefixes, beam.paired, beam.skipped)
        patterns = progress.patterns + completed + beam.bases * proposals.list_patterns(self.code)
        stage = jnp.full_like(progress.stage, 2 + self._beams.index(beam))
        return _Progress(best, *self._untried(block, fell_off), stage, patterns)


def _odds(best: Candidates, untried: Float[Array, " batch"]) -> Float[Array, " batch"]:
    """The log odds of the best message against its rivals and `untried`."""
    score = best.score
    return score[:, 0] - jnp.logaddexp(jax.nn.logsumexp(score[:, 1:], 1), untried)


def stage_by_stage(run: Callable[[int, Paused | None], tuple[Result, Paused]]) -> Result:
    """What `run` gives at the last stage that one block needs. It branches on the host."""
    stage, (result, paused) = 0, run(0, None)
    while np.asarray(paused.goes_on)[0]:
        stage += 1
        result, paused = run(stage, paused)
    return result
