"""The fine search around a place: a few hypotheses of time, frequency and fading.

The phase runs on across symbols, so the gain at the tone that was sent is a narrowband process.
Each symbol's tones are averaged by their probabilities, and that sequence's periodogram is matched
to each kind of fading. No message is involved, so no choice made here can favour one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import baseband, fading, noise
from semosd_jax.modes.ft8.modem.places import Intensity
from semosd_jax.runtime.indexing import argmin

_REACH = 8  # Samples either way: a step of the coarse search.
_WINDOW = baseband.PER_SYMBOL + 2 * _REACH
_DELAYS = np.arange(-_REACH, _REACH + 1, dtype=np.float32)
_STEP_HZ = p.SPACING_HZ / 256
_OFFSETS_HZ = (np.arange(-80, 80) * _STEP_HZ).astype(np.float32)
_SOFT_SNR = 0.5  # The averaged sequence's SNR a symbol, at the threshold of decoding.
_BOOST = 1 / 0.7  # The power of that sequence over its noise.


class SyncHypotheses(NamedTuple):
    """The best few frequencies and time offsets for each of `fading.KINDS`, in that order.

    Attributes:
      log_expected: The log of the number of signals expected with about that frequency and DT.
      tones: The matched filters' outputs, with the frequency offset removed.
      score: The search's best log likelihood ratio, plus the log of the signals expected there.
    """

    frequency_hz: Float[Array, " hypotheses"]
    dt_s: Float[Array, " hypotheses"]
    log_expected: Float[Array, " hypotheses"]
    tones: Complex[Array, "hypotheses symbols tones"]
    score: Float[Array, ""]


def _periodogram_weights() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each kind of fading: weights on the periodogram, a constant, and a peak's width in Hz.

    This is Whittle's likelihood of a Gaussian process in white noise.
    """
    lags = np.arange(p.SYMBOLS)
    grid = np.arange(256) * _STEP_HZ
    weights, constants, widths = [], [], []
    for kind in fading.KINDS:
        taper = kind.correlation * (1 - lags / p.SYMBOLS) * np.where(lags, 2, 1)
        density = np.cos(2 * np.pi * p.SYMBOL_S * np.outer(grid, lags)) @ taper
        gain = _SOFT_SNR * density / (1 + _SOFT_SNR * density)
        index = np.arange(256)[:, None] - np.round(_OFFSETS_HZ / _STEP_HZ).astype(int)
        weights.append(gain[index % 256] * p.SYMBOLS / 256)
        constants.append((np.log1p(_SOFT_SNR * density) + (_BOOST - 1) * gain).mean() * p.SYMBOLS)
        widths.append(0.5 * p.SPACING_HZ / density.max())
    return np.stack(weights, 1, dtype="f"), np.array(constants, "f"), np.array(widths, "f")


_WEIGHTS, _CONSTANTS, _WIDTHS_HZ = _periodogram_weights()


def _filters(delay: Array, offset_hz: Array) -> Complex[Array, "window count tones"]:
    """The filter matched to each tone, for each pair of a delay in samples and an offset."""
    since = np.arange(_WINDOW, dtype=np.float32)[:, None] - _REACH - delay[None]
    inside = jnp.clip(jnp.minimum(since, baseband.PER_SYMBOL - since) + 0.5, 0, 1)
    hz = p.SPACING_HZ * np.arange(p.TONES, dtype=np.float32)[None] + offset_hz[:, None]
    angle = -2 * np.pi / baseband.RATE * since[..., None] * hz[None]
    return inside[..., None] * jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def _apply(windows: Array, filters: Array) -> Complex[Array, "count symbols tones"]:
    """Each filter's output for each symbol's window. A real product is several times quicker."""
    to_real = jnp.concatenate([filters.real, -filters.imag])
    to_imag = jnp.concatenate([filters.imag, filters.real])
    samples = jnp.hstack([windows.real, windows.imag])
    parts = jnp.einsum("tw,pwcm->pctm", samples, jnp.stack([to_real, to_imag]))
    return jax.lax.complex(parts[0], parts[1])


