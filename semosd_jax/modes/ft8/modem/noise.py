"""The noise and interference on a signal's tones, as Student's t distribution.

Its density is proportional to (1 + |z|^2 / (v s))^-(v + 1), where the scale s is a factor for the
tone times one for the symbol. A large v is Gaussian noise. A small one explains another station's
tones as outliers, so that they count as erasures.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from semosd_jax.modes.ft8 import protocol as p

_TAILS = np.array([1, 2, 4, 8, 30], np.float32)  # The values of v that are tried.
# These were tuned on the first 12 busy slots of ft8_results.md, and on simulated bands.
_ITERATIONS = 5
_SHRINKAGE = 1.5  # A factor on the sampling variance of an estimated log scale.
_NEARBY = np.float32(linalg.toeplitz(0.5 ** np.arange(p.SYMBOLS)))  # Weights of nearby symbols.
_LEAST_SNR = 0.45  # For each symbol: about the weakest signal that any prior can recover.
_SELF_NOISE = 0.002  # Of the signal's power: the grid of gains and the filters are not exact.


def clipped_mean(power: Float[Array, "rows columns"], rounds: int = 4) -> Float[Array, " columns"]:
    """Each column's noise power, from a mean in which the peaks are clipped."""
    mean = power.mean(0)
    for _ in range(rounds):
        # In Gaussian noise the mean of the powers cut at twice the mean is 0.865 of it.
        mean = jnp.minimum(power, 2 * mean[None]).mean(0) / 0.865
    return mean


def rough_floor(power: Float[Array, "symbols tones"], rounds: int = 4) -> Float[Array, " tones"]:
    """Each tone's noise power, and no less than the geometric mean over the tones."""
    floor = clipped_mean(power, rounds)
    return jnp.maximum(0.8 * floor, jnp.exp(jnp.log(floor).mean()))


def log_density(power: Array, scale: Array, tail: Array | float) -> Array:
    """The log density of a complex value with this power, up to a constant."""
    return -jnp.log(scale) - (tail + 1) * jnp.log(1 + power / (tail * scale))


def _shrunk(sums: Array, counts: Array, spread: Array) -> Array:
    """sums / counts, shrunk towards 1 by empirical Bayes. A log's variance is spread / count."""
    logs = jnp.log((sums + 0.1) / (counts + 0.1))
    sampling = spread / (counts + 0.1)
    real = jnp.maximum(((logs**2 - sampling) * counts).sum() / counts.sum(), 0)
    return jnp.exp(logs * real / (real + sampling))


def _signal_and_noise(on_sync: Float[Array, "arrays symbols"]) -> Array:
    """The mean power on the tones of each Costas array, with outliers clipped."""
    total = jnp.exp(jnp.log(on_sync + 1e-30).mean(1)) * 1.5
    for _ in range(2):
        total = jnp.minimum(on_sync, 3 * total[:, None]).mean(1) / 0.97
    return total


def estimate(
    power: Float[Array, "symbols tones"],
) -> tuple[Float[Array, ""], Float[Array, "symbols tones"], Float[Array, ""]]:
    """The signal's mean power, and the noise's s and v. Where there is no audio, s is huge.

    For each v, s is fitted by expectation-maximisation over which tone holds the signal.
    """
    floor = rough_floor(power)
    heard = (power.mean(1) > 1e-3 * floor.min())[:, None]
    counted = heard[p.SYNC_SYMBOLS, 0].reshape(3, -1).mean(1)
    total = _signal_and_noise(power[p.SYNC_SYMBOLS, p.SYNC_TONES].reshape(3, -1))
    total = (total * counted).sum() / (counted.sum() + 1e-3)

    def fit(tail: Array) -> tuple[Array, Array]:
        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            by_tone, by_symbol, _ = state
            scale = by_symbol[:, None] * by_tone[None]
            as_noise = log_density(power, scale, tail)
            signal = jnp.maximum(total - by_tone.mean(), 0.2 * by_tone.mean())
            as_signal = log_density(power, scale + signal, tail)
            odds = p.TONE_PRIOR * jnp.exp(jnp.clip(as_signal - as_noise, -30, 30))
            counts = heard * (1 - odds / odds.sum(1, keepdims=True))  # P(noise alone).
            sums = counts * power * (tail + 1) / (tail * scale + power)
            spread = _SHRINKAGE * (tail + 2) / tail
            new = (sums * by_tone[None]).sum(0) / (counts.sum(0) + 1e-3) + 1e-30
            mean = jnp.exp(jnp.log(new).mean())
            by_tone = mean * _shrunk(new / mean * counts.sum(0), counts.sum(0), spread)
            nearby_sums = _NEARBY @ (sums.sum(1) * by_symbol)
            by_symbol = _shrunk(nearby_sums, _NEARBY @ counts.sum(1) + 1e-3, spread)
            log_likelihood = (heard[:, 0] * (as_noise.sum(1) + jnp.log(odds.sum(1)))).sum()
            return by_tone, by_symbol, log_likelihood

        start = floor * tail / (tail + 1), jnp.ones(p.SYMBOLS), jnp.float32(0)
        by_tone, by_symbol, log_likelihood = jax.lax.fori_loop(0, _ITERATIONS, step, start)
        return by_symbol[:, None] * by_tone[None], log_likelihood

    scales, log_likelihoods = jax.vmap(fit)(jnp.asarray(_TAILS))
    best = log_likelihoods.argmax()
    scale, tail = scales[best], jnp.asarray(_TAILS)[best]
    usual = jnp.exp(jnp.log(scale).mean())
    signal = jnp.maximum(total - usual, _LEAST_SNR * usual)
    return signal, jnp.where(heard, scale + _SELF_NOISE * signal, 1e6 * signal), tail
