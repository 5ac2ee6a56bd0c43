"""Cuts one source's audio into slots, where the clock says until the signals say otherwise."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history.memory import Memory
from semosd_jax.modes.ft8.monitor import slot_timing
from semosd_jax.modes.ft8.monitor.audio_buffer import AudioBuffer
from semosd_jax.modes.ft8.monitor.slots import Done, Span
from semosd_jax.modes.ft8.receiver.receiver import Decode
from semosd_jax.station.audio import SHORTEST_S, Audio

_LIVE_FILE_S = 13.5  # With this much of a slot, the next file is not waited for.
_LEAST_STEP_S = 2.5  # From one cut that gave messages to the next.
_HYSTERESIS_S = 2.5  # So that a clock which is half a slot off names the slots steadily.
_KEPT_S = 3 * p.SLOT_S


class Cutter:
    """Goes along a tape, slot by slot.

    Args:
      first: The tape's first piece.
      last: The cutter before it, whose rhythm still holds after a gap in the same source.
      elapsed_s: What to call the tape's start, if it has no UTC.
      done: Without such a cutter, the rhythm is that of finished audio at the tape's start.

    Attributes:
      tape: The audio.
      start: Of the next cut, on the tape.
    """

    def __init__(self, first: Audio, last: "Cutter | None", elapsed_s: float, done: Done) -> None:
        self.tape, self.is_utc = AudioBuffer(first), first.time is not None
        self._offset_s = 0.0 if self.is_utc else elapsed_s
        self.start: float = self.tape.begin
        self._floor: float = self.tape.begin - p.SLOT_S + SHORTEST_S  # No cut starts earlier.
        self._is_sure, self._has_heard, self._error_s = False, False, 0.0
        self._recent: list[tuple[bytes, float]] = []  # The last messages, and when each began.
        if last and last._has_heard and self.is_utc and last.tape.first.source == first.source:
            if self.tape.begin >= last.tape.end:
                self._floor = max(self._floor, last._floor)
            self.start = self._floor + (last.start - self._floor) % p.SLOT_S
            self._has_heard, self._error_s = True, last._error_s
        else:
            near = (done.at(first.source, self.start + slots * p.SLOT_S) for slots in range(3))
            if span := next((own for own in near if own and own.has_heard), None):
                self.start = self._floor + (span.end - self._floor) % p.SLOT_S

    @property
    def time(self) -> float:
        """The name of the next slot: the nearest multiple of 15 s by the source's clock."""
        steady = np.clip(self._error_s, -_HYSTERESIS_S, _HYSTERESIS_S)
        return max(round((self._by_clock - steady) / p.SLOT_S), 0) * p.SLOT_S

    @property
    def last_time(self) -> float:
        """`time`, of the last slot that gave messages."""
        return self.time - p.SLOT_S * round((self.start - self._floor + _LEAST_STEP_S) / p.SLOT_S)

    @property
    def error_s(self) -> float:
        """How far ahead of the signals the source's clock is."""
        return self._by_clock - self.time

    @property
    def _by_clock(self) -> float:
        return self.start + self.tape.lag_s + self._offset_s

    @property
    def _grid(self) -> float | None:
        """A time on the tape at which the clock starts a slot."""
        return -self.tape.lag_s if self.is_utc else None

    def is_ready(self, has_ended: bool) -> bool:
        """Whether the next slot's audio is there, or all of it that will come."""
        if has_ended:
            earliest = self.start + (0 if self._is_sure else slot_timing.CUTS_S[-1])
            return earliest + SHORTEST_S <= self.tape.end
        first = self.tape.first
        needed = _LIVE_FILE_S if first.live and not first.gapless else p.SLOT_S
        return self.start + needed <= self.tape.end + 1e-3

    def find(self, look: Callable[[np.ndarray], Sequence[Decode]], memory: Memory) -> None:
        """Unless the last slot was settled, moves `start` to where a quick `look` hears most."""
        if self._is_sure:
            return
        best, most = self.start, list[Decode]()
        for start in (self.start + shift for shift in slot_timing.CUTS_S):
            if start >= self._floor and self.tape.holds(start):
                heard = self.fresh(look(self.tape.cut(start)), start)
                if len(heard) > len(most):
                    best, most = start, heard
                if slot_timing.is_settled(most):
                    break
        if best == self.start and (len(most) < slot_timing.ENOUGH or slot_timing.is_settled(most)):
            if not (most and self.tape.first.gapless and self.is_utc and not self._has_heard):
                return
            # A live pipe starts at any moment. Its first cut must not hide a right clock.
            by_clock = slot_timing.centred(best, most, self._grid, memory)
            if abs(math.remainder(by_clock + self.tape.lag_s, p.SLOT_S)) > 1e-3:
                return
        start = slot_timing.centred(best, most, self._grid, memory)
        if start - p.SLOT_S >= self._floor:
            start -= p.SLOT_S  # That slot was cut in the wrong place, or not at all.
        self.start, self._is_sure = max(start, self._floor), True
        self._floor = self.start + _LEAST_STEP_S

    def fresh(self, decodes: Sequence[Decode], start: float) -> list[Decode]:
        """Those that an overlapping cut has not given already."""

        def is_old(decode: Decode) -> bool:
            own, began = decode.bits.tobytes(), start + decode.dt_s
            return any(bits == own and abs(at - began) < 1 for bits, at in self._recent)

        return [decode for decode in decodes if not is_old(decode)]

    def advance(self, heard: Sequence[Decode]) -> Span:
        """Goes on from a slot with these sure messages, and returns what that slot covered."""
        start, lacks_s = self.start, self.tape.lacks_s(self.start)
        self._is_sure = len(heard) >= slot_timing.ENOUGH
        if heard:
            self._recent = [(one.bits.tobytes(), start + one.dt_s) for one in heard]
            self._floor, self._has_heard, self._error_s = start + _LEAST_STEP_S, True, self.error_s
        if self._is_sure and not slot_timing.is_settled(heard):
            self.start = slot_timing.centred(start, heard, self._grid, Memory.empty())
        elif not self._has_heard and self.is_utc and start == self.tape.begin:
            self.start -= math.remainder(self._by_clock, p.SLOT_S)
        self.start += p.SLOT_S
        self.tape.forget(self.start - _KEPT_S)
        state = self._floor, self._is_sure, self._has_heard, lacks_s * (lacks_s > p.SYMBOL_S)
        return Span(self.tape.first.source, start, self.start, *state)

    def skip(self, span: Span) -> bool:
        """Passes over what is done, unless the tape now has more of it. Says if it moved."""
        cuts = (self.start, span.start) if span.lacks_s else ()
        if any(self.tape.lacks_s(start) < span.lacks_s - p.SYMBOL_S for start in cuts):
            return False
        _, _, self.start, self._floor, self._is_sure, self._has_heard, _ = span
        self._error_s = self.error_s
        return True
