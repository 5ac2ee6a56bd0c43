"""Maximum a posteriori decoding of text: log P(message | context) + log P(y | codeword)."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt8

from semosd_jax.bits import to_bits, to_bytes
from semosd_jax.codes.linear import Code, check_bits
from semosd_jax.decoders import base, lists
from semosd_jax.decoders.map import consult, readings, surprisal
from semosd_jax.decoders.map.cascade import MAX_EFFORT, Cascade, Searched
from semosd_jax.decoders.map.sequential import cascade_for
from semosd_jax.decoders.protocols import Predicting, Scoring
from semosd_jax.decoders.search.batching import in_chunks, select
from semosd_jax.decoders.search.nearest import nearest
from semosd_jax.errors import InputError, check_integer
from semosd_jax.priors import protocols, weights
from semosd_jax.priors.pretrained.model import Pretrained, small_part
from semosd_jax.priors.trigram import Trigram
from semosd_jax.runtime import compiler

_ALL_LISTED_BITS = 16  # A list may hold every message of a code this small.


@dataclasses.dataclass(frozen=True, eq=False)
class MAP(lists.ListDecoder, Scoring, Predicting):
    """The likeliest message given the channel and a causal byte model, with a confidence.

    Unlike OSD it is not indifferent to the scale of the LLRs. It mends those of a receiver that
    took bursts of noise for steady noise, and otherwise takes them as true.

    Attributes:
      code: A code whose k is a multiple of 8.
      effort: 0 to 3: how many ever wider beam searches an unsettled block gets.
      lm: Any `LanguageModel`, or a pretrained model from `load_causal`. Default: the bundled one.
      trigram: Gives the search its a-priori LLRs, and settles the easy blocks. Default: the one
        that was trained with `lm`, else the bundled one.
    """

    code: Code = base.static()
    effort: int = base.static(2)
    lm: protocols.LanguageModel | Pretrained | None = dataclasses.field(default=None, repr=False)
    trigram: Trigram | None = dataclasses.field(default=None, repr=False)

    gives_confidence = is_slow = _is_long = True
    revision = 4

    def __post_init__(self) -> None:
        self.code.check_whole_bytes()
        if self.code.crc_bits:
            raise InputError(
                "map and adaptive would read an unchecked CRC as text: ask for repeats by their "
                "confidence (--nack=confidence), which counts the CRC in"
            )
        check_integer("effort", self.effort, 0, MAX_EFFORT)
        lm = weights.load_byte_model() if self.lm is None else self.lm
        small = protocols.as_pytree(small_part(lm), ("start", "step", "log_probs"))
        checked = dataclasses.replace(lm, small=small) if isinstance(lm, Pretrained) else small
        object.__setattr__(self, "lm", checked)
        if self.trigram is None:
            own = getattr(small, "trigram", None)
            trigram = own if isinstance(own, Trigram) else weights.load_byte_model().trigram
            object.__setattr__(self, "trigram", trigram)

    @property
    def cascade(self) -> Cascade:
        """The stages of this decoder's search."""
        assert self.lm is not None and self.trigram is not None
        return cascade_for(self.code, self.effort, small_part(self.lm), self.trigram)

    @property
    def batch_size(self) -> int:
        """See `Decoder`."""
        return consult.batch_size(self.lm, super().batch_size)

    @property
    def scores_slowly(self) -> bool:
        """See `Scoring`."""
        return isinstance(self.lm, Pretrained)

    def score(
        self, message: ArrayLike, llr: ArrayLike, context: ArrayLike | str | bytes | None = None
    ) -> Float[Array, "*batch"]:
        """What the decoder maximises, for one message of k bits a block, up to a constant.

        The score is under the LLRs as given or as mended for bursts, whichever suits it better.
        A wrong output that scores below the sent message is a search miss, not a MAP error.
        """
        values, before = base.check_inputs(self.code, llr, context)
        bits = check_bits(message, self.code.k, "a message")
        bits = jnp.broadcast_to(bits, (*values.shape[:-1], self.code.k))
        flat = (x.reshape(-1, x.shape[-1]) for x in (bits, values, before))
        return score_flat(self, *flat).reshape(values.shape[:-1])

    def surprisal(self, sentences: Sequence[bytes]) -> Float[np.ndarray, " blocks"]:
        """See `Predicting`. It leaves a pretrained model out."""
        models = small_part(self.lm), self.trigram
        return surprisal.of_blocks(sentences, self.code.message_bytes, *models)

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        found = readings.search(self.cascade, llr, context)
        found = consult.where_in_doubt(self.cascade, self.lm, found, context, context)
        return self.cascade.decision(found)

    def _decode_one(self, llr: np.ndarray, context: np.ndarray) -> base.Decoded:
        """Decodes one block a stage at a time, which compiles only the stages that it needs."""
        if type(self).decode_batch is not MAP.decode_batch or not base.is_eager():
            return super()._decode_one(llr, context)

        def run(stage: int, reading: ArrayLike, *before: Searched) -> tuple[base.Decoded, Searched]:
            step = compiler.jit(_step, is_long=stage != readings.JOIN, static=(0,))
            return step(stage, self, reading, context, *before)

        read = functools.partial(compiler.jit(readings.read), llr)
        result, found = readings.search_in_steps(
            run, read(True), lambda: read(False), lambda own: np.asarray(own.diagnostics.confidence)
        )
        if consult.may_ask(self.lm, float(np.asarray(result.diagnostics.confidence))):
            result, _ = run(readings.CONSULT, llr, found)
        return result

    def pool(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"], count: int
    ) -> lists.Pool:
        """The search's best messages and a list on its marginals, all scored by the model."""
        cascade, k = self.cascade, self.code.k
        small = readings.search(cascade, llr, context)
        found = consult.where_in_doubt(cascade, self.lm, small, context, context)
        best, marginals = found.progress.best, found.block.marginals
        order = k if k <= _ALL_LISTED_BITS else 3 if k <= 128 else 2
        words = nearest(cascade.code, marginals, order, max(2 * count, 32)).word
        listed = to_bytes(words[..., :k]).astype(jnp.int32)
        messages = jnp.concatenate([best.message, listed], 1)
        scored = cascade.scored(messages, cascade.as_sent(found.block.llr), context)
        repeated = (listed[:, :, None] == best.message[:, None]).all(3).any(2)
        repeated = jnp.concatenate([best.score == -jnp.inf, repeated], 1)
        everything = scored._replace(score=jnp.where(repeated, -jnp.inf, scored.score))
        if isinstance(self.lm, Pretrained):
            asked = consult.is_in_doubt(cascade, small)
            everything = select(asked, consult.lengthened(best, everything), everything)
        message, score = everything.top(listed.shape[1])
        rest = jax.nn.logsumexp(score[:, count:], 1) if count < score.shape[1] else -jnp.inf
        missed = jnp.where(listed.shape[1] < 2.0 ** min(k, 32), cascade.missed(found), -jnp.inf)
        words, score = cascade.encode(to_bits(message[:, :count])), score[:, :count]
        return lists.Pool(words, score, jnp.logaddexp(rest, missed), cascade.as_sent(marginals))


