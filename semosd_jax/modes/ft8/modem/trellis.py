"""The posterior of the tones at a place, summed over the signal's unknown state.

The state is a hidden Markov chain under each of a few hypotheses: the signal's gain (see `fading`)
or its frequency (see `wandering`). With equally likely data tones this gives a distribution
Q(tones | audio). The evidence for a message is

    E = 8^58 Q(its tones | audio).

If the model is right, E is the likelihood ratio against a signal of random tones. Whatever the
audio, its mean over random tones is 1, so interference cannot inflate it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import fading, noise
from semosd_jax.modes.ft8.modem.sync import SyncHypotheses

_KINDS = [kind for kind in fading.KINDS for _ in range(kind.hypotheses)]
_START = np.array([kind.start for kind in _KINDS], np.float32)
_TRANSITION = np.array([kind.transition for kind in _KINDS], np.float32)
_GAINS = np.array([kind.gains for kind in _KINDS], np.complex64)[None, :, None]
_BLUR = np.array([kind.blur * abs(kind.gains) ** 2 for kind in _KINDS], np.float32)[None, :, None]


class Trellis(NamedTuple):
    """The hidden Markov model of a signal at one place, under each of a few hypotheses.

    Attributes:
      ratio: The likelihood of each tone and state, over that of noise alone.
      start, transition: The chain of states. It is reversible, and `start` is stationary.
      log_expected, frequency_hz, dt_s: As in `SyncHypotheses`.
    """

    ratio: Float[Array, "symbols hypotheses tones states"]
    start: Float[Array, "hypotheses states"]
    transition: Float[Array, "hypotheses states states"]
    log_expected: Float[Array, " hypotheses"]
    frequency_hz: Float[Array, " hypotheses"]
    dt_s: Float[Array, " hypotheses"]


def build(found: SyncHypotheses) -> Trellis:
    """The trellis of a signal that fades. The noise is estimated where the Costas arrays peak."""
    power = found.tones.real**2 + found.tones.imag**2
    on_sync = jnp.log(power[:, p.SYNC_SYMBOLS, p.SYNC_TONES] + power.mean() / 2).sum(1)
    signal, scale, tail = noise.estimate(power[on_sync.argmax()])
    tones = found.tones.swapaxes(0, 1)[..., None] / jnp.sqrt(signal)
    width = (scale / signal)[:, None, :, None]
    as_noise = noise.log_density(tones.real**2 + tones.imag**2, width, tail)
    x, y, width, as_noise = jax.lax.optimization_barrier((tones.real, tones.imag, width, as_noise))
    apart, precision = (x - _GAINS.real) ** 2 + (y - _GAINS.imag) ** 2, 1 / (width + _BLUR)
    log_ratio = -(tail + 1) * jnp.log(1 + apart * precision / tail) - as_noise
    ratio = precision * jnp.exp(jnp.clip(log_ratio, -40, 50))
    chain = jnp.asarray(_START), jnp.asarray(_TRANSITION)
    return Trellis(ratio, *chain, found.log_expected, found.frequency_hz, found.dt_s)


def _forward(
    start: Float[ArrayLike, "#hypotheses states"],
    transition: Float[ArrayLike, "#hypotheses states states"],
    emission: Float[Array, "symbols hypotheses count states"],
) -> tuple[Float[Array, "symbols hypotheses count states"], Float[Array, "hypotheses count"]]:
    """The state's distribution given the symbols before each, and the log likelihood of all."""

    def step(before: Array, own: Array) -> tuple[Array, tuple[Array, Array]]:
        joint = before * own
        total = joint.sum(2, keepdims=True)
        return (joint / total) @ transition, (before, total[..., 0])

    start = jnp.broadcast_to(jnp.asarray(start)[:, None], emission.shape[1:])
    steps: tuple[Array, Array] = jax.lax.scan(step, start, emission)[1]
    return steps[0], jnp.log(steps[1]).sum(0)


def smooth(
    start: Float[ArrayLike, "#hypotheses states"],
    transition: Float[ArrayLike, "#hypotheses states states"],
    emission: Float[Array, "symbols hypotheses count states"],
) -> tuple[Float[Array, "symbols hypotheses states"], Float[Array, "hypotheses count"]]:
    """Each state's weight in each symbol given all the other symbols, and the log likelihoods.

    The weights are for the first of the `count` emissions, by the forward-backward algorithm.
    """
    # The chains are reversible, so the backward pass is a forward pass on reversed time.
    both = jnp.concatenate([emission[::-1, :, :1], emission], 2)
    before, total = _forward(start, transition, both)
    return before[::-1, :, 0] * before[:, :, 1] / jnp.asarray(start)[None], total[:, 1:]


def _emission(
    trellis: Trellis, tones: Float[Array | np.ndarray, "count symbols tones"]
) -> Float[Array, "symbols hypotheses count states"]:
    """The likelihood ratio of each state, averaged over tones with these probabilities."""
    # Term by term: as a product of arrays, XLA would spend twice as long on transposes.
    weights = jnp.moveaxis(tones, 0, 1)[:, None, :, :, None]
    terms = (trellis.ratio[:, :, None, tone] * weights[:, :, :, tone] for tone in range(p.TONES))
    return functools.reduce(jnp.add, terms)


def log_odds(
    trellis: Trellis, tones: Float[Array, "count symbols tones"]
) -> Float[Array, "hypotheses count"]:
    """The log odds against noise alone of signals whose tones have these probabilities."""
    emission = _emission(trellis, tones)
    return _forward(trellis.start, trellis.transition, emission)[1] + trellis.log_expected[:, None]


class TonePosterior(NamedTuple):
    """What the audio at a place says before any message is tried.

    Attributes:
      tones: The probability of each tone, if there is a signal.
      log_odds: The log odds of a signal with random data, against noise alone.
      log_clutter: The log likelihood ratio of clutter against noise. Clutter is random tones with
        no Costas arrays, which is how other signals' tones look from here.
    """

    tones: Float[Array, "symbols tones"]
    log_odds: Float[Array, " hypotheses"]
    log_clutter: Float[Array, " hypotheses"]


def posterior(trellis: Trellis) -> TonePosterior:
    """The tones' posterior with equally likely data, by the forward-backward algorithm."""
    priors = p.TONE_PRIOR, np.full_like(p.TONE_PRIOR, 1 / p.TONES)
    emission = _emission(trellis, np.stack(priors))
    around, total = smooth(trellis.start, trellis.transition, emission)
    by_tone = jnp.einsum("thms,ths->thm", trellis.ratio, around) * p.TONE_PRIOR[:, None]
    odds = total[:, 0] + trellis.log_expected
    by_tone *= jax.nn.softmax(odds)[None, :, None] / by_tone.sum(2, keepdims=True)
    return TonePosterior(by_tone.sum(1), odds, total[:, 1])
