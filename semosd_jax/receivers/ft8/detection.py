"""The most probable message at one place, and the probability that it was sent.

A message m has the weight P(m | place) E(m), with E from `trellis`. It competes with

- the other messages on the shortlist;
- each family of messages that the prior proposed, such as "these two calls and any ending", with
  the evidence of the bits that the family fixes. A wrong message that shares those bits with a
  real signal gains nothing from them;
- silence, whose weight is the odds against there being any signal, as opposed to noise or other
  signals' tones. Interference can pass for a signal, so that weight has a floor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt8

from semosd_jax.codes.ft8 import ft8
from semosd_jax.decoders import fields
from semosd_jax.receivers.ft8 import demapping, places, sync, trellis
from semosd_jax.receivers.ft8 import protocol as p
from semosd_jax.receivers.ft8.forecast import Forecast
from semosd_jax.receivers.ft8.prior import Prior
from semosd_jax.runtime.indexing import top_k

_ORDER = 2
_LISTED, _FAMILIES = 4, 4  # How many of each get their exact evidence.
# The rest were tuned on the first 12 busy slots of docs/ft8_results.md, and on simulated bands.
_CLUTTER = 0.03  # The prior odds of other signals' tones, against noise alone.
# The floor of silence's weight: in noise, among other signals' tones, and where a signal was
# subtracted, since what is left of it looks like another.
_SILENCE_IN_NOISE, _SILENCE_IN_CLUTTER, _SILENCE_IF_TAKEN = 0.05, 0.5, 1000.0
# No band follows the prior exactly. The first scales the weight of the families, which hold such
# surprises as a new partner, and the second the log odds of the best message.
_UNFORESEEN, _TEMPERATURE = 4.0, 0.8
# Each stage ends the work on a place if its result is below this.
_LEAST_SYNC_SCORE = 0.0
_LEAST_LOG_ODDS = -11.0  # Of a signal.
_LEAST_LOG_WEIGHT = -4.0  # Of the best message, taking its symbols as independent.


class Finding(NamedTuple):
    """The best message at a place. A confidence of 0 means that there is none."""

    bits: UInt8[Any, " 77"]
    confidence: Float[Any, ""]
    log_evidence: Float[Any, ""]
    frequency_hz: Float[Any, ""]
    dt_s: Float[Any, ""]


@jax.jit
def examine(
    spectrum: Complex[Array, " bins"],
    frequency_hz: Array,
    dt_s: Array,
    band: Forecast,
    is_taken: Array,
) -> Finding:
    """Looks within 2 Hz and 40 ms of a place, which `is_taken` if a signal was subtracted there."""
    tried = sync.hypotheses(spectrum, frequency_hz, dt_s, band)
    return _only_if(tried.score > _LEAST_SYNC_SCORE, lambda: _demodulate(tried, band, is_taken))


def _only_if(is_promising: Array, go_on: Callable[[], Finding]) -> Finding:
    nothing = Finding(jnp.zeros(ft8().k, jnp.uint8), *jnp.zeros(4))
    return jax.lax.cond(is_promising, go_on, lambda: nothing)


def _demodulate(tried: sync.Hypotheses, band: Forecast, is_taken: Array) -> Finding:
    model = trellis.build(tried)
    posterior = trellis.posterior(model)
    log_clutter = jax.nn.logsumexp(posterior.log_clutter) + np.log(_CLUTTER)
    log_odds = jax.nn.logsumexp(posterior.log_odds) - jax.nn.softplus(log_clutter)
    floor = _SILENCE_IN_NOISE + _SILENCE_IN_CLUTTER * jax.nn.sigmoid(log_clutter)
    log_silence = jnp.logaddexp(-log_odds, jnp.log(jnp.where(is_taken, _SILENCE_IF_TAKEN, floor)))
    likelihood = demapping.Tones(demapping.with_errors(posterior.tones[p.DATA_SYMBOLS]))

    def search() -> Finding:
        senders = places.senders(band, tried.frequency_hz, tried.dt_s)
        prior = Prior(band, jnp.log(jax.nn.softmax(posterior.log_odds) @ senders))
        found = fields.shortlist(ft8(), prior, likelihood, _ORDER, _LISTED)
        return _only_if(
            found.log_prior[0] + likelihood.log_ratio(found.words[:1])[0] > _LEAST_LOG_WEIGHT,
            lambda: weigh(found),
        )

    def weigh(found: fields.Shortlist) -> Finding:
        unlisted = fields.log_unlisted(found, likelihood.llr[: ft8().k]) + np.log(_UNFORESEEN)
        _, heaviest = top_k(unlisted, _FAMILIES)
        odds = _log_odds(model, found.words, found.proposals.llr[heaviest])
        evidence = jax.nn.logsumexp(odds, 0) - jax.nn.logsumexp(posterior.log_odds)
        families = found.proposals.log_weight[heaviest] + np.log(_UNFORESEEN)
        weights = jnp.hstack([found.log_prior, families]) + evidence
        others = jnp.hstack([unlisted.at[heaviest].set(-jnp.inf), log_silence])
        best = weights[:_LISTED].argmax()
        against = jax.nn.logsumexp(jnp.hstack([weights.at[best].set(-jnp.inf), others]))
        confidence = jax.nn.sigmoid(_TEMPERATURE * (weights[best] - against))
        at = odds[:, best].argmax()
        place = tried.frequency_hz[at], tried.dt_s[at]
        return Finding(found.words[best, : ft8().k], confidence, evidence[best], *place)

    return _only_if(log_odds > _LEAST_LOG_ODDS, search)


def _log_odds(
    model: trellis.Trellis, words: UInt8[Array, "listed n"], rows: Float[Array, "families k"]
) -> Float[Array, "hypotheses listed+families"]:
    """Of each word and family against silence. The best word may have a spoilt start."""
    fixed = fields.FIXED * (1 - 2.0 * words)
    families = jnp.pad(rows, [(0, 0), (0, words.shape[1] - rows.shape[1])])
    variants = fixed[:1] * np.repeat(demapping.KEPT, p.BITS, 1)
    llr = jnp.concatenate([variants, fixed[1:], families])
    odds = trellis.log_odds(model, demapping.tone_probabilities(llr))
    best = odds[:, : len(variants)] + demapping.LOG_KEPT_SHARES[None]
    return jnp.hstack([jax.nn.logsumexp(best, 1, keepdims=True), odds[:, len(variants) :]])
