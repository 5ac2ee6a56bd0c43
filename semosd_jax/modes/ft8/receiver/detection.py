"""The most probable message at one place, and the probability that it was sent.

A message m has the weight P(m | place) E(m), with E from `trellis`. It competes with

- the other messages on the shortlist;
- each family of messages that the prior proposed, such as "these two calls and any ending", with
  the evidence of the bits that the family fixes. A wrong message that shares those bits with a
  real signal gains nothing from them;
- the messages that differ from it in a few tones (`neighbours`);
- silence, whose weight is the odds against there being any signal, as opposed to noise or other
  signals' tones (clutter). Clutter can pass for a signal, so that weight has a floor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, UInt8

from semosd_jax.codes.ft8 import ft8
from semosd_jax.decoders import fields
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import demapping, places, sync, trellis, wandering
from semosd_jax.modes.ft8.prior.families import SEARCHED
from semosd_jax.modes.ft8.prior.forecast import Forecast
from semosd_jax.modes.ft8.prior.prior import SignalPrior
from semosd_jax.modes.ft8.receiver import neighbours
from semosd_jax.runtime.indexing import top_k

_ORDER = 2
_LISTED, _FAMILIES, _RUNS = 4, 4, 3  # The words, families and corrupt runs that get an exact E.
# OSD also tries the widest families with a run of symbols erased: see `demapping`. The first look
# at a place erases the start, and the look for a wandering signal the later runs.
_PLAIN = [(row, 0) for row in SEARCHED]
_TRIES = np.array([*_PLAIN, (0, 1), (1, 1), (0, 2), (1, 2)], np.int32)
_WANDERING_TRIES = np.array([*_PLAIN, (0, 3), (0, 4), (0, 5), (0, 6)], np.int32)
# The rest were tuned on the first 12 busy slots of ft8_results.md, and on simulated bands.
_CLUTTER = 0.03  # The prior odds of clutter, against noise alone.
# The floor of silence's weight: in noise, in clutter, and where a signal was subtracted, since
# what is left of it looks like another.
_SILENCE_IN_NOISE, _SILENCE_IN_CLUTTER, _SILENCE_IF_OCCUPIED = 0.05, 0.5, 1000.0
# No band follows the prior exactly. The first scales the weight of the families, which hold what
# it did not expect, such as a new partner. The second scales the log odds of the best message.
_FAMILY_FACTOR, _TEMPERATURE = 4.0, 0.8
# Each stage ends the work on a place if its result is below this.
_LEAST_SYNC_SCORE = 0.0
_LEAST_LOG_ODDS, _LEAST_WANDERING_LOG_ODDS = -11.0, -4.0  # That there is a signal.
_LEAST_LOG_WEIGHT = -4.0  # The best message's, with its symbols taken as independent.


class Detection(NamedTuple):
    """The best message at a place, and its log E. A confidence of 0 means that there is none."""

    bits: UInt8[Any, " 77"]
    confidence: Float[Any, ""]
    log_evidence: Float[Any, ""]
    frequency_hz: Float[Any, ""]
    dt_s: Float[Any, ""]


def intensity(band: Forecast) -> places.Intensity:
    """The part of a forecast that says where signals are expected."""
    return places.Intensity(*(getattr(band, name) for name in places.Intensity._fields))


@jax.jit
def examine(
    spectrum: Complex[Array, " bins"],
    frequency_hz: Array,
    dt_s: Array,
    band: Forecast,
    occupied: Array,
    wanders: Array,
) -> Detection:
    """The best message near a place, which is `occupied` if a signal was subtracted there.

    The signal is taken to be within 2 Hz and 40 ms, or else to follow `wandering` if it `wanders`.
    """

    def fine_search() -> sync.SyncHypotheses:
        return sync.hypotheses(spectrum, frequency_hz, dt_s, intensity(band))

    def demodulate() -> Detection:
        model = jax.lax.cond(
            wanders,
            lambda: wandering.build(spectrum, frequency_hz, dt_s, intensity(band)),
            lambda: trellis.build(tried),
        )
        return _decode(model, band, occupied, wanders)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fine_search))
    tried = jax.lax.cond(wanders, lambda: blank, fine_search)
    return _only_if(wanders | (tried.score > _LEAST_SYNC_SCORE), demodulate)


def _only_if(is_promising: Array, go_on: Callable[[], Detection]) -> Detection:
    """The result of `go_on`, which is not run if the place is not promising."""
    nothing = Detection(jnp.zeros(ft8().k, jnp.uint8), *jnp.zeros(4))
    return jax.lax.cond(is_promising, go_on, lambda: nothing)


def _decode(model: trellis.Trellis, band: Forecast, occupied: Array, wanders: Array) -> Detection:
    """The best message under a place's trellis, weighed against all that competes with it."""
    posterior = trellis.posterior(model)
    log_clutter = jax.nn.logsumexp(posterior.log_clutter) + np.log(_CLUTTER)
    log_odds = jax.nn.logsumexp(posterior.log_odds) - jax.nn.softplus(log_clutter)
    floor = _SILENCE_IN_NOISE + _SILENCE_IN_CLUTTER * jax.nn.sigmoid(log_clutter)
    floor = jnp.where(occupied, _SILENCE_IF_OCCUPIED, floor)
    log_silence = jnp.logaddexp(-log_odds, jnp.log(floor))
    tries = jnp.where(wanders, _WANDERING_TRIES, _TRIES)
    data_tones = demapping.with_errors(posterior.tones[p.DATA_SYMBOLS])
    likelihood = demapping.ToneLikelihood(data_tones, tries)

    def search() -> Detection:
        senders = intensity(band).senders(model.frequency_hz, model.dt_s)
        prior = SignalPrior(band, jnp.log(jax.nn.softmax(posterior.log_odds) @ senders))
        found = fields.shortlist(ft8(), prior, likelihood, _ORDER, _LISTED)
        log_weight = found.log_prior[0] + likelihood.log_ratio(found.words[:1])[0]
        return _only_if(log_weight > _LEAST_LOG_WEIGHT, lambda: weigh(found, prior))

    def weigh(found: fields.Shortlist, prior: SignalPrior) -> Detection:
        unlisted = fields.log_unlisted(found, likelihood.llr[: ft8().k]) + np.log(_FAMILY_FACTOR)
        _, heaviest = top_k(unlisted, _FAMILIES)
        _, runs = top_k(likelihood.by_run(found.words[:1])[0], _RUNS)
        odds = _log_odds(model, found.words, runs, found.proposals.llr[heaviest])
        evidence = jax.nn.logsumexp(odds, 0) - jax.nn.logsumexp(posterior.log_odds)
        families = found.proposals.log_weight[heaviest] + np.log(_FAMILY_FACTOR)
        weights = jnp.hstack([found.log_prior, families]) + evidence
        best = weights[:_LISTED].argmax()
        near = neighbours.log_weight(found, best, prior, likelihood)
        others = jnp.hstack([unlisted.at[heaviest].set(-jnp.inf), near, log_silence])
        against = jax.nn.logsumexp(jnp.hstack([weights.at[best].set(-jnp.inf), others]))
        confidence = jax.nn.sigmoid(_TEMPERATURE * (weights[best] - against))
        at = odds[:, best].argmax()
        place = model.frequency_hz[at], model.dt_s[at]
        return Detection(found.words[best, : ft8().k], confidence, evidence[best], *place)

    least = jnp.where(wanders, _LEAST_WANDERING_LOG_ODDS, _LEAST_LOG_ODDS)
    return _only_if(log_odds > least, search)


def _log_odds(
    model: trellis.Trellis,
    words: UInt8[Array, "listed n"],
    runs: Int[Array, " runs"],
    rows: Float[Array, "families k"],
) -> Float[Array, "hypotheses listed+families"]:
    """Each word's and family's log odds against noise. The first word has one of `runs` erased."""
    fixed = fields.FIXED * (1 - 2.0 * words)
    families = jnp.pad(rows, [(0, 0), (0, words.shape[1] - rows.shape[1])])
    variants = fixed[:1] * jnp.asarray(demapping.INTACT)[runs].repeat(p.BITS, 1)
    llr = jnp.concatenate([variants, fixed[1:], families])
    odds = trellis.log_odds(model, demapping.tone_probabilities(llr))
    best = odds[:, : len(variants)] + jnp.asarray(demapping.LOG_RUN_PRIOR)[None, runs]
    return jnp.hstack([jax.nn.logsumexp(best, 1, keepdims=True), odds[:, len(variants) :]])
