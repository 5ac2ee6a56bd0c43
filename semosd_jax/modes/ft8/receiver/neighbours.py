"""The messages that differ from a candidate in a few tones, as its competitors.

The prior's families spread their weight over many words that nobody sends, so they underrate the
messages near a plausible one. Those decide when few of the check bits were received. Their check
bits are taken to be random, so that with m[s] the tone of message m in symbol s they weigh

    P(m) prod_s sum_t r(s, t) 8 q(s, t),  less the candidate's own term,

where q is the tone's probability, and r is P(m with the tone t in symbol s) / P(m), at most 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from semosd_jax.codes.ft8 import ft8
from semosd_jax.decoders import fields
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem.demapping import INTACT, LOG_RUN_PRIOR, ToneLikelihood

_MESSAGE_SYMBOLS = 26  # The data symbols that hold the message's bits.
# These were tuned on simulated bands, and on off-air slots that were muted part of the way through.
_MARGIN = 8.0  # A factor on the weight.
_LEAST_TONE = 0.005  # No tone is taken as less probable than this.
# This share of the candidate's own term is kept, for errors that the prior does not foresee. So a
# message is not sure until some of its check bits are heard, however well it was predicted.
_UNCHECKED = 0.02


def log_weight(
    found: fields.Shortlist, best: Array, prior: fields.FieldPrior, likelihood: ToneLikelihood
) -> Float[Array, ""]:
    """The log weight of the messages near `found.words[best]`, but for those proposed whole."""
    word, log_prior, k = found.words[best], found.log_prior[best], ft8().k
    size = _MESSAGE_SYMBOLS * p.BITS
    is_changed = np.repeat(np.eye(_MESSAGE_SYMBOLS, dtype=bool), p.BITS, 1)[:, None]
    drawn = np.tile(p.TONE_BITS, _MESSAGE_SYMBOLS).astype(np.uint8)[None]
    others = jnp.where(is_changed, drawn, word[None, None, :size])
    is_own, messages = (others == word[None, None, :size]).all(2), others.reshape(-1, size)[:, :k]
    ratio = jnp.exp(jnp.minimum(prior.log_prob(messages) - log_prior, 0))
    ratio *= ((1 - 2.0 * messages) @ (1 - 2.0 * found.proposals.messages).T < k).all(1)
    ratio = jnp.where(is_own, 1, ratio.reshape(is_own.shape))
    likelihoods = p.TONES * jnp.maximum(likelihood.probability[:_MESSAGE_SYMBOLS], _LEAST_TONE)
    intact = INTACT[:, :_MESSAGE_SYMBOLS]

    def log_total(weights: Float[Array, "symbols tones"]) -> Array:
        heard, erased = jnp.log((weights * likelihoods).sum(1)), jnp.log(weights.sum(1))
        return jax.nn.logsumexp(intact @ heard + (1 - intact) @ erased + LOG_RUN_PRIOR)

    every, own = log_total(ratio), log_total(is_own)
    return log_prior + every + jnp.log(_MARGIN * (1 - (1 - _UNCHECKED) * jnp.exp(own - every)))
