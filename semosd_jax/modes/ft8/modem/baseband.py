"""A slot's audio as one spectrum, and the complex baseband of one signal in it.

Signals are subtracted from the spectrum, so the audio is transformed only once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy import fft

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import levelling

FRAME_SYMBOLS = 112  # The slot is padded to this length, so that no signal wraps around.
LEAD_SYMBOLS = 16  # A signal with a DT of 0 starts here.
FRAME_S = FRAME_SYMBOLS * p.SYMBOL_S
PER_SYMBOL = 32  # Baseband samples in a symbol, so the baseband is 32 tones wide.
RATE = PER_SYMBOL / p.SYMBOL_S
SIZE = FRAME_SYMBOLS * PER_SYMBOL  # Of a baseband, in samples or in bins.
BINS = round(5100 * FRAME_S)  # The spectrum ends at 5,100 Hz.
_BELOW = (PER_SYMBOL - p.TONES + 1) * FRAME_SYMBOLS // 2  # Bins under the lowest tone.
_FLOOR = 1e-4  # Noise 80 dB under the slot's power is assumed, so that none divides by zero.


def spectrum_of(audio: Float[np.ndarray, " samples"], rate: float) -> Complex[np.ndarray, " bins"]:
    """The spectrum of a slot's levelled audio: the same bins at any rate, and a mean power of 1."""
    audio = audio[: round(p.SLOT_S * rate)].astype(np.float64)
    audio = audio / (np.abs(audio).max() or 1)
    audio = levelling.without_clicks(audio - np.median(audio))
    audio = levelling.without_gain_control(audio, rate)
    lead = round((LEAD_SYMBOLS * p.SYMBOL_S - p.START_S) * rate)
    found = fft.rfft(np.pad(audio, (lead, 0)), round(FRAME_S * rate))[:BINS]
    found = np.pad(found, (0, BINS - len(found)))
    noise = np.random.default_rng(0).normal(0, _FLOOR, 2 * BINS).view(complex)
    return (found / (np.sqrt(np.mean(np.abs(found) ** 2)) or 1) + noise).astype(np.complex64)


def on_a_bin(frequency_hz: Array) -> Array:
    """The frequency of the spectrum's nearest bin. `cut` brings that bin to 0 Hz."""
    return jnp.round(frequency_hz * FRAME_S) / FRAME_S


def _first_bin(frequency_hz: Array) -> Array:
    return jnp.round(frequency_hz * FRAME_S).astype(jnp.int32) - _BELOW


def _advance(dt_s: Array) -> Complex[Array, " size"]:
    """The phase ramp on a baseband's bins that moves a signal's start to the first sample."""
    start = (LEAD_SYMBOLS * p.SYMBOL_S + dt_s) / FRAME_S
    angle = 2 * np.pi * (np.arange(-_BELOW, SIZE - _BELOW, dtype=np.float32) * start % 1)
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def cut(
    spectrum: Complex[Array, " bins"], frequency_hz: Array, dt_s: Array
) -> Complex[Array, " size"]:
    """A signal's baseband: samples at `RATE` from its start, with its lowest tone at 0 Hz."""
    piece = jax.lax.dynamic_slice_in_dim(spectrum, _first_bin(frequency_hz), SIZE)
    return jnp.fft.ifft(jnp.roll(piece * _advance(dt_s), -_BELOW)) * np.float32(SIZE**0.5)


def add(
    spectrum: Complex[Array, " bins"],
    samples: Complex[Array, " count"],
    frequency_hz: Array,
    dt_s: Array,
) -> Complex[Array, " bins"]:
    """The spectrum with baseband samples added at the place where `cut` would find them."""
    piece = jnp.roll(jnp.fft.fft(samples, SIZE), _BELOW) * jnp.conj(_advance(dt_s))
    first = _first_bin(frequency_hz)
    piece = jax.lax.dynamic_slice_in_dim(spectrum, first, SIZE) + piece / np.float32(SIZE**0.5)
    return jax.lax.dynamic_update_slice_in_dim(spectrum, piece, first, 0)
