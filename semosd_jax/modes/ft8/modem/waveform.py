"""From a message to its tones, and from tones to Gaussian frequency-shift keying (GFSK)."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Int
from scipy import special

from semosd_jax.codes import gf2
from semosd_jax.codes.ft8 import ft8
from semosd_jax.codes.linear import check_bits
from semosd_jax.errors import InputError, check_range
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.messages import packing

_STEEPNESS = math.pi * p.BANDWIDTH_TIME * math.sqrt(2 / math.log(2))


def tones(bits: ArrayLike) -> Int[np.ndarray, "*batch 79"]:
    """The tones of messages of 77 bits, with the Costas arrays."""
    code = ft8()
    word = gf2.multiply(np.asarray(check_bits(bits, code.k, "an FT8 message")), code.generator)
    values = word.reshape(*word.shape[:-1], -1, p.BITS) @ (1 << np.arange(p.BITS)[::-1])
    sent = np.empty((*word.shape[:-1], p.SYMBOLS), np.int32)
    sent[..., p.SYNC_SYMBOLS], sent[..., p.DATA_SYMBOLS] = p.SYNC_TONES, p.GRAY[values]
    return sent


def phase_parts(sent: Any, within: Float[np.ndarray, " samples"]) -> tuple[Any, Any]:
    """The phase in cycles of plain FSK, and what the Gaussian filter adds: [symbols, samples].

    A step of one tone adds the integral from x to infinity of erfc(c x) / 2, at x symbols from
    the step. Whole symbols add whole cycles, so each starts from 0.

    Args:
      sent: The tones, in NumPy or JAX.
      within: Times within a symbol, from 0 to 1.
    """

    def from_step(x: np.ndarray) -> np.ndarray:
        bell = np.exp(-((_STEEPNESS * x) ** 2)) / (_STEEPNESS * math.sqrt(math.pi))
        return ((bell - x * special.erfc(_STEEPNESS * x)) / 2).astype(within.dtype)[None]

    index = np.arange(p.SYMBOLS)
    into = sent - sent[np.maximum(index - 1, 0)]
    out_of = sent[np.minimum(index + 1, p.SYMBOLS - 1)] - sent
    rounding = into[:, None] * from_step(within) + out_of[:, None] * from_step(1 - within)
    return sent[:, None] * within[None], rounding


def envelope(times: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """A transmission's amplitude, at times in symbols from its start."""
    inside = np.clip(np.minimum(times, p.SYMBOLS - times) / p.RAMP_SYMBOLS, 0, 1)
    return np.sin(np.pi / 2 * inside) ** 2


def analytic(
    bits: ArrayLike, frequency_hz: float, sample_rate: float = p.SAMPLE_RATE
) -> Complex[np.ndarray, " samples"]:
    """A message's complex signal of unit amplitude, with tone 0 at `frequency_hz`."""
    per_symbol = round(sample_rate * p.SYMBOL_S)
    if per_symbol < 1 or abs(per_symbol - sample_rate * p.SYMBOL_S) > 1e-6:
        raise InputError(f"sample_rate must be a multiple of {p.SPACING_HZ} Hz, got {sample_rate}")
    if (sent := tones(bits)).ndim != 1:
        raise InputError(f"a waveform carries one message, got shape {np.shape(bits)}")
    plain, rounding = phase_parts(sent, np.arange(per_symbol) / per_symbol)
    times = np.arange(plain.size) / per_symbol
    cycles = (plain + rounding).ravel() + frequency_hz * p.SYMBOL_S * times
    return envelope(times) * np.exp(2j * np.pi * cycles)


def modulate(
    message: str | ArrayLike, frequency_hz: float = 1500.0, sample_rate: int = p.SAMPLE_RATE
) -> Float[np.ndarray, " samples"]:
    """The 12.64 s of audio that carry a message, with a peak of 1. It is due 0.5 s into a slot.

    Args:
      message: Its text, or its 77 bits.
      frequency_hz: The frequency of the lowest tone.
      sample_rate: A multiple of 25 Hz.
    """
    check_range("sample_rate", sample_rate, 4 * p.WIDTH_HZ, 1e6)
    check_range("frequency_hz", frequency_hz, 0, sample_rate / 2 - p.WIDTH_HZ)
    bits = packing.pack(message) if isinstance(message, str) else message
    return analytic(bits, frequency_hz, sample_rate).imag.astype(np.float32)