def _soft_gains(tones: Complex[Array, "delays symbols tones"]) -> Complex[Array, "delays symbols"]:
    """Each symbol's tones averaged by their probabilities, and scaled to a power of `_BOOST`."""
    power = tones.real**2 + tones.imag**2
    floor = noise.rough_floor(power[_REACH])
    power /= floor[None, None]
    on_sync = power[:, p.SYNC_SYMBOLS, p.SYNC_TONES]
    limit = 6 + 2 * jnp.expm1(jnp.log1p(on_sync).mean(1).max())
    trust = 1 / (1 + (power / limit) ** 2)  # A tone far stronger than the signal is ignored.
    odds = p.TONE_PRIOR[None] * (1 + trust * power / 4) ** 4
    share = odds / odds.sum(2, keepdims=True) * jnp.sqrt(trust / floor[None, None])
    soft = (tones * share).sum(2) * np.where(p.TONE_PRIOR.max(1) == 1, 1, 0.6).astype("f")[None]
    return soft / jnp.sqrt(jnp.maximum((soft.real**2 + soft.imag**2).mean(), 1e-9) / _BOOST)


def hypotheses(
    spectrum: Complex[Array, " bins"], frequency_hz: Array, dt_s: Array, intensity: Intensity
) -> SyncHypotheses:
    """The best few hypotheses within 2 Hz and 40 ms of a place."""
    frequency_hz = baseband.on_a_bin(frequency_hz)
    samples = baseband.cut(spectrum, frequency_hz, dt_s - _REACH / baseband.RATE)
    rows = samples.reshape(-1, baseband.PER_SYMBOL)
    windows = jnp.hstack([rows[: p.SYMBOLS], rows[1 : p.SYMBOLS + 1, : 2 * _REACH]])
    with jax.ensure_compile_time_eval():
        fixed = _filters(jnp.asarray(_DELAYS), jnp.zeros(len(_DELAYS)))
    lines = jnp.fft.fft(_soft_gains(_apply(windows, fixed)), 256)
    fit = jnp.einsum("dl,lkf->kdf", (lines.real**2 + lines.imag**2) / p.SYMBOLS, _WEIGHTS)
    expected = intensity.on_grid(frequency_hz + _OFFSETS_HZ, dt_s + _DELAYS / baseband.RATE)
    score = fit - _CONSTANTS[:, None, None] + jnp.log(expected)[None]

    found = []
    for kind, own, width_hz in zip(fading.KINDS, score, _WIDTHS_HZ, strict=True):
        remaining = own
        for _ in range(kind.hypotheses):
            row, column = jnp.divmod(argmin(-remaining.ravel()), len(_OFFSETS_HZ))
            inner = jnp.clip(row, 1, 2 * _REACH - 1)
            before, peak, after = (own[inner + step, column] for step in (-1, 0, 1))
            vertex = (after - before) / jnp.maximum(2 * (2 * peak - before - after), 1e-6)
            delay = inner - _REACH + jnp.clip(vertex, -1, 1)  # At the top of a fitted parabola.
            offset_hz = jnp.asarray(_OFFSETS_HZ)[column]
            cell = kind.share * width_hz * 1.5 / baseband.RATE
            found.append((delay, offset_hz, jnp.log(expected[row, column] * cell)))
            near_dt = abs(_DELAYS - delay) < 2.5
            near_hz = abs(_OFFSETS_HZ - offset_hz) < 2 * width_hz
            remaining = jnp.where(near_dt[:, None] & near_hz[None], -jnp.inf, remaining)
    delay, offset_hz, log_expected = (jnp.stack(x) for x in zip(*found, strict=True))
    angle = -2 * np.pi * p.SYMBOL_S * offset_hz[:, None] * np.arange(p.SYMBOLS, dtype="f")[None]
    turn = jax.lax.complex(jnp.cos(angle), jnp.sin(angle))[..., None]
    tones = _apply(windows, _filters(delay, offset_hz)) * turn
    dt_s += delay / baseband.RATE
    return SyncHypotheses(frequency_hz + offset_hz, dt_s, log_expected, tones, score.max())
