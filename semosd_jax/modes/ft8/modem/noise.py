"""The noise and interference on a signal's tones, as Student's t distribution.

Its density is proportional to (1 + |z|^2 / (v s))^-(v + 1), where the scale s is a factor for the
tone times one for the symbol. A large v is Gaussian noise. A small one explains another station's
tones as outliers, so that they count as erasures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from semosd_jax.modes.ft8 import protocol as p

_TAILS = np.array([1, 2, 4, 8, 30], np.float32)
# These were tuned on the first 12 busy slots of docs/ft8.md, and on simulated bands.
_ITERATIONS = 5
_CHANCE = 1.5  # Scales the variance that chance gives an estimated log scale.
_NEIGHBOURS = np.float32(0.5 ** np.abs(np.subtract.outer(*2 * [np.arange(p.SYMBOLS)])))
_LEAST_SNR = 0.45  # For each symbol: about the weakest signal that any prior can recover.
_SELF_NOISE = 0.002  # Of the signal's power: the grid of gains and the filters are not exact.


class Levels(NamedTuple):
    """What the demodulator assumes.

    Attributes:
      signal: The signal's mean power.
      scale: s, which is huge where there is no audio.
      tail: v.
    """

    signal: Float[Array, ""]
    scale: Float[Array, "symbols tones"]
    tail: Float[Array, ""]


def clipped_mean(power: Float[Array, "rows columns"], rounds: int = 4) -> Float[Array, " columns"]:
    """Each column's noise power, from a mean that leaves out the peaks."""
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
    """Ratios of sums to counts, pulled to 1 as far as chance would explain their differences."""
    logs = jnp.log((sums + 0.1) / (counts + 0.1))
    chance = spread / (counts + 0.1)
    real = jnp.maximum(((logs**2 - chance) * counts).sum() / counts.sum(), 0)
    return jnp.exp(logs * real / (real + chance))


def _signal_and_noise(on_sync: Float[Array, "arrays symbols"]) -> Array:
    """The mean power on the Costas arrays' tones, without each one's outliers."""
    total = jnp.exp(jnp.log(on_sync + 1e-30).mean(1)) * 1.5
    for _ in range(2):
        total = jnp.minimum(on_sync, 3 * total[:, None]).mean(1) / 0.97
    return total


def estimate(power: Float[Array, "symbols tones"]) -> Levels:
    """By expectation-maximisation over which tone holds the signal, for each v in turn."""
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
            as_signal = log_density(
                power, scale + jnp.maximum(total - by_tone.mean(), 0.2 * by_tone.mean()), tail
            )
            odds = p.TONE_PRIOR * jnp.exp(jnp.clip(as_signal - as_noise, -30, 30))
            counts = heard * (1 - odds / odds.sum(1, keepdims=True))
            sums = counts * power * (tail + 1) / (tail * scale + power)
            spread = _CHANCE * (tail + 2) / tail
            new = (sums * by_tone[None]).sum(0) / (counts.sum(0) + 1e-3) + 1e-30
            mean = jnp.exp(jnp.log(new).mean())
            by_tone = mean * _shrunk(new / mean * counts.sum(0), counts.sum(0), spread)
            by_symbol = _shrunk(
                _NEIGHBOURS @ (sums.sum(1) * by_symbol), _NEIGHBOURS @ counts.sum(1) + 1e-3, spread
            )
            fitness = (heard[:, 0] * (as_noise.sum(1) + jnp.log(odds.sum(1)))).sum()
            return by_tone, by_symbol, fitness

        start = floor * tail / (tail + 1), jnp.ones(p.SYMBOLS), jnp.float32(0)
        by_tone, by_symbol, fitness = jax.lax.fori_loop(0, _ITERATIONS, step, start)
        return by_symbol[:, None] * by_tone[None], fitness

    scales, fitness = jax.vmap(fit)(jnp.asarray(_TAILS))
    best = fitness.argmax()
    scale, tail = scales[best], jnp.asarray(_TAILS)[best]
    usual = jnp.exp(jnp.log(scale).mean())
    signal = jnp.maximum(total - usual, _LEAST_SNR * usual)
    return Levels(signal, jnp.where(heard, scale + _SELF_NOISE * signal, 1e6 * signal), tail)
