"""Cuts one source's audio into slots, where the clock says until the signals say otherwise.

A cut is the 15 s of audio that are taken as a slot. Its timing is locked if the last cut gave
`slot_timing.ENOUGH` sure messages, and is searched for otherwise.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history.memory import Memory
from semosd_jax.modes.ft8.monitor import slot_timing
from semosd_jax.modes.ft8.monitor.audio_buffer import AudioBuffer
from semosd_jax.modes.ft8.monitor.slots import DecodedSpans, Span
from semosd_jax.modes.ft8.receiver.receiver import Decode
from semosd_jax.station.audio import Audio

_LIVE_FILE_S = 13.5  # With this much of a slot, the next file is not waited for.
_LEAST_STEP_S = 2.5  # From one cut that gave messages to the next.
_HYSTERESIS_S = 2.5  # So that a clock which is half a slot off names the slots steadily.
_KEPT_S = 3 * p.SLOT_S


class Cutter:
    """Steps through an unbroken stretch of audio, slot by slot.

    Args:
      first: Its first piece.
      last: The cutter before it, whose slot timing still holds after a gap in the same source.
      elapsed_s: The time that its start is given, if it has no UTC.
      done: Without such a cutter, the timing is that of any audio decoded near its start.

    Attributes:
      buffer: The audio.
      start: The time in the buffer at which the next cut starts.
    """

    def __init__(
        self, first: Audio, last: "Cutter | None", elapsed_s: float, done: DecodedSpans
    ) -> None:
        self.buffer, self.is_utc = AudioBuffer(first), first.time is not None
        self._offset_s = 0.0 if self.is_utc else elapsed_s
        self.start: float = self.buffer.begin
        self._earliest = self.buffer.begin - p.SLOT_S + p.SHORTEST_S  # Of any cut.
        self._is_locked, self._has_heard, self._error_s = False, False, 0.0
        self._recent: list[tuple[bytes, float]] = []  # The last messages, and when each began.
        if last and last._has_heard and self.is_utc and last.buffer.first.source == first.source:
            if self.buffer.begin >= last.buffer.end:
                self._earliest = max(self._earliest, last._earliest)
            self.start = self._earliest + (last.start - self._earliest) % p.SLOT_S
            self._has_heard, self._error_s = True, last._error_s
        else:
            near = (done.at(first.source, self.start + slots * p.SLOT_S) for slots in range(3))
            if span := next((own for own in near if own and own.has_heard), None):
                self.start = self._earliest + (span.end - self._earliest) % p.SLOT_S

    @property
    def time(self) -> float:
        """The time given to the next slot: the nearest multiple of 15 s by the source's clock."""
        steady = np.clip(self._error_s, -_HYSTERESIS_S, _HYSTERESIS_S)
        return max(round((self._by_clock - steady) / p.SLOT_S), 0) * p.SLOT_S

    @property
    def last_time(self) -> float:
        """The time that was given to the last slot with messages."""
        since_s = self.start - self._earliest + _LEAST_STEP_S
        return self.time - p.SLOT_S * round(since_s / p.SLOT_S)

    @property
    def error_s(self) -> float:
        """How far ahead of the signals the source's clock is."""
        return self._by_clock - self.time

    @property
    def _by_clock(self) -> float:
        """The start of the next cut, by the source's clock."""
        return self.start + self.buffer.lag_s + self._offset_s

    @property
    def _grid(self) -> float | None:
        """A time in the buffer at which the clock starts a slot."""
        return -self.buffer.lag_s if self.is_utc else None

    def is_ready(self, has_ended: bool) -> bool:
        """Whether the next slot's audio is there, or all of it that will come."""
        if has_ended:
            tried = self.start + (0 if self._is_locked else slot_timing.CUTS_S[-1])
            return tried + p.SHORTEST_S <= self.buffer.end
        first = self.buffer.first
        needed = _LIVE_FILE_S if first.live and not first.gapless else p.SLOT_S
        return self.start + needed <= self.buffer.end + 1e-3

    def find(self, look: Callable[[np.ndarray], Sequence[Decode]], memory: Memory) -> None:
        """Unless the timing is locked, moves `start` to where a quick `look` hears most."""
        if self._is_locked:
            return
        best, most = self.start, list[Decode]()
        for start in (self.start + shift for shift in slot_timing.CUTS_S):
            if start >= self._earliest and self.buffer.holds(start):
                heard = self.fresh(look(self.buffer.cut(start)), start)
                if len(heard) > len(most):
                    best, most = start, heard
                if slot_timing.is_settled(most):
                    break
        if best == self.start and (len(most) < slot_timing.ENOUGH or slot_timing.is_settled(most)):
            if not (most and self.buffer.first.gapless and self.is_utc and not self._has_heard):
                return
            # A live pipe starts at any moment. Its first cut must not hide a right clock.
            by_clock = slot_timing.centred(best, most, self._grid, memory)
            if abs(math.remainder(by_clock + self.buffer.lag_s, p.SLOT_S)) > 1e-3:
                return
        start = slot_timing.centred(best, most, self._grid, memory)
        if start - p.SLOT_S >= self._earliest:
            start -= p.SLOT_S  # That slot was cut in the wrong place, or not at all.
        self.start, self._is_locked = max(start, self._earliest), True
        self._earliest = self.start + _LEAST_STEP_S

    def fresh(self, decodes: Sequence[Decode], start: float) -> list[Decode]:
        """The decodes of a cut at `start` that an overlapping cut has not given already."""

        def is_old(decode: Decode) -> bool:
            own, began = decode.bits.tobytes(), start + decode.dt_s
            return any(bits == own and abs(at - began) < 1 for bits, at in self._recent)

        return [decode for decode in decodes if not is_old(decode)]

    def advance(self, heard: Sequence[Decode]) -> Span:
        """Goes on from a slot with these sure messages, and returns what that slot covered."""
        start, lacks_s = self.start, self.buffer.lacks_s(self.start)
        self._is_locked = len(heard) >= slot_timing.ENOUGH
        if heard:
            self._recent = [(one.bits.tobytes(), start + one.dt_s) for one in heard]
            self._earliest, self._has_heard, self._error_s = (
                start + _LEAST_STEP_S,
                True,
                self.error_s,
            )
        if self._is_locked and not slot_timing.is_settled(heard):
            self.start = slot_timing.centred(start, heard, self._grid, Memory.empty())
        elif not self._has_heard and self.is_utc and start == self.buffer.begin:
            self.start -= math.remainder(self._by_clock, p.SLOT_S)
        self.start += p.SLOT_S
        self.buffer.forget(self.start - _KEPT_S)
        state = self._earliest, self._is_locked, self._has_heard, lacks_s * (lacks_s > p.SYMBOL_S)
        return Span(self.buffer.first.source, start, self.start, *state)

    def skip(self, span: Span) -> bool:
        """Moves past a decoded span and returns True, unless there is now more of its audio."""
        cuts = (self.start, span.start) if span.lacks_s else ()
        if any(self.buffer.lacks_s(start) < span.lacks_s - p.SYMBOL_S for start in cuts):
            return False
        _, _, self.start, self._earliest, self._is_locked, self._has_heard, _ = span
        self._error_s = self.error_s
        return True
