"""The coarse search: for each frequency, the time offsets where a signal is likeliest.

The score is the power on the tones of the Costas arrays against that on the other tones, as a log
likelihood ratio, plus the log of the expected number of signals there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import baseband, noise, places
from semosd_jax.modes.ft8.prior.forecast import Forecast

_STEPS = 4  # For each symbol and for each tone.
STEP_HZ, STEP_S = p.SPACING_HZ / _STEPS, p.SYMBOL_S / _STEPS
_PER_SYMBOL = 800  # Complex samples, so the spectrogram is this many tones wide.
_FIRST, _LAST = round(baseband.LOW_HZ / STEP_HZ), round(baseband.HIGH_HZ / STEP_HZ)
_EARLIEST, _LATEST = int(baseband.EARLIEST_S / STEP_S), int(baseband.LATEST_S / STEP_S)
FREQUENCIES_HZ = np.arange(_FIRST, _LAST, dtype=np.float32) * np.float32(STEP_HZ)
DTS_S = np.arange(_EARLIEST, _LATEST + 1, dtype=np.float32) * np.float32(STEP_S)
_KNEE = 3.0  # Power is compressed above this many times the noise, which tames interference.
_SPREAD = 0.214  # The standard deviation of log(1 + power / _KNEE) in noise.
# Where other signals widen a frequency's scores, those are divided by this power of their variance.
# It was tuned on the first 12 busy slots of docs/ft8.md: 0.5 would hide signals in a crowd.
_CROWDING = 0.3


def covers(
    frequency_hz: Float[np.ndarray, " places"], dt_s: Float[np.ndarray, " places"]
) -> Bool[np.ndarray, " places"]:
    """Whether each place is within the search."""
    within = (frequency_hz >= baseband.LOW_HZ) & (frequency_hz <= baseband.HIGH_HZ)
    return within & (dt_s >= baseband.EARLIEST_S) & (dt_s <= baseband.LATEST_S)


def _spectrogram(spectrum: Complex[Array, " bins"]) -> Float[Array, "frames frequencies"]:
    samples = jnp.fft.ifft(spectrum[: baseband.FRAME_SYMBOLS * _PER_SYMBOL])
    hops = samples.reshape(-1, _PER_SYMBOL // _STEPS)
    frames = jnp.hstack([hops[at : len(hops) - _STEPS + at + 1] for at in range(_STEPS)])
    bins = jnp.fft.fft(frames, _STEPS * _PER_SYMBOL)[:, _FIRST : _LAST + _STEPS * p.TONES]
    return bins.real**2 + bins.imag**2


def _compressed(power: Float[Array, "frames frequencies"]) -> Float[Array, "frames frequencies"]:
    """Against each frequency's own noise, which is estimated in the middle of the slot."""
    first = baseband.LEAD_SYMBOLS * _STEPS
    middle = power[first : first + p.SYMBOLS * _STEPS : 2]
    return jnp.log1p(power / (_KNEE * noise.clipped_mean(middle, 3)[None]))


@jax.jit
def scores(spectrum: Complex[Array, " bins"], band: Forecast) -> Float[Array, "times frequencies"]:
    """The log odds of a signal at each point of the grid; minus infinity but at the peaks."""
    level, width = _compressed(_spectrogram(spectrum)), len(FREQUENCIES_HZ)
    level = jnp.pad(level, [(0, _LATEST), (0, 0)])
    by_tone = [level[:, _STEPS * tone :][:, :width] for tone in range(p.TONES)]
    mean = jax.lax.optimization_barrier(sum(by_tone) / p.TONES)
    excess = jnp.zeros((len(DTS_S), width))
    for symbol, tone in zip(p.SYNC_SYMBOLS, p.SYNC_TONES, strict=True):
        first = (baseband.LEAD_SYMBOLS + symbol) * _STEPS + _EARLIEST
        excess += (by_tone[tone] - mean)[first : first + len(DTS_S)]
    excess = jax.lax.optimization_barrier(excess)
    deviations = excess / (_SPREAD * np.sqrt(len(p.SYNC_SYMBOLS) * (1 - 1 / p.TONES)))
    spread = jnp.ones(width)
    for _ in range(2):
        spread = jnp.maximum(jnp.minimum(deviations**2, 6 * spread[None]).mean(0), 1)
    deviations /= spread[None] ** _CROWDING
    expected = places.on_grid(band, FREQUENCIES_HZ, DTS_S, (STEP_HZ / 2, STEP_S / 2))
    score = 0.4 * jnp.maximum(deviations, 0) ** 2 + jnp.log(expected * STEP_HZ * STEP_S)
    nearby = score
    for axis in (0, 1):
        padded = jnp.pad(nearby, [(1 - axis,) * 2, (axis,) * 2], constant_values=-jnp.inf)
        shifts = (
            jax.lax.slice_in_dim(padded, at, at + score.shape[axis], 1, axis) for at in (0, 2)
        )
        nearby = jnp.maximum(nearby, jnp.maximum(*shifts))
    return jnp.where(score >= nearby, score, -jnp.inf)
