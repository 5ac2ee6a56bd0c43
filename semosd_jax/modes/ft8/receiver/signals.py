"""A signal that was found in the slot being decoded, and the place where it was looked for."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt8

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history.memory import Heard
from semosd_jax.modes.ft8.modem import subtraction, wandering, waveform

SURE = 0.99  # From this confidence on, a message is "sure": it is subtracted and remembered.
NEAR_HZ = p.WIDTH_HZ + p.SPACING_HZ  # Signals closer than this disturb each other.
SAME_HZ, _SAME_S = 3.0, 0.06  # Within these, what is left of a signal has its Costas arrays.


class Place(NamedTuple):
    """Where to look, and whether under the model of `wandering` or that of `fading`."""

    frequency_hz: float
    dt_s: float
    wanders: bool = False


@dataclasses.dataclass(eq=False)
class Signal:
    """A detected message, the place that was examined for it, and its latest fit to the audio."""

    bits: UInt8[np.ndarray, " 77"]
    confidence: float
    log_evidence: float
    place: Place
    fit: subtraction.SignalFit
    confidence_alone: float = 1.0  # With an empty memory.

    @functools.cached_property
    def tones(self) -> Int[np.ndarray, " symbols"]:
        """The tone that was sent in each symbol."""
        return waveform.tones(self.bits)

    @property
    def heard(self) -> Heard:
        """The signal's bits, place and SNR, in the form that the memory takes."""
        fit = self.fit
        return Heard(self.bits, float(fit.frequency_hz), float(fit.dt_s), float(fit.snr_db))

    @property
    def power(self) -> float:
        """The mean power of what was subtracted, on the spectrum's scale."""
        return float(np.mean(abs(self.fit.samples) ** 2))

    def is_at(self, place: Place) -> bool:
        """Whether examining `place` would find this signal."""
        reach_hz, fit = wandering.REACH_HZ if place.wanders else SAME_HZ, self.fit
        is_close = abs(fit.frequency_hz - place.frequency_hz) < reach_hz
        return is_close and abs(fit.dt_s - place.dt_s) < _SAME_S

    def overlaps(self, other: "Signal") -> bool:
        """Whether the two signals are close enough in frequency to disturb each other."""
        return abs(float(self.fit.frequency_hz) - float(other.fit.frequency_hz)) < NEAR_HZ

    def has_bits_of(self, other: "Signal") -> bool:
        """Whether the two signals carry the same message."""
        return np.array_equal(self.bits, other.bits)
