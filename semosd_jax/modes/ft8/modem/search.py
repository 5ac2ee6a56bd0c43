"""The coarse search: for each frequency, the time offsets where a signal is likeliest.

The score is the power on the tones of the Costas arrays against that on the other tones, as a log
likelihood ratio, plus the log of the expected number of signals there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import baseband, noise
from semosd_jax.modes.ft8.modem.places import Intensity

_EARLIEST_S, _LATEST_S = -2.5, 3.5  # The time offsets that are searched.
_LOW_HZ, _HIGH_HZ = 100.0, 4900.0  # Where the lowest tone may be.
_STEPS = 4  # Points of the grid in a symbol, and in the spacing of two tones.
STEP_HZ, STEP_S = p.SPACING_HZ / _STEPS, p.SYMBOL_S / _STEPS
_PER_SYMBOL = 800  # Complex samples, so the spectrogram is this many tones wide.
_FIRST, _LAST = round(_LOW_HZ / STEP_HZ), round(_HIGH_HZ / STEP_HZ)
_EARLIEST, _LATEST = int(_EARLIEST_S / STEP_S), int(_LATEST_S / STEP_S)
FREQUENCIES_HZ = np.arange(_FIRST, _LAST, dtype=np.float32) * np.float32(STEP_HZ)
DTS_S = np.arange(_EARLIEST, _LATEST + 1, dtype=np.float32) * np.float32(STEP_S)
_KNEE = 3.0  # Power is compressed above this many times the noise, which tames interference.
_SPREAD = 0.214  # The standard deviation of log(1 + power / _KNEE) in noise.
# Where other signals widen a frequency's scores, those are divided by this power of their variance.
# Tuned on the first 12 busy slots of ft8_results.md: 0.5 would hide signals in a crowd.
_CROWDING = 0.3


def covers(frequency_hz: float, dt_s: float) -> bool:
    """Whether a place is within the range that is searched."""
    return _LOW_HZ <= frequency_hz <= _HIGH_HZ and _EARLIEST_S <= dt_s <= _LATEST_S


def _spectrogram(spectrum: Complex[Array, " bins"]) -> Float[Array, "frames frequencies"]:
    samples = jnp.fft.ifft(spectrum[: baseband.FRAME_SYMBOLS * _PER_SYMBOL])
    hops = samples.reshape(-1, _PER_SYMBOL // _STEPS)
    frames = jnp.hstack([hops[at : len(hops) - _STEPS + at + 1] for at in range(_STEPS)])
    bins = jnp.fft.fft(frames, _STEPS * _PER_SYMBOL)[:, _FIRST : _LAST + _STEPS * p.TONES]
    return bins.real**2 + bins.imag**2


def _compressed(power: Float[Array, "frames frequencies"]) -> Float[Array, "frames frequencies"]:
    """log(1 + power / (_KNEE noise)), with each frequency's noise taken from the slot's middle."""
    first = baseband.LEAD_SYMBOLS * _STEPS
    middle = power[first : first + p.SYMBOLS * _STEPS : 2]
    return jnp.log1p(power / (_KNEE * noise.clipped_mean(middle, 3)[None]))


@jax.jit
def scores(spectrum: Complex[Array, " bins"], intensity: Intensity) -> Float[Array, "dts hz"]:
    """The log odds of a signal over `DTS_S` and `FREQUENCIES_HZ` at local peaks, else -inf."""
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
    expected = intensity.on_grid(FREQUENCIES_HZ, DTS_S, STEP_HZ / 2, STEP_S / 2)
    score = 0.4 * jnp.maximum(deviations, 0) ** 2 + jnp.log(expected * STEP_HZ * STEP_S)
    nearby = jax.lax.reduce_window(score, -jnp.inf, jax.lax.max, (3, 3), (1, 1), "SAME")
    return jnp.where(score >= nearby, score, -jnp.inf)
