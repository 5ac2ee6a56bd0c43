"""The last minute of a source's audio on one time axis, from which slots are cut."""

import numpy as np
from jaxtyping import Float
from scipy import fft

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.station.audio import Audio
from semosd_jax.station.audio_catalogue import OVERLAP_S

_ROUNDING_S = 1.0  # A name gives whole seconds.


class AudioBuffer:
    """Joins a source's pieces. Its times are the source's UTC, or seconds from its first sample.

    Attributes:
      first: The piece that it began with, without the samples.
      begin, end: The times of all the audio that it was given.
      lag_s: What the source's clock has gained on the audio, which a pipe may have lost.
    """

    def __init__(self, first: Audio) -> None:
        self.first, self.lag_s = first._replace(samples=np.zeros(0)), 0.0
        self.begin = self.end = first.time or 0.0
        self._pieces: list[tuple[int, np.ndarray]] = []  # Each with its first sample's index.

    def takes(self, piece: Audio) -> bool:
        """Whether a piece continues this audio: of the same source and format, with no long gap."""
        same = ("source", "sample_rate", "dial_mhz")
        if not len(piece.samples) or any(getattr(piece, n) != getattr(self.first, n) for n in same):
            return False
        return piece.time is None or piece.gapless or abs(piece.time - self.end) <= OVERLAP_S

    def ends_before(self, piece: Audio) -> bool:
        """Whether no more is to be expected, now that a piece of another source has come."""
        return piece.time is None or self.first.time is None or piece.time > self.end + OVERLAP_S

    def add(self, piece: Audio) -> None:
        """Appends a piece, or puts it at its time if that is a slot's start or far from the end."""
        start = self.end
        if piece.time is not None and piece.gapless:
            self.lag_s = piece.time - self.end
        elif piece.time is not None:
            is_slot = piece.time % p.SLOT_S == 0 and self.begin % p.SLOT_S == 0
            start = piece.time if is_slot or abs(piece.time - start) > _ROUNDING_S else start
        self._pieces.append((first := self._index(start), piece.samples))
        self.end = self.begin + (first + len(piece.samples)) / piece.sample_rate

    def forget(self, before: float) -> None:
        """Frees the audio that no slot will need."""
        first = self._index(before)
        self._pieces = [(at, own) for at, own in self._pieces if at + len(own) > first]

    def holds(self, start: float) -> bool:
        """Whether there is enough of a slot from `start` on to decode."""
        return min(start + p.SLOT_S, self.end) - max(start, self.begin) >= p.SHORTEST_S

    def lacks_s(self, start: float) -> float:
        """The seconds missing from a slot. Zeros at its end count, as in a copy under way."""
        slot, heard = self._samples(start)
        length = len(slot) - int(np.argmax(slot[::-1] != 0)) if slot.any() else 0
        return float(len(slot) - np.count_nonzero(heard[:length])) / self.first.sample_rate

    def cut(self, start: float) -> Float[np.ndarray, "180000"]:
        """A slot at 12 kHz, with zeros where there is no audio."""
        slot, heard = self._samples(start)
        if heard.any() and not heard.all():  # An offset would make a step at the edge.
            slot[heard] -= slot[heard].mean()
        if (wanted := round(p.SLOT_S * p.SAMPLE_RATE)) == len(slot):
            return slot
        return fft.irfft(fft.rfft(slot, norm="forward"), wanted, norm="forward")

    def _samples(self, start: float) -> tuple[np.ndarray, np.ndarray]:
        """A slot's samples at the source's rate, and which of them there is audio for."""
        first, size = self._index(start), round(p.SLOT_S * self.first.sample_rate)
        slot, heard = np.zeros(size, np.float32), np.zeros(size, bool)
        for at, samples in self._pieces:
            low, high = max(at, first), min(at + len(samples), first + size)
            if low < high:
                slot[low - first : high - first] = samples[low - at : high - at]
                heard[low - first : high - first] = True
        return slot, heard

    def _index(self, time: float) -> int:
        return round((time - self.begin) * self.first.sample_rate)
