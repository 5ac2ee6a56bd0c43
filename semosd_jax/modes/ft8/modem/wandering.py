"""A signal that drifts, steps in frequency, or is there for only a part of the slot.

Its state in each symbol is a hidden Markov chain: an offset from the place's frequency, or absent,
or displaced. An absent signal leaves noise. A displaced one leaves a tone that says nothing of the
message, as after lost samples or a step beyond the grid. Symbols in those two states are erasures.

The phase is not used, so this model needs a stronger signal than those of `fading`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy import linalg

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import baseband, fading, noise, trellis
from semosd_jax.modes.ft8.modem.places import Intensity

_STEPS = 8  # Points of the grid of offsets in the spacing of two tones.
_STEP_HZ = p.SPACING_HZ / _STEPS
_OFFSETS = len(fading.KINDS[0].start) - 2  # As many states as fading: one program serves both.
_BINS = np.arange(_OFFSETS + _STEPS * (p.TONES - 1)) - _OFFSETS // 2
_OFFSETS_HZ = (_BINS[:_OFFSETS] * _STEP_HZ).astype(np.float32)
REACH_HZ = float(abs(_OFFSETS_HZ).max())
_ANGLES = np.outer(np.arange(baseband.PER_SYMBOL), _BINS) * 2 * np.pi / baseband.PER_SYMBOL / _STEPS
_COS, _SIN = np.cos(_ANGLES), np.sin(_ANGLES)
_FILTERS = np.float32(np.block([[_COS, -_SIN], [_SIN, _COS]]))  # Real parts, then imaginary.
_DELAYS = np.array([0, 5, 10])  # In samples. The place is at the middle one.
# Weights of the symbols near each one. The first leave it out, and the second make a mean.
_AROUND = np.float32(linalg.toeplitz(np.r_[0, 0.8 ** np.arange(1, p.SYMBOLS)]))
_NEARBY = np.float32(linalg.toeplitz(0.6 ** np.arange(p.SYMBOLS)))
_NEARBY /= _NEARBY.sum(1, keepdims=True)

# These were tuned on simulated bands.
_WALKS_HZ = (0.07, 0.3, 0.9)  # The standard deviation of the frequency's change in a symbol.
_JUMPS = 0.01  # How often in a symbol the state is drawn afresh from `_START`.
_START = np.array([*[0.7 / _OFFSETS] * _OFFSETS, 0.15, 0.15], np.float32)
_SHARE = 0.02  # The prior probability that a signal wanders.
_TAIL = 4.0  # The noise's v: see `noise`.
# A share of the signal's power counts as noise. A tone leaks into its neighbours' filters, and
# without this a loud signal would be held to a fit that it cannot have.
_SELF_NOISE = 0.02
_LEAST_LOG_GAIN = 15.0  # A track is used if its log likelihood beats a fixed frequency's by this.


def _transition(walk_hz: float) -> Float[np.ndarray, "states states"]:
    """P(next state | state) of a random walk with jumps: reversible, with `_START` stationary."""
    line = np.pad(np.eye(_OFFSETS, k=1) + np.eye(_OFFSETS, k=-1), (0, 2))
    rates = line * (walk_hz / _STEP_HZ) ** 2 / 2 + _JUMPS * _START[None]
    return linalg.expm(rates - np.diag(rates.sum(1))).astype(np.float32)


_TRANSITIONS = np.stack([_transition(walk_hz) for walk_hz in _WALKS_HZ])


def _ratios(
    spectrum: Complex[Array, " bins"], frequency_hz: Array, dt_s: Array, delays: np.ndarray
) -> Float[Array, "symbols delays tones states"]:
    """The likelihood of each tone and state over that of noise alone, at delays in samples."""
    samples, size = baseband.cut(spectrum, frequency_hz, dt_s), p.SYMBOLS * baseband.PER_SYMBOL
    rows = jnp.stack([samples[at : at + size].reshape(p.SYMBOLS, -1) for at in delays], 1)
    real, imag = jnp.split(jnp.concatenate([rows.real, rows.imag], 2) @ _FILTERS, 2, 2)
    power = real**2 + imag**2
    middle = power[:, len(delays) // 2]
    floor = noise.rough_floor(middle, rounds=12)
    peaks = jnp.maximum((middle - 3 * floor[None]).max(1), 3 * floor.min())
    # The signal's power follows a fade down, and does not follow a stronger neighbour up.
    usual = noise.clipped_mean(peaks[:, None], 2)
    signal = jnp.minimum(jnp.exp(_NEARBY @ jnp.log(peaks)), usual)[:, None, None]
    scale = floor[None, None] + _SELF_NOISE * signal
    as_signal = noise.log_density(power, scale + signal, _TAIL)
    ratio = jnp.exp(as_signal - noise.log_density(power, scale, _TAIL))
    by_tone = jnp.stack([ratio[..., _STEPS * tone :][..., :_OFFSETS] for tone in range(p.TONES)], 2)
    # A displaced signal has any tone, at the offset that the symbols around this one suggest.
    any_tone = by_tone.mean(2)
    around = jax.nn.softmax(jnp.einsum("tu,uds->tds", _AROUND, jnp.log(any_tone)))
    displaced = (around * any_tone).sum(2)[:, :, None, None]
    absent = jnp.ones((*by_tone.shape[:3], 1))
    return jnp.concatenate([by_tone, absent, displaced * absent], 3)


def build(
    spectrum: Complex[Array, " bins"], frequency_hz: Array, dt_s: Array, intensity: Intensity
) -> trellis.Trellis:
    """The trellis of a signal that wanders, with a hypothesis for each delay and rate of drift."""
    frequency_hz = baseband.on_a_bin(frequency_hz)
    delays_s = (_DELAYS / baseband.RATE).astype(np.float32)
    ratio = _ratios(spectrum, frequency_hz, dt_s - delays_s[1], _DELAYS)
    dt_s = dt_s + np.repeat(delays_s - delays_s[1], len(_WALKS_HZ))
    cell = _SHARE * _OFFSETS * _STEP_HZ * delays_s[1] / len(_WALKS_HZ)
    expected = intensity.on_grid(frequency_hz[None], dt_s, blur_hz=p.SPACING_HZ)[:, 0]
    return trellis.Trellis(
        ratio=jnp.repeat(ratio, len(_WALKS_HZ), 1),
        start=jnp.tile(_START[None], (len(dt_s), 1)),
        transition=jnp.tile(_TRANSITIONS, (len(_DELAYS), 1, 1)),
        log_expected=jnp.log(expected * cell),
        frequency_hz=jnp.full(len(dt_s), frequency_hz),
        dt_s=dt_s,
    )


@jax.jit
def track(
    spectrum: Complex[Array, " bins"],
    sent: Int[Array, " symbols"],
    frequency_hz: Array,
    dt_s: Array,
) -> Float[Array, " symbols"]:
    """The frequency in each symbol of a signal whose tones are known, as an offset in Hz.

    It is 0 throughout unless the signal clearly leaves the frequency given.
    """
    ratio = _ratios(spectrum, frequency_hz, dt_s, np.zeros(1, int))
    emission = (ratio * jax.nn.one_hot(sent, p.TONES)[:, None, :, None]).sum(2)
    is_here = np.r_[abs(_OFFSETS_HZ) < 1.5 * _STEP_HZ, True, True]
    both = jnp.stack([emission, emission * is_here[None, None]], 2)
    around, log_likelihood = trellis.smooth(_START[None], _TRANSITIONS[1:2], both)
    weights = (around * emission)[:, 0, :_OFFSETS] + 1e-30
    from_bin = weights @ _OFFSETS_HZ / weights.sum(1)
    offsets = from_bin + baseband.on_a_bin(frequency_hz) - frequency_hz
    return offsets * (log_likelihood[0, 0] - log_likelihood[0, 1] > _LEAST_LOG_GAIN)
