"""Takes a decoded signal out of the spectrum, so that weaker ones under it can be heard.

The signal is its known waveform on its frequency's track, times a gain that changes slowly.
Smaller terms, with gains of their own, take up a slope and a curve across the tones (multipath,
filters, an error in the time) and a transmitter that does not round its steps. Each gain is a
Gaussian process, whose time scale and strength are those of the highest marginal likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int
from scipy import interpolate, linalg

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import baseband, waveform
from semosd_jax.modes.ft8.modem.noise import clipped_mean

_WITHIN = np.arange(baseband.PER_SYMBOL, dtype=np.float32) / baseband.PER_SYMBOL
_TIMES = np.arange(p.SYMBOLS, dtype=np.float32)[:, None] + _WITHIN[None]
_ENVELOPE = waveform.envelope(_TIMES).astype(np.float32)
_TIME_SCALES = (1.0, 1.5, 2.5, 4, 7, 15, 50)  # In symbols.
_STRENGTHS = np.geomspace(1e-2, 1e3, 16, dtype=np.float32)  # A gain's power over the noise's.


def _processes() -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of each time scale's covariance (Matern 5/2)."""
    x = 5**0.5 * linalg.toeplitz(np.arange(p.SYMBOLS)) / np.array(_TIME_SCALES)[:, None, None]
    values, vectors = np.linalg.eigh((1 + x + x**2 / 3) * np.exp(-x))
    return np.maximum(values, 0).astype(np.float32), vectors.astype(np.float32)


_EIGENVALUES, _EIGENVECTORS = _processes()
_VARIANCES = 1 + _STRENGTHS[None, :, None] * _EIGENVALUES[:, None]
_SPLINE = interpolate.CubicSpline(np.arange(p.SYMBOLS) + 0.5, np.eye(p.SYMBOLS), bc_type="natural")
_TO_SAMPLES = np.float32(_SPLINE(_TIMES.ravel()))  # Interpolates from symbols to samples.


class SignalFit(NamedTuple):
    """The model of a decoded signal that was subtracted from the spectrum."""

    samples: Complex[Any, " count"]  # The baseband that was subtracted.
    track_hz: Float[Any, " symbols"]  # Each symbol's offset from `frequency_hz`.
    frequency_hz: Float[Any, ""]  # The frequency of the lowest tone.
    dt_s: Float[Any, ""]
    dt_error_s: Float[Any, ""]  # What the next fit should add to `dt_s`.
    snr_db: Float[Any, ""]  # The SNR in 2,500 Hz.


def unfitted(frequency_hz: float, dt_s: float, track_hz: ArrayLike = 0.0) -> SignalFit:
    """A fit with nothing subtracted yet. Its frequency is the median along the track."""
    track = np.broadcast_to(track_hz, p.SYMBOLS).astype(np.float32)
    numbers = np.array([frequency_hz + np.median(track), dt_s, 0, 0], np.float32)
    return SignalFit(np.zeros(_TIMES.size, np.complex64), track - np.median(track), *numbers)


def _smooth(gains: Complex[Array, " symbols"]) -> Complex[Array, "symbols samples"]:
    """The posterior mean of a gain at every sample, from a noisy value for each symbol."""
    parts = jnp.einsum("pt,ltk->plk", jnp.stack([gains.real, gains.imag]), _EIGENVECTORS)
    noise = ((parts**2).sum(0)[:, None] / _VARIANCES).mean(2)
    misfit = jnp.log(noise + 1e-30) + np.log(_VARIANCES).mean(2)
    scale, strength = jnp.divmod(misfit.argmin(), len(_STRENGTHS))
    kept = parts[:, scale] * (1 - 1 / jnp.asarray(_VARIANCES)[scale, strength])[None]
    smooth = kept @ jnp.asarray(_EIGENVECTORS)[scale].T @ _TO_SAMPLES.T
    return jax.lax.complex(smooth[0], smooth[1]).reshape(_TIMES.shape)


def _floor(residual: Complex[Array, "symbols samples"]) -> Array:
    """The noise power in one tone and symbol, from the quieter tones: others may hold signals."""
    floor = clipped_mean(jnp.abs(jnp.fft.fft(residual)) ** 2)
    return jnp.sort(floor)[baseband.PER_SYMBOL // 3] / 0.94


@jax.jit
def put_back(spectrum: Complex[Array, " bins"], fit: SignalFit) -> Complex[Array, " bins"]:
    """The spectrum with a subtracted signal added again."""
    return baseband.add(spectrum, fit.samples, fit.frequency_hz, fit.dt_s)


@jax.jit
def refit(
    spectrum: Complex[Array, " bins"], sent: Int[Array, " symbols"], old: SignalFit
) -> tuple[Complex[Array, " bins"], SignalFit]:
    """The spectrum with `old` put back and the tones `sent` subtracted afresh, and the new fit."""
    spectrum = put_back(spectrum, old)
    dt_s = old.dt_s + old.dt_error_s
    samples = baseband.cut(spectrum, old.frequency_hz, dt_s)[: _TIMES.size].reshape(_TIMES.shape)
    plain, rounding = waveform.phase_parts(sent.astype(jnp.float32), _WITHIN)
    turns = (old.frequency_hz - baseband.on_a_bin(old.frequency_hz) + old.track_hz) * p.SYMBOL_S
    offset = jnp.cumsum(turns)[:, None] + turns[:, None] * (_WITHIN[None] - 1)
    carrier = _ENVELOPE * jnp.exp(2j * np.pi * (plain + rounding + offset))
    glide = jnp.asarray(jnp.gradient(rounding, axis=1)) * baseband.PER_SYMBOL
    tone = sent[:, None] + glide - (p.TONES - 1) / 2
    shapes = jnp.stack([jnp.ones_like(tone), tone, tone**2 - (tone**2).mean(), rounding])
    received = samples * carrier.conj()

    def one_term(step: Array, gains: Array) -> Array:
        term = step % len(shapes)
        shape, rest = shapes[term], received - (gains * shapes).sum(0)
        update = (rest * shape).mean(1) / (shape**2).mean()
        return gains.at[term].set(_smooth(gains[term].mean(1) + update))

    gains = jax.lax.fori_loop(0, 2 * len(shapes), one_term, jnp.zeros(shapes.shape, jnp.complex64))
    model = (gains * shapes).sum(0) * carrier
    power = (jnp.abs(gains[0]) ** 2).mean() + 1e-30
    # A delay d turns each tone by -2 pi f d.
    slope = (gains[1] * gains[0].conj()).mean().imag / power
    error_s = jnp.clip(-slope / (2 * np.pi * p.SPACING_HZ), -0.01, 0.01)
    floor = _floor(samples - model) / baseband.PER_SYMBOL**2
    snr = jnp.maximum(power, (jnp.abs(received.mean(1)) ** 2).mean() - 2 * floor) / floor
    snr_db = 10 * jnp.log10(snr * p.SPACING_HZ / p.SNR_BANDWIDTH_HZ)
    fit = old._replace(samples=model.ravel(), dt_s=dt_s, dt_error_s=error_s, snr_db=snr_db)
    return baseband.add(spectrum, -fit.samples, old.frequency_hz, dt_s), fit
