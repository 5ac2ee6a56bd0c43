"""Steps from Sem-OSD to MAP decoding, which show where the gain comes from.

Both keep Sem-OSD's search, and choose among its nearest words in another way. Use them as
`--decoders=semosd_jax.decoders.ablations:BayesRule`.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.bits import to_bytes
from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base
from semosd_jax.decoders.map import proposals
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.search.batching import in_chunks
from semosd_jax.decoders.search.nearest import nearest
from semosd_jax.decoders.semosd import fusion
from semosd_jax.decoders.semosd.surprisal import FLIP_RATE
from semosd_jax.priors import protocols, weights
from semosd_jax.runtime.indexing import pick

_LISTED, _SCORED = 64, 6


class BayesRule(base.Decoder):
    """Bayes' rule on Sem-OSD's nearest words: the denoiser's bytes, times the channel once."""

    def __init__(self, code: Code) -> None:
        code.check_whole_bytes()
        self.code, self.prior = code, weights.load_denoiser("paper")

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        word = in_chunks(self._decode, llr, context, chunk=16)
        return word, base.diagnose(len(llr), used_model=True)

    def _decode(self, llr: Array, context: Array) -> Array:
        hard = base.hard_decision(llr[:, : self.code.k])
        noisy = to_bytes(hard).astype(jnp.int32)
        log_prior = protocols.checked_log_probs(self.prior(context, noisy), (*noisy.shape, 256))
        words = nearest(self.code, fusion.fuse_bits(llr, log_prior, 0.5), 3, _LISTED).word
        bits = words[..., : self.code.k]
        data = to_bytes(bits).astype(jnp.int32)
        posterior = jnp.take_along_axis(log_prior, data.swapaxes(1, 2), 2).sum(1)
        # Dividing by the likelihood that the denoiser assumed leaves its prior alone.
        prior = posterior + (bits != hard[:, None]).sum(2) * math.log(1 / FLIP_RATE - 1)
        return self._choose(words, data, prior - base.distance(llr[:, None], words), llr, context)

    def _choose(self, words: Array, data: Array, score: Array, llr: Array, context: Array) -> Array:
        return pick(words, score.argmax(1))


class CausalModel(BayesRule):
    """Bayes' rule on Sem-OSD's nearest words, with `MAP`'s source in the denoiser's place."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self.lm = weights.load_byte_model()

    def _choose(self, words: Array, data: Array, score: Array, llr: Array, context: Array) -> Array:
        models = self.lm, self.lm.trigram
        source = sources.read_context(*models, context)
        listed = proposals.scored(self.code, None, models[1], source, llr, data).top(_SCORED)
        best = proposals.scored(self.code, *models, source, llr, listed.message).top(1).message
        return pick(words, (data == best).all(2).argmax(1))
