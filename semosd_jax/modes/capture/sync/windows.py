"""The latest values of a capture, and the windows that alignments cut from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from semosd_jax.decoders.base import CERTAIN
from semosd_jax.modes.capture.layout import FrameLayout


class Alignment(NamedTuple):
    """The hypothesis that frames start at `phase` modulo their length, and have this sign."""

    phase: int
    sign: int


class Windows(NamedTuple):
    """What some alignments cut from a capture in some steps, with their signs applied.

    Attributes:
      start: Each window's position in the capture.
      number: Its number within its frame.
      values: Its values, descrambled and in the order of the code.
      sync: The values of the sync word before it, positive where they agree. Zeros inside a frame.
    """

    start: Int[np.ndarray, "*batch"]
    number: Int[np.ndarray, "*batch"]
    values: Float[np.ndarray, "*batch n"]
    sync: Float[np.ndarray, "*batch bits"]


class CaptureBuffer:
    """Values by their position in the capture. Those before `first`, or not held, read as erased.

    Attributes:
      layout: The transmitter's layout.
      end: How many values have arrived.
    """

    def __init__(self, layout: FrameLayout, first: int = 0) -> None:
        self.layout, self.end = layout, 0
        self._first, self._parts = first, [np.zeros(0)]

    def extend(self, values: Float[np.ndarray, " values"]) -> None:
        """Appends the next values of the capture."""
        self._parts.append(np.clip(values[max(self._first - self.end, 0) :], -CERTAIN, CERTAIN))
        self.end += len(values)

    def forget(self, before: int) -> None:
        """Drops the values before a position."""
        if self._first < before <= self.end:
            self._parts, self._first = [self._held[before - self._first :]], before

    @property
    def _held(self) -> Float[np.ndarray, " values"]:
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]

    def between(self, start: int, stop: int) -> Float[np.ndarray, " values"]:
        """The values from position `start` up to `stop`."""
        held = self._held[max(start - self._first, 0) : max(stop - self._first, 0)]
        lead = min(max(self._first - start, 0), stop - start)
        return np.concatenate([np.zeros(lead), held, np.zeros(stop - start - lead - len(held))])

    def windows(
        self, alignments: Sequence[Alignment], near: int, steps: Int[np.ndarray, " steps"]
    ) -> Windows:
        """Windows `[steps, alignments]`. Step 0 is each one's first from `near` - n/2 on."""
        layout, lead = self.layout, len(self.layout.sync)
        phase, sign = np.transpose(alignments)
        start, number = layout.blocks(phase[None], near - layout.n // 2, steps[:, None])
        stretch = self.between(start.min() - lead, start.max() + layout.n)
        every = np.lib.stride_tricks.sliding_window_view(stretch, lead + layout.n)
        cut = every[start - start.min()] * sign[:, None]
        sync = cut[..., :lead] * layout.sync * (number == 0)[..., None]
        return Windows(start, number, layout.to_code_order(cut[..., lead:], number), sync)
