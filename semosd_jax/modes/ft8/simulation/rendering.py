"""The audio of a simulated FT8 slot: transmissions through fading, in white noise."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from semosd_jax.errors import check_range
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.messages import packing
from semosd_jax.modes.ft8.modem import waveform

NOISE_RMS = 0.01  # A crowded band then stays within the full scale of an audio file, which is 1.
MAX_DT_S = 5.0
MAX_FREQUENCY_HZ = p.SAMPLE_RATE / 2 - p.WIDTH_HZ
MAX_SPREAD_HZ = 30.0  # The widest in ITU-R F.1487.
_PATH_DELAY_S = 1e-3

# Each signal is made at a low complex rate and its spectrum added to the band's. The frame is
# longer than the slot, so that what starts early or ends late is cut off and does not wrap in.
_RATE = 400
_FRAME_S = 20
_BINS = np.arange(-_RATE * _FRAME_S // 2, _RATE * _FRAME_S // 2)
_FADING_PERIOD_S = 100  # Long enough that the ends of a transmission are not neighbours in it.


class Transmission(NamedTuple):
    """A signal on the band.

    Attributes:
      message: Its text, with any hashed call written out as `<CALL>`.
      frequency_hz: The frequency of the lowest tone.
      dt_s: It starts this long after it is due, which is 0.5 s into the slot.
      snr_db: Its mean power over that of the noise in 2,500 Hz, as WSJT-X defines it.
      spread_hz: The Doppler spread of its fading (twice the standard deviation), or 0 for none.
    """

    message: str
    frequency_hz: float
    dt_s: float
    snr_db: float
    spread_hz: float = 0.0


def render(
    transmissions: Iterable[Transmission], seed: int | Sequence[int]
) -> Float[np.ndarray, "180000"]:
    """A slot of audio at 12 kHz.

    Fading is Watterson's, as in ITU-R F.1487: two Rayleigh paths of equal mean power, 1 ms apart,
    each with a Gaussian Doppler spectrum. The noise depends on the seed alone, so subtracting
    `render([], seed)` leaves the signals.
    """
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal(round(p.SLOT_S * p.SAMPLE_RATE), np.float32)
    spectrum = np.zeros(p.SAMPLE_RATE * _FRAME_S // 2 + 1, np.complex64)
    for sent in transmissions:
        check_range("frequency_hz", sent.frequency_hz, 0, MAX_FREQUENCY_HZ)
        check_range("dt_s", sent.dt_s, -MAX_DT_S, MAX_DT_S)
        check_range("snr_db", sent.snr_db, -200, 200)
        check_range("spread_hz", sent.spread_hz, 0, MAX_SPREAD_HZ)
        centre = round((sent.frequency_hz + p.WIDTH_HZ / 2) * _FRAME_S)
        inside = (-centre < _BINS) & (len(spectrum) - 1 - centre > _BINS)
        spectrum[centre + _BINS[inside]] += _spectrum(sent, centre / _FRAME_S, rng)[inside]
    signals = fft.irfft(spectrum, norm="forward")[: len(noise)]
    return np.float32(NOISE_RMS) * (signals + noise)


def rayleigh_gain(
    times_s: Float[np.ndarray, " samples"], spread_hz: float, rng: np.random.Generator
) -> Complex[np.ndarray, " samples"]:
    """A Rayleigh path's complex gain. Its correlation at lag t is exp(-(pi spread t)^2 / 2)."""
    sigma = spread_hz / 2
    # At 64 samples in 1 / sigma, linear interpolation loses under 0.01 dB.
    count = fft.next_fast_len(math.ceil(64 * sigma * _FADING_PERIOD_S) + 64)
    reach = math.floor(5 * sigma * _FADING_PERIOD_S)
    lines = np.arange(-reach, reach + 1)
    power = np.exp(-((lines / _FADING_PERIOD_S / sigma) ** 2) / 2)
    draws = rng.standard_normal(2 * len(lines)).view(complex)
    spectrum = np.zeros(count, complex)
    spectrum[lines] = np.sqrt(power / power.sum() / 2) * draws
    grid = np.arange(count) * _FADING_PERIOD_S / count
    return np.interp(times_s, grid, fft.ifft(spectrum, norm="forward"))


def _spectrum(
    sent: Transmission, centre_hz: float, rng: np.random.Generator
) -> Complex[np.ndarray, " bins"]:
    """A received signal's Fourier coefficients around `centre_hz`, for noise of unit variance."""
    signal = waveform.analytic(packing.pack(sent.message), sent.frequency_hz - centre_hz, _RATE)

    def delayed(path: np.ndarray, delay_s: float) -> np.ndarray:
        coefficients = fft.fftshift(fft.fft(path, len(_BINS), norm="forward"))
        return coefficients * np.exp(-2j * np.pi * delay_s / _FRAME_S * _BINS)

    start_s = p.START_S + sent.dt_s
    if sent.spread_hz:
        times = np.arange(len(signal)) / _RATE
        first, second = (signal * rayleigh_gain(times, sent.spread_hz, rng) for _ in range(2))
        received = (delayed(first, start_s) + delayed(second, start_s + _PATH_DELAY_S)) / 2**0.5
    else:
        received = delayed(signal, start_s) * np.exp(2j * np.pi * rng.random())
    # A real signal has half of its power at negative frequencies.
    power = 10 ** (sent.snr_db / 10) * p.SNR_BANDWIDTH_HZ / (p.SAMPLE_RATE / 2)
    return math.sqrt(power / 2) * received
