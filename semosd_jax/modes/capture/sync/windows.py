"""The latest stretch of a capture, and the windows that tracks cut from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from semosd_jax.decoders.base import CERTAIN
from semosd_jax.modes.capture.layout import FrameLayout


class Track(NamedTuple):
    """A hypothesis of alignment: frames start at `phase` modulo their length, with this sign."""

    phase: int
    sign: int


class Windows(NamedTuple):
    """What some tracks hold in some rounds, with their signs applied.

    Attributes:
      start: Each window's place in the capture.
      number: Its number within its frame.
      values: In the order of the code.
      sync: The values of the sync word before it, positive where they agree. Zeros inside a frame.
    """

    start: Int[np.ndarray, "rounds tracks"]
    number: Int[np.ndarray, "rounds tracks"]
    values: Float[np.ndarray, "rounds tracks n"]
    sync: Float[np.ndarray, "rounds tracks bits"]


class Stream:
    """Values by their place in the capture. Those that it does not hold read as erased.

    Attributes:
      layout: Of the transmitter.
      end: How many have arrived.
    """

    def __init__(self, layout: FrameLayout, first: int = 0) -> None:
        self.layout, self.end = layout, 0
        self._first, self._parts = first, [np.zeros(0)]

    def extend(self, values: Float[np.ndarray, " values"]) -> None:
        """Takes the next values."""
        self._parts.append(np.clip(values[max(self._first - self.end, 0) :], -CERTAIN, CERTAIN))
        self.end += len(values)

    def forget(self, before: int) -> None:
        """Drops the values before a place."""
        if self._first < before <= self.end:
            self._parts, self._first = [self._held[before - self._first :]], before

    @property
    def _held(self) -> Float[np.ndarray, " values"]:
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]

    def between(self, start: int, stop: int) -> Float[np.ndarray, " values"]:
        """The values from `start` up to `stop`."""
        held = self._held[max(start - self._first, 0) : max(stop - self._first, 0)]
        lead = min(max(self._first - start, 0), stop - start)
        return np.concatenate([np.zeros(lead), held, np.zeros(stop - start - lead - len(held))])

    def windows(
        self, tracks: Sequence[Track], near: int, rounds: Int[np.ndarray, " rounds"]
    ) -> Windows:
        """Round 0 has each track's first window that starts after half a block before `near`."""
        layout, lead = self.layout, len(self.layout.sync)
        phase, sign = np.transpose(tracks)
        start, number = layout.blocks(phase, near - layout.n // 2, rounds)
        stretch = self.between(start.min() - lead, start.max() + layout.n)
        every = np.lib.stride_tricks.sliding_window_view(stretch, lead + layout.n)
        cut = every[start - start.min()] * sign[:, None]
        sync = cut[..., :lead] * layout.sync * (number == 0)[..., None]
        return Windows(start, number, layout.to_code_order(cut[..., lead:], number), sync)
