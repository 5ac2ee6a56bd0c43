"""The most probable message at one place, and the probability that it was sent.

A message m has the weight P(m | place) E(m), with E from `trellis`. It competes with

- the other messages on the shortlist;
- each family of messages that the prior proposed, such as "these two calls and any ending", with
  the evidence of the bits that the family fixes. A wrong message that shares those bits with a
  real signal gains nothing from them;
- silence, whose weight is the odds against there being any signal, as opposed to noise or other
  signals' tones. Interference can pass for a signal, so that weight has a floor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt8

from semosd_jax.codes.ft8 import ft8
from semosd_jax.decoders import fields
from semosd_jax.decoders.search.batching import top_k
from semosd_jax.receivers.ft8 import demapping, places, sync, trellis
from semosd_jax.receivers.ft8 import protocol as p
from semosd_jax.receivers.ft8.forecast import Forecast
from semosd_jax.receivers.ft8.prior import Prior

_ORDER = 2
_LISTED, _FAMILIES = 4, 4  # How many of each get their exact evidence.
# The rest were tuned on the first 12 busy slots of docs/ft8.md, and on simulated bands.
_LEAST_SILENCE = 0.5
_TAKEN_SILENCE = 1000.0  # Where a signal was subtracted, what is left of it looks like another.
_CLUTTER = 0.03  # The prior odds of other signals' tones, against noise alone.
_LEAST_LOG_ODDS = -16.0  # Of a signal, below which nothing is tried.
_LEAST_LOG_WEIGHT = -8.0  # Of the best message by independent symbols, below which it is dropped.


class Finding(NamedTuple):
    """The best message at a place. A confidence of 0 means that there is none."""

    bits: UInt8[Array, " 77"]
    confidence: Float[Array, ""]
    log_evidence: Float[Array, ""]
    frequency_hz: Float[Array, ""]
    dt_s: Float[Array, ""]


@jax.jit
def examine(
    spectrum: Complex[Array, " bins"],
    frequency_hz: Array,
    dt_s: Array,
    band: Forecast,
    is_taken: Array,
) -> Finding:
    """Looks within 2 Hz and 40 ms of a place, which `is_taken` if a signal was subtracted there."""
    code = ft8()
    tried = sync.hypotheses(spectrum, frequency_hz, dt_s, band)
    model = trellis.build(tried)
    probability, by_hypothesis, clutter = trellis.posterior(model)
    log_odds = jax.nn.logsumexp(by_hypothesis)
    against = jnp.logaddexp(0, jax.nn.logsumexp(clutter) + np.log(_CLUTTER)) - log_odds
    likelihood = demapping.Tones(demapping.with_errors(probability[p.DATA_SYMBOLS]))
    zero = jnp.float32(0)
    nothing = Finding(jnp.zeros(code.k, jnp.uint8), zero, zero, frequency_hz, dt_s)

    def weigh(found: fields.Shortlist) -> Finding:
        unlisted = fields.log_unlisted(found, likelihood.llr[: code.k])
        _, heaviest = top_k(unlisted, _FAMILIES)
        families = jnp.pad(found.proposals.llr[heaviest], [(0, 0), (0, code.n - code.k)])
        words = fields.FIXED * (1 - 2.0 * found.words)
        spoilt = words[:1] * np.repeat(demapping.KEPT[1:], p.BITS, 1)
        llr = jnp.concatenate([words, families, spoilt])
        odds = trellis.log_odds(model, demapping.tone_probabilities(llr))
        odds, spoilt = odds[:, : -len(spoilt)], jnp.hstack([odds[:, :1], odds[:, -len(spoilt) :]])
        odds = odds.at[:, 0].set(jax.nn.logsumexp(spoilt + demapping.LOG_KEPT_SHARES[None], 1))
        evidence = jax.nn.logsumexp(odds, 0) - log_odds
        weights = (
            jnp.concatenate([found.log_prior, found.proposals.log_weight[heaviest]]) + evidence
        )
        silence = jnp.logaddexp(
            against, jnp.log(jnp.where(is_taken, _TAKEN_SILENCE, _LEAST_SILENCE))
        )
        total = jax.nn.logsumexp(
            jnp.hstack([weights, unlisted.at[heaviest].set(-jnp.inf), silence])
        )
        best = weights[:_LISTED].argmax()
        at = odds[:, best].argmax()
        return Finding(
            found.words[best, : code.k],
            jnp.exp(weights[best] - total),
            evidence[best],
            tried.frequency_hz[at],
            tried.dt_s[at],
        )

    def search() -> Finding:
        senders = jax.nn.softmax(by_hypothesis) @ places.senders(
            band, tried.frequency_hz, tried.dt_s
        )
        found = fields.shortlist(code, Prior(band, jnp.log(senders)), likelihood, _ORDER, _LISTED)
        weight = found.log_prior[0] + likelihood.log_ratio(found.words[:1])[0]
        return jax.lax.cond(weight > _LEAST_LOG_WEIGHT, weigh, lambda _: nothing, found)

    return jax.lax.cond(-against > _LEAST_LOG_ODDS, search, lambda: nothing)
