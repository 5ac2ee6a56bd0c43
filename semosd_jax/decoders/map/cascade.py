"""The search of the MAP decoders: ever longer lists of messages, each message scored exactly.

A block leaves when its best message outweighs all that has not been tried. That mass is known
without trying it: a wrong message's parity is as good as random, so only its message bits count. On
a weak code that fails for the nearest codewords, so many more of those are listed and scored.

Stage 0 uses the trigram alone, stage 1 scores a list by the model, and the others are beams. Their
sizes and thresholds trade time against errors, and were tuned by hand on SNLI's validation split
with RS(16,8). Those for weak codes were chosen by hand.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from semosd_jax.bits import to_bits, to_bytes
from semosd_jax.codes import weakness
from semosd_jax.codes.linear import Code
from semosd_jax.codes.unsent import completed
from semosd_jax.decoders import base
from semosd_jax.decoders.lists import LARGEST_LLR
from semosd_jax.decoders.map import confidence, feedback, proposals
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.beam import BeamSize, beam_list, beam_patterns
from semosd_jax.decoders.map.proposals import FIRST_LIST, SECOND_LIST, Candidates, Prepared
from semosd_jax.decoders.search.basis import find_basis
from semosd_jax.decoders.search.batching import update_where
from semosd_jax.decoders.search.bit_flips import search_bits
from semosd_jax.decoders.search.nearest import nearest
from semosd_jax.decoders.search.patterns import bit_pattern_count
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram

Context = Int[Array, "batch context"] | sources.Mixture  # Bytes, or the mixture that has read them.

_MODEL_BELOW = 7.0  # Log odds under the trigram below which the model is asked.
_PLAIN_BELOW = 12.0  # Log odds against uniform data below which channel-only OSD is asked.
_LIST_SCORED = 5
_WEAK_LISTED, _WEAK_SCORED = 256, 48
_BEAMS = (
    BeamSize(7.0, 16, 128, 20, 0, 5),
    BeamSize(3.5, 128, 1024, 40, 24, 32),
    BeamSize(3.0, 1024, 16384, 40, 256, 256),
)
# The first beam is cut for speed, since the second finds what it misses. Alone and so cut, it
# makes 40% more errors, mostly for the skipped bytes.
_ONLY_BEAM = BeamSize(7.0, 16, 128, 40, 0, 8, skipped=0)
MAX_EFFORT = len(_BEAMS)


class Progress(NamedTuple):
    """Where each block's search stands. Masses are logarithms, on the scale of the scores.

    Attributes:
      best: The best messages, in order.
      untried_text: The expected mass of the text that has not been tried.
      untried_uniform: The expected mass of the uniform data that has not been tried.
      stage: The last stage that the block passed.
      patterns: Candidates evaluated.
      goes_on: The block needs the next stage.
    """

    best: Candidates
    untried_text: Float[Array, " batch"]
    untried_uniform: Float[Array, " batch"]
    stage: Int[Array, " batch"]
    patterns: Int[Array, " batch"]
    goes_on: Bool[Array, " batch"]


class Searched(NamedTuple):
    """A search after any of its stages. Only its progress changes after stage 0."""

    progress: Progress
    block: Prepared


@dataclasses.dataclass(frozen=True)
class Cascade:
    """The stages for one code and pair of models. LLRs and codewords have the message first.

    Attributes:
      sent: The code that was sent.
      effort: How many beam stages an unsettled block gets.
      model: Scores the blocks that the trigram leaves unsettled.
      trigram: Gives the bit marginals that the lists are drawn from.
      kept: How many messages to keep.
      beams_pay: False skips the beams, for data that no model predicts.
      calibration: The constants of the confidence.
    """

    sent: Code
    effort: int
    model: LanguageModel
    trigram: Trigram
    kept: int = 4
    beams_pay: Bool[Array, ""] | bool = True
    calibration: confidence.Constants = confidence.Constants()  # noqa: RUF009

    @property
    def code(self) -> Code:
        """The code that is searched, which is always systematic."""
        return completed(self.sent).code

    @property
    def is_weak(self) -> bool:
        """Whether a block has many near codewords, which must all be kept and weighed."""
        return weakness.is_weak(self.sent)

    @property
    def temperature(self) -> float:
        """The confidence's T. A weak code has none, and gets `confidence.hedged` instead."""
        return 1.0 if self.is_weak else self.calibration.temperature

    @property
    def _kept(self) -> int:
        return _WEAK_SCORED if self.is_weak else self.kept

    @property
    def _beams(self) -> dict[int, BeamSize]:
        """The size of each beam, by the number of its stage."""
        return dict(enumerate([_ONLY_BEAM] if self.effort == 1 else _BEAMS[: self.effort], 2))

    def chunk(self, blocks: int) -> int:
        """How many blocks to work on at once: `blocks`, or fewer if they are over 128 bits long."""
        return blocks * 128 // max(self.code.n, 128)

    def widened(self, llr: Float[Array, "batch n"]) -> Float[Array, "batch wide"]:
        """The sent code's LLRs as those of `code`: clipped, and 0 for any bit that is not sent."""
        return completed(self.sent).with_erasures(jnp.clip(llr, -LARGEST_LLR, LARGEST_LLR))

    def as_sent(self, llr: Float[Array, "batch wide"]) -> Float[Array, "batch n"]:
        """LLRs of `code`, without those of the bits that are not sent."""
        return completed(self.sent).as_sent(llr)

    def encode(self, message: UInt8[Array, "*batch k"]) -> UInt8[Array, "*batch n"]:
        """The sent code's words for messages of k bits."""
        return self.sent.append_parity(self.sent.information_of(message))

    def scored(self, messages: Array, llr: Float[Array, "batch n"], context: Context) -> Candidates:
        """Any messages `[batch, count, bytes]`, with their exact scores."""
        source, models = self.source(self.model, context), (self.model, self.trigram)
        return proposals.scored(self.code, *models, source, self.widened(llr), messages)

    def first_stage(self, llr: Float[Array, "batch n"], context: Context) -> Searched:
        """Stage 0: an order-2 list on the trigram's marginals, judged without the model."""
        llr, source = self.widened(llr), self.source(None, context)
        marginals, trigram_mass = sources.bit_marginals(self.trigram, source, llr, self.code.k)
        basis = None if self.is_weak else find_basis(self.code, marginals)
        block = Prepared(llr, marginals, trigram_mass, source, basis)
        best, mass, patterns = self._listed_at(0, None, block)
        untried, stage = self.untried(block, mass), jnp.zeros(len(llr), jnp.int32)
        odds = confidence.log_odds(best.score, self._hedged(best, jnp.logaddexp(*untried), block))
        progress = Progress(best, *untried, stage, stage + patterns, odds < _MODEL_BELOW)
        return Searched(progress, block)

    def later_stages(self, found: Searched, context: Context, stages: Sequence[int]) -> Searched:
        """Takes each block on from `found`, through as many of `stages` as it needs."""

        def with_model(progress: Progress, inputs: tuple[Prepared, Context, Array]) -> Progress:
            block, context, row = inputs
            is_real = (row != row[0]).at[0].set(True)  # A chunk's spare slots repeat its first row.
            block = block._replace(source=self.source(self.model, context))
            progress = self._stage(stages[0], progress, block)
            for stage in stages[1:]:
                run, chunk = functools.partial(self._stage, stage), 32 // self._beams[stage].width
                progress = update_where(is_real & progress.goes_on, run, progress, block, chunk)
            return progress

        progress, block = found
        work = None if isinstance(context, sources.Mixture) else (context >= 0).sum(1)
        inputs, chunk = (block, context, jnp.arange(len(block.llr))), self.chunk(16)
        progress = update_where(progress.goes_on, with_model, progress, inputs, chunk, work)
        return Searched(progress, block)

    def missed(self, found: Searched) -> Float[Array, " batch"]:
        """The log mass of all messages but the best few, if the search ends here."""
        progress, shares = found.progress, self.calibration
        text, uniform = (
            jnp.log(jnp.asarray(own, jnp.float32))[progress.stage]
            for own in (shares.missed_text, shares.missed_uniform)
        )
        own = found.block.llr, self.code.k, found.block.source, shares.poor_channel
        text = jnp.logaddexp(text, confidence.missed_on_poor_channel(*own))
        missed = jnp.logaddexp(text + progress.untried_text, uniform + progress.untried_uniform)
        return self._hedged(progress.best, missed, found.block)

    def log_odds(self, found: Searched, other: Array | float = -np.inf) -> Float[Array, " batch"]:
        """The log odds that the best message is right. `other` is any further log mass."""
        score = confidence.tempered(found.progress.best.score, self.temperature)
        return confidence.log_odds(score, jnp.logaddexp(self.missed(found), other))

    def decision(
        self, found: Searched, other: Array | float = -np.inf
    ) -> tuple[Array, base.Diagnostics]:
        """The best codewords and their diagnostics, as `Decoder.decode_batch` returns them."""
        progress, chance = found.progress, jax.nn.sigmoid(self.log_odds(found, other))
        patterns = jnp.where(jnp.isnan(chance), base.BROKEN_MODEL, progress.patterns)
        word = self.encode(to_bits(progress.best.message[:, 0]))
        told = {"patterns": patterns, "used_model": progress.stage > 0, "confidence": chance}
        return word, base.diagnose(len(word), **told)

    def _hedged(self, best: Candidates, missed: Array, block: Prepared) -> Float[Array, " batch"]:
        if not self.is_weak:
            return missed
        distance = proposals.channel_distance(self.code, block.llr, best.message)
        hedges = self.calibration.hedges
        return confidence.hedged(missed, best.score, distance, block.source, hedges)

    def source(self, model: LanguageModel | None, context: Context) -> sources.Mixture:
        """The mixture of sources after a context. With no `model` it has no state."""
        if not isinstance(context, sources.Mixture):
            return sources.read_context(model, self.trigram, context)
        return context._replace(state=None) if model is None else context

    def _scored(self, model: LanguageModel | None, block: Prepared, messages: Array) -> Candidates:
        return proposals.scored(self.code, model, self.trigram, block.source, block.llr, messages)

    def untried(self, block: Prepared, model_mass: Array) -> tuple[Array, Array]:
        """The expected score mass of messages with random parity: of text, and of uniform data."""
        weight, k = block.source.log_weight, self.code.k
        text = jnp.logaddexp(
            weight[:, sources.MODEL] + model_mass, weight[:, sources.TRIGRAM] + block.trigram_mass
        )
        uniform = weight[:, sources.UNIFORM] - base.log_evidence(block.llr)
        text += feedback.UNTRIED_NATS * completed(self.sent).is_unsent.mean()
        return text - base.log_evidence(block.llr[:, k:]), uniform

    def _listed(self, block: Prepared, size: proposals.ListSize) -> Candidates:
        """OSD's list on the marginals, scored by the trigram."""
        if block.basis is not None:
            return self._scored(None, block, proposals.osd_list(block.basis, block.marginals, size))
        words = nearest(self.code, block.marginals, self._weak_order(size), _WEAK_LISTED).word
        return self._scored(None, block, to_bytes(words[..., : self.code.k]).astype(jnp.int32))

    def _weak_order(self, size: proposals.ListSize) -> int:
        return size.order if self.code.k <= 128 else size.order - 1

    def _patterns(self, size: proposals.ListSize) -> int:
        """How many patterns `_listed` scores."""
        if self.is_weak:
            return bit_pattern_count(self.code.k, self._weak_order(size))
        return proposals.list_patterns(self.code, size)

    def _listed_at(
        self, stage: int, before: Progress | None, block: Prepared
    ) -> tuple[Candidates, Array, Any]:
        """The best messages after a stage, the mass that `untried` takes, and its patterns."""
        if before is None:
            return self._first_list(block)
        beam = self._beams.get(stage)
        return (
            self._after_beam(beam, before.best, block) if beam else self._model_list(before, block)
        )

    def _first_list(self, block: Prepared) -> tuple[Candidates, Array, int]:
        """Stage 0's list. If message bits are not sent, it is drawn again around its best."""
        listed, whole = functools.partial(self._listed, size=FIRST_LIST), completed(self.sent)
        patterns = self._patterns(FIRST_LIST)
        if self.sent.is_systematic:
            return listed(block).distinct(self._kept), block.trigram_mass, patterns
        best = feedback.iterated(whole, self.trigram, block, listed, self._kept)
        near = self._scored(None, block, feedback.one_byte_away(best.message[:, 0]))
        patterns = feedback.ROUNDS * patterns + near.score.shape[1]
        return best.join(near).distinct(self._kept), block.trigram_mass, patterns

    def _stage(self, stage: int, before: Progress, block: Prepared) -> Progress:
        """The progress after one of the stages that ask the model."""
        best, model_mass, patterns = self._listed_at(stage, before, block)
        text, uniform = self.untried(block, model_mass)
        # A beam looks for text, so the mass of uniform data is no reason to run it.
        below = self._beams[stage + 1].below if stage + 1 in self._beams else -np.inf
        goes_on = (self._lead(best, text) < below) & self.beams_pay
        passed = jnp.full_like(before.stage, stage)
        return Progress(best, text, uniform, passed, before.patterns + patterns, goes_on)

    def _lead(self, best: Candidates, untried: Array) -> Float[Array, " batch"]:
        """The log odds that decide whether a further beam runs.

        Without a copy of the text, a close second is a sign that both are neighbours of a third.
        """
        if self.sent.is_systematic:
            return best.score[:, 0] - untried
        return confidence.log_odds(best.score, untried)

    def _model_list(self, before: Progress, block: Prepared) -> tuple[Candidates, Array, Array]:
        """Stage 1: an order-3 list and plain OSD's answer, scored by the model."""
        count = _WEAK_SCORED if self.is_weak else max(_LIST_SCORED, self.kept // 2)
        own, whole = block, completed(self.sent)
        if not self.sent.is_systematic:
            own = feedback.fed_back(whole, self.trigram, block, before.best)
        listed = self._listed(own, SECOND_LIST).join(before.best).distinct(count)

        def plain_osd(_: object, llr: Array) -> tuple[Array, Array]:
            found = search_bits(self.code, llr, 3 if self.code.k <= 256 else 2, "exact")
            return to_bytes(found.word[:, : self.code.k]).astype(jnp.int32), found.scored

        # Its answer takes the last place, unless uniform data is ruled out.
        wanted = listed.score[:, 0] - before.untried_uniform < _PLAIN_BELOW
        last = listed.message[:, -1], jnp.zeros_like(before.patterns)
        message, patterns = update_where(wanted, plain_osd, last, block.llr, 4)
        found = self._scored(self.model, block, listed.message.at[:, -1].set(message))
        patterns += self._patterns(SECOND_LIST)
        return found.distinct(self._kept), block.trigram_mass, patterns

    def beam(
        self, model: LanguageModel, block: Prepared, size: BeamSize, count: int
    ) -> tuple[Candidates, Array, Candidates, int]:
        """What `beam_list` returns under this model, and how many patterns it scored."""
        found = beam_list(self.code, model, self.trigram, block, size, count)
        return *found, beam_patterns(self.code, size)

    def _after_beam(
        self, beam: BeamSize, best: Candidates, block: Prepared
    ) -> tuple[Candidates, Array, int]:
        """The best messages after a beam, the model's mass that fell off it, and its patterns."""
        code, count = self.code, max(beam.scored, self.kept // 2)
        listed, fell_off, _, patterns = self.beam(self.model, block, beam, count)
        if beam.bases:
            more = proposals.perturbed_lists(code, self.trigram, block, beam.bases, count)
            listed = listed.join(more)
        best = best.join(self._scored(self.model, block, listed.message)).distinct(self._kept)
        return best, fell_off, patterns + beam.bases * proposals.list_patterns(code)
