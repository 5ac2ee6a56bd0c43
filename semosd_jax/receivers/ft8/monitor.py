"""Audio of any length in, slots out: a receiver that keeps time by the signals."""

import collections
import copy
import math
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from semosd_jax.errors import InputError, check_range
from semosd_jax.io import files
from semosd_jax.io.audio import Audio
from semosd_jax.receivers.ft8 import protocol as p
from semosd_jax.receivers.ft8 import rhythm
from semosd_jax.receivers.ft8.cutter import Cutter
from semosd_jax.receivers.ft8.memory import Memory, delayed, tune
from semosd_jax.receivers.ft8.receiver import Decode, Receiver, checked_audio, sure
from semosd_jax.receivers.ft8.records import NEVER
from semosd_jax.receivers.ft8.second_look import REACH, look_again
from semosd_jax.receivers.ft8.slots import Done, Slot, Span

LIVE_S = 8.0  # No pass of a live slot starts later than this after its end.
_NOTED_ERROR_S, _BELIEVED_ERROR_S = 1.0, 3.0  # Of the audio's clock.
_CLIPPED = 0.01  # The share of samples at full scale that gets a note.


class Monitor:
    """Cuts audio into slots and decodes them. The clock may be unknown, wrong or drifting.

    Args:
      receiver: By default a new one. Its memory is carried along.
      second_look: Decode each slot of a recording again with what the next eight taught, which
        holds it back for that long. Live audio gets none.
      early: For live audio, called with the strong signals of a slot as they are found.

    Attributes:
      receiver: With the memory of all that was decoded.
    """

    def __init__(
        self,
        receiver: Receiver | None = None,
        *,
        second_look: bool = True,
        early: Callable[[Slot], None] | None = None,
    ) -> None:
        self.receiver, self._early = receiver or Receiver(), early
        self._reach = REACH if second_look and self.receiver.history else 0
        self.done = Done()  # Audio to pass over. It is the command's, and not public.
        # Slots that await their second look, each with a number that tells how far apart they are.
        self._held, self._skipped = collections.deque[tuple[int, Slot]](), 0
        self._elapsed_s, self._noted_s = 0.0, 0.0
        self._last: tuple[str, float] | None = None  # Source and time of the last slot heard.
        self._due = time.monotonic()  # When live audio, at its own pace, ended the slot at hand.

    @property
    def held(self) -> list[Slot]:
        """The slots that are decoded, and await their second look."""
        return [slot for _, slot in self._held]

    def follow(self, audio: Iterable[Audio | None]) -> Iterator[Slot]:
        """Each slot in turn.

        Args:
          audio: Pieces in time order, as from `read_audio`. A live source gives None while it
            waits. If live audio comes faster than it is decoded, each slot gets less work.
        """
        cutter, is_open = None, False
        self._due = time.monotonic()
        for piece in audio:
            if piece is None:
                self._due = time.monotonic()
                continue
            piece = _checked(piece)
            if cutter and is_open and not cutter.tape.takes(piece):
                yield from self._slots(cutter, has_ended=True)
                is_open = False
            if not len(piece.samples):
                continue
            if not (cutter and is_open):
                cutter, is_open = Cutter(piece, cutter, self._elapsed_s), True
            cutter.tape.add(piece)
            yield from self._slots(cutter, has_ended=False)
        if cutter and is_open:
            yield from self._slots(cutter, has_ended=True)
        yield from self._released(0)

    def _slots(self, cutter: Cutter, has_ended: bool) -> Iterator[Slot]:
        first = cutter.tape.first
        while cutter.is_ready(has_ended):
            if span := self.done.at(first.source, cutter.start + p.SLOT_S / 2):
                cutter.skip(span)
                self._last = (first.source, cutter.last_time) if span.has_heard else self._last
                continue
            cutter.find(self._look, self.receiver.memory)
            if not cutter.is_ready(has_ended):
                break
            if not cutter.tape.holds(cutter.start):
                cutter.advance([])
                continue
            self._held.append(self._decode(cutter))
            yield from self._released(0 if first.live else self._reach)
        if has_ended and not cutter.is_utc:
            self._elapsed_s += math.ceil(cutter.tape.end / p.SLOT_S - 0.1) * p.SLOT_S

    def _look(self, audio: np.ndarray) -> list[Decode]:
        quick = copy.copy(self.receiver)
        quick.memory = Memory.empty()
        return sure(quick.decode(audio, seconds=0))

    def _decode(self, cutter: Cutter) -> tuple[int, Slot]:
        first, start, memory = cutter.tape.first, cutter.start, self.receiver.memory
        audio, span = cutter.tape.cut(start), Span(first.source, start, start + p.SLOT_S)
        slot = Slot(cutter.time, cutter.is_utc, first.dial_mhz, [], audio, memory, span)
        if slot.is_utc and abs(cutter.error_s) <= _BELIEVED_ERROR_S:
            slot = slot._replace(offset_s=cutter.error_s)
        goes_on = self._last is not None and self._last[0] == first.source
        when = slot.time
        if not slot.is_utc:  # The memory's own clock runs on.
            since = slot.time - self._last[1] if self._last and goes_on else p.SLOT_S
            when = max(memory.slot, 0) * p.SLOT_S + max(since, 0)
        shown: dict[bytes, Decode] = {}  # A line that was given early stays as it was.

        def early(decodes: list[Decode]) -> None:
            new = [one for one in cutter.fresh(decodes, start) if one.bits.tobytes() not in shown]
            shown.update((one.bits.tobytes(), one) for one in new)
            if new and self._early:
                self._early(slot._replace(decodes=new))

        def decode(before: Memory) -> list[Decode]:
            self.receiver.memory = before
            if not first.live:
                return self.receiver.decode(audio, when)
            seconds = max(self._due + LIVE_S - time.monotonic(), 0)
            return self.receiver.decode(audio, when, seconds=seconds, early=early)

        before = memory
        if first.dial_mhz not in (0, memory.dial_mhz) and self.receiver.history:
            before = tune(memory, when, first.dial_mhz)
        decodes = decode(before)
        stepped = rhythm.in_step(before, when, sure(decodes), not (slot.is_utc or goes_on))
        if stepped is not before and self.receiver.history:
            decodes = decode(stepped)
            self._skipped += 1
        if memory.slot > NEVER and stepped.since != memory.since:  # It is another band.
            self._skipped += REACH
        found = {one.bits.tobytes(): one for one in cutter.fresh(decodes, start)} | shown
        decodes = sorted(found.values(), key=lambda decode: decode.frequency_hz)
        self._remark(cutter, audio, len(sure(decodes)) >= rhythm.ENOUGH)
        span = cutter.advance(sure(decodes))
        moved_s = span.end - start - p.SLOT_S
        # An empty slot teaches nothing, and an earlier cut may yet take its place.
        after = delayed(self.receiver.memory, dt_s=-moved_s) if sure(decodes) else memory
        slot = slot._replace(decodes=decodes, memory=after, span=span)
        self.receiver.memory = after
        self._last = (first.source, slot.time) if sure(decodes) else self._last
        return round(when / p.SLOT_S) + self._skipped, slot

    def _remark(self, cutter: Cutter, audio: np.ndarray, has_heard: bool) -> None:
        """Tells the user of a wrong clock, a level that is too high, or a machine too slow."""
        error_s = cutter.error_s
        if has_heard and cutter.is_utc and abs(error_s - self._noted_s) > _NOTED_ERROR_S:
            self._noted_s = error_s
            how = f"{abs(error_s):.1f} s {'ahead of' if error_s > 0 else 'behind'}"
            files.note(f"the audio's clock is {how} the signals, whose rhythm is followed")
        if np.mean(abs(abs(audio) - 1) < 1e-3) > _CLIPPED and abs(audio).max() < 1.5:
            files.note("the audio is clipped, which hides weak signals: turn its level down")
        if cutter.tape.first.live:
            if (late_s := time.monotonic() - self._due) > LIVE_S:
                behind = 2 ** math.floor(math.log2(late_s))  # So that few notes differ.
                files.note(f"over {behind} s behind: weak signals get less work; no audio is lost")
            self._due += p.SLOT_S

    def _released(self, kept: int) -> Iterator[Slot]:
        """The oldest slots, after their second look, until only so many are held."""
        while len(self._held) > kept:
            (number, slot), *others = self._held
            after = [(later - number, other.decodes) for later, other in others]
            decodes = look_again(self.receiver, slot.audio, slot.decodes, after)
            self._held.popleft()
            yield slot._replace(decodes=decodes)


def _checked(piece: Audio) -> Audio:
    if not isinstance(piece, Audio):
        raise InputError(f"a monitor follows pieces of ft8.Audio, not a {type(piece).__name__}")
    check_range("dial_mhz", piece.dial_mhz, 0, 1e6)
    if piece.time is not None:
        check_range("the audio's time in POSIX seconds", piece.time, 0, 2**32)
    return piece._replace(samples=checked_audio(piece.samples, piece.sample_rate))
