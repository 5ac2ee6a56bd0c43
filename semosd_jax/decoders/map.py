"""Maximum a posteriori decoding of text: log P(message | context) + log P(y | codeword).

No search can try every message, so a cascade proposes some and scores each exactly. A block
leaves when its best message outweighs all that has not been tried. That mass is known without
trying it: a wrong message's parity is as good as random, so only its message bits count.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, UInt8

from semosd_jax.bits import to_bits, to_bytes
from semosd_jax.codes.linear import Code, check_bits
from semosd_jax.decoders import base, proposals
from semosd_jax.decoders import source as sources
from semosd_jax.decoders.batching import in_chunks, update_where
from semosd_jax.decoders.proposals import Candidates
from semosd_jax.decoders.search import search_bits
from semosd_jax.errors import check_integer
from semosd_jax.priors import protocols, weights
from semosd_jax.priors.trigram import Trigram


class _Beam(NamedTuple):
    """A beam stage: the log odds below which a block enters it, and its sizes."""

    below: float
    width: int
    prefixes: int
    bases: int
    scored: int


_MODEL_BELOW = 7.0  # Log odds under the trigram below which the model is asked.
_LIST_SCORED = 6
_BEAMS = (
    _Beam(7.0, 16, 128, 0, 8),
    _Beam(3.0, 128, 1024, 24, 32),
    _Beam(3.0, 1024, 16384, 256, 256),
)
MAX_EFFORT = len(_BEAMS)
# After each stage, the share of the untried mass that the stage tends to miss. Set on SNLI's
# validation split, mainly from blocks with even odds or better: hopeless ones fit any value.
_MISSED = (0.15, 0.4, 0.1, 0.01, 0.005)
_KEPT = 4  # The best message, and rivals for the confidence.
_LARGEST_LLR = 1e4  # Beyond any source's surprise, yet small enough for float32 sums.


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


@dataclasses.dataclass(frozen=True, eq=False)
class MAP(base.Decoder):
    """The likeliest message given the channel and a causal byte model, with a confidence.

    It needs true LLRs: unlike OSD it is not indifferent to their scale.

    Attributes:
      code: A code whose k is a multiple of 8.
      effort: 0 to 3: how many ever wider beam searches an unsettled block gets.
      lm: Any `LanguageModel`. Default: the bundled one.
      trigram: Steers the search and settles the easy blocks. Default: the one that was trained
        with `lm`, else the bundled one.
    """

    code: Code = base.static()
    effort: int = base.static(2)
    lm: protocols.LanguageModel | None = dataclasses.field(default=None, repr=False)
    trigram: Trigram | None = dataclasses.field(default=None, repr=False)

    reads_context = True
    gives_confidence = True

    def __post_init__(self) -> None:
        self.code.check_whole_bytes()
        check_integer("effort", self.effort, 0, MAX_EFFORT)
        lm = weights.load_causal() if self.lm is None else self.lm
        object.__setattr__(self, "lm", protocols.as_pytree(lm, ("start", "step", "log_probs")))
        if self.trigram is None:
            own = getattr(lm, "trigram", None)
            trigram = own if isinstance(own, Trigram) else weights.load_causal().trigram
            object.__setattr__(self, "trigram", trigram)

    @property
    def _models(self) -> tuple[protocols.LanguageModel, Trigram]:
        assert self.lm is not None and self.trigram is not None
        return self.lm, self.trigram

    def score(
        self, message: ArrayLike, llr: ArrayLike, context: ArrayLike | str | bytes | None = None
    ) -> Float[Array, "*batch"]:
        """What the decoder maximises, for one message of k bits a block, up to a constant.

        A wrong output that scores below the sent message is a search miss, not a MAP error.
        """
        values, before = base.check_inputs(self.code, llr, context)
        bits = check_bits(message, self.code.k, "a message")
        bits = jnp.broadcast_to(bits, (*values.shape[:-1], self.code.k))
        flat = (x.reshape(-1, x.shape[-1]) for x in (bits, values, before))
        return _score_flat(self, *flat).reshape(values.shape[:-1])

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        llr = jnp.clip(llr, -_LARGEST_LLR, _LARGEST_LLR)
        progress, block = in_chunks(self._trigram_stage, llr, context, chunk=self._chunk(64))
        untried = jnp.logaddexp(progress.untried_text, progress.untried_uniform)
        unsettled = _odds(progress, untried) < _MODEL_BELOW
        progress = update_where(
            unsettled, self._model_stages, progress, (block, context), self._chunk(16)
        )
        missed = jnp.log(jnp.asarray(_MISSED, jnp.float32))[progress.stage]
        untried = missed + jnp.logaddexp(progress.untried_text, progress.untried_uniform)
        confidence = jax.nn.sigmoid(_odds(progress, untried))
        word = self.code.append_parity(to_bits(progress.best.message[:, 0]))
        patterns = jnp.where(jnp.isnan(confidence), base.BROKEN_MODEL, progress.patterns)
        return word, base.diagnose(
            len(llr), patterns=patterns, used_model=unsettled, confidence=confidence
        )

    def _chunk(self, blocks: int) -> int:
        return blocks * 128 // max(self.code.n, 128)

    def _scored(self, model: Any, block: _Block, messages: Array) -> Candidates:
        trigram = self._models[1]
        return proposals.scored(self.code, model, trigram, block.source, block.llr, messages)

    def _untried(self, block: _Block, model_mass: Array) -> tuple[Array, Array]:
        """The expected score mass of messages with random parity: of text, and of uniform data."""
        weight, k = block.source.log_weight, self.code.k
        text = jnp.logaddexp(
            weight[:, sources.MODEL] + model_mass, weight[:, sources.TRIGRAM] + block.trigram_mass
        )
        uniform = weight[:, sources.UNIFORM] - base.log_evidence(block.llr)
        return text - base.log_evidence(block.llr[:, k:]), uniform

    def _trigram_stage(self, llr: Array, context: Array) -> tuple[_Progress, _Block]:
        """An order-2 list on the trigram's marginals, judged without the model."""
        trigram = self._models[1]
        source = sources.read_context(None, trigram, context)
        block = _Block(llr, *sources.steer(trigram, source, llr, self.code.k), source)
        found = self._scored(None, block, proposals.osd_list(self.code, block.steered, 2))
        zero = jnp.zeros(len(llr), jnp.int32)
        patterns = zero + proposals.list_patterns(self.code, 2)
        untried = self._untried(block, block.trigram_mass)
        return _Progress(found.distinct(_KEPT), *untried, zero, patterns), block

    def _model_stages(self, progress: _Progress, inputs: tuple[_Block, Array]) -> _Progress:
        """An order-3 list and plain OSD's answer, scored by the model; then the beams."""
        block, context = inputs
        model, trigram = self._models
        listed = self._scored(None, block, proposals.osd_list(self.code, block.steered, 3))
        listed = listed.join(progress.best).distinct(_LIST_SCORED)
        plain = search_bits(self.code, block.llr, 3 if self.code.k <= 256 else 2, "exact")
        message = to_bytes(plain.word[:, None, : self.code.k]).astype(jnp.int32)
        block = block._replace(source=sources.read_context(model, trigram, context))
        found = self._scored(model, block, jnp.concatenate([listed.message, message], 1))
        patterns = progress.patterns + proposals.list_patterns(self.code, 3) + plain.patterns
        untried = self._untried(block, block.trigram_mass)
        progress = _Progress(found.distinct(_KEPT), *untried, progress.stage + 1, patterns)
        for beam in _BEAMS[: self.effort]:
            # A beam looks for text, so doubt that comes from elsewhere is no reason to run it.
            unsettled = progress.best.score[:, 0] - progress.untried_text < beam.below
            stage = functools.partial(self._beam_stage, beam)
            progress = update_where(unsettled, stage, progress, block, 32 // beam.width)
        return progress

    def _beam_stage(self, beam: _Beam, progress: _Progress, block: _Block) -> _Progress:
        model, trigram = self._models
        listed, fell_off = proposals.beam_list(
            self.code,
            model,
            trigram,
            block.source,
            block.llr,
            block.steered,
            width=beam.width,
            prefixes=beam.prefixes,
            count=beam.scored,
        )
        if beam.bases:
            inputs = trigram, block.source, block.llr, block.steered
            listed = listed.join(
                proposals.shaken_lists(self.code, *inputs, bases=beam.bases, count=beam.scored)
            )
        best = progress.best.join(self._scored(model, block, listed.message)).distinct(_KEPT)
        patterns = progress.patterns + proposals.beam_patterns(self.code, beam.prefixes)
        patterns += beam.bases * proposals.list_patterns(self.code, 3)
        stage = jnp.full_like(progress.stage, 2 + _BEAMS.index(beam))
        return _Progress(best, *self._untried(block, fell_off), stage, patterns)


def _odds(progress: _Progress, untried: Float[Array, " batch"]) -> Float[Array, " batch"]:
    """The log odds of the best message against its rivals and `untried`."""
    score = progress.best.score
    return score[:, 0] - jnp.logaddexp(jax.nn.logsumexp(score[:, 1:], 1), untried)


@jax.jit
def _score_flat(decoder: MAP, message: Array, llr: Array, context: Array) -> Float[Array, " batch"]:
    def score(message: Array, llr: Array, context: Array) -> Array:
        model, trigram = decoder._models
        llr = jnp.clip(decoder.code.message_first(llr), -_LARGEST_LLR, _LARGEST_LLR)
        source = sources.read_context(model, trigram, context)
        data = to_bytes(message)[:, None].astype(jnp.int32)
        return proposals.scored(decoder.code, model, trigram, source, llr, data).score[:, 0]

    with jax.default_matmul_precision("highest"):
        return in_chunks(score, message, llr, context, chunk=256)