def _step(
    stage: int, decoder: MAP, llr: Float[Array, " n"], context: Array, *before: Searched
) -> tuple[base.Decoded, Searched]:
    """`readings.step` for one block, with the decoder's output if the search ends there."""
    with jax.default_matmul_precision("highest"):
        cascade, text = decoder.cascade, context[None]
        if stage == readings.CONSULT:
            found = consult.where_in_doubt(cascade, decoder.lm, before[0], text, text)
        else:
            found = readings.step(cascade, stage, llr[None], text, *before)
        decoded = base.as_decoded(decoder.code, llr[None], cascade.decision(found))
    return jax.tree.map(lambda x: x[0], decoded), found


@jax.jit
def score_flat(decoder: MAP, message: Array, llr: Array, context: Array) -> Float[Array, " batch"]:
    """`MAP.score` for checked inputs with one batch axis."""

    def score(message: Array, llr: Array, context: Array) -> Array:
        data = to_bytes(message)[:, None].astype(jnp.int32)
        code, llr = decoder.code, jnp.clip(llr, -lists.LARGEST_LLR, lists.LARGEST_LLR)
        word = code.encode(message)
        first, second = jax.lax.map(lambda own: readings.read(llr, own), jnp.array([True, False]))
        cascade = decoder.cascade
        if isinstance(decoder.lm, Pretrained):
            by_first = consult.log_probability(cascade, decoder.lm, data[:, 0], context)
            by_first -= base.distance(first, word)
        else:
            by_first = cascade.scored(data, code.message_first(first), context).score[:, 0]
        gain = base.distance(first, word) - base.distance(second, word)
        gain = jnp.maximum(gain + readings.offset(first, second), 0)
        return by_first + gain + base.log_evidence(first) - base.log_evidence(llr)

    with jax.default_matmul_precision("highest"):
        return in_chunks(score, message, llr, context, chunk=256)
