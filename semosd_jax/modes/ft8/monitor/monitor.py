"""Audio of any length in, slots out: a receiver that keeps time by the signals."""

import collections
import copy
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from semosd_jax.errors import InputError, check_range
from semosd_jax.io import files
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history.memory import Memory, advance, delayed
from semosd_jax.modes.ft8.monitor import slot_timing
from semosd_jax.modes.ft8.monitor.bands import MAX_BANDS, BandMemories, BandMemory
from semosd_jax.modes.ft8.monitor.cutter import Cutter
from semosd_jax.modes.ft8.monitor.second_look import REACH, look_again
from semosd_jax.modes.ft8.monitor.slots import DecodedSpans, Slot, Span
from semosd_jax.modes.ft8.receiver.receiver import Decode, Receiver, checked_audio, sure
from semosd_jax.modes.ft8.receiver.signals import SURE
from semosd_jax.station.audio import Audio

LIVE_S = 8.0  # No pass of a live slot starts later than this after its end.
_NOTED_ERROR_S, _BELIEVED_ERROR_S = 1.0, 3.0  # Of the audio's clock.
_CLIPPED = 0.01  # The share of samples at full scale that gets a note.


class _Held(NamedTuple):
    """A slot that awaits its second look."""

    band: BandMemory
    number: int  # Counts its band's slots, with those that went missing from the audio.
    slot: Slot
    bands: BandMemories  # All the memories, as they were just after it.


class Monitor:
    """Cuts audio into slots and decodes them. The clock may be unknown, wrong or drifting.

    Audio of several receivers or dial frequencies may come in turns. Each has its own memory.

    Args:
      receiver: By default a new one. Its memory is carried along. Its `min_confidence` changes only
        which decodes are given out.
      second_look: Decode each slot of a recording again with what the next eight taught, which
        holds it back for that long. Live audio gets none.
      early: For live audio, called with the strong signals of a slot as they are found.

    Attributes:
      receiver: With the memory of the band that was decoded last.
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
        # These three are not public. A `Station` sets the first two to go on from an earlier run.
        self.done, self.bands = DecodedSpans(), BandMemories([BandMemory(self.receiver.memory)])
        self.bands_given = self.bands  # As they were after the last slot that was given out.
        self._band: BandMemory | None = None  # The one whose memory the receiver has.
        self._cutters: dict[str, Cutter] = {}  # By source, in the order of their last use.
        self._open: set[str] = set()  # The sources of which more audio is expected.
        self._held = collections.deque[_Held]()
        self._skipped = collections.Counter[BandMemory]()  # Slots that were found to be missing.
        self._elapsed_s = 0.0  # The length of all the audio with no UTC that has ended.
        self._noted_s = 0.0  # The clock's error when the user was last told of it.
        self._last: tuple[str, float] | None = None  # Source and time of the last slot heard.
        self._due = time.monotonic()  # When live audio, at its own pace, ended the slot at hand.

    @property
    def held(self) -> list[Slot]:
        """The slots that are decoded, and await their second look."""
        return [self._shown(held.slot) for held in self._held]

    def follow(self, audio: Iterable[Audio | None]) -> Iterator[Slot]:
        """Decodes the audio, and yields each slot in turn.

        Args:
          audio: Pieces in time order, as from `read_audio`. A live source gives None while it
            waits. If live audio comes faster than it is decoded, each slot gets less work.
        """
        self._cutters, self._open, self._due = {}, set(), time.monotonic()
        for piece in audio:
            if piece is None:
                self._due = time.monotonic()
            elif len((piece := _checked(piece)).samples):
                yield from self._take(piece)
            else:
                yield from self._close(self._cutters)
        yield from self._close(self._cutters)
        yield from self._released(0)

    def _take(self, piece: Audio) -> Iterator[Slot]:
        """Gives a piece to its source's cutter, and yields the slots that are then due."""
        source, cutters = piece.source, self._cutters
        follows = [source] == list(cutters)[-1:]
        # Recorded files come in the order of their starts, so only a start shows what has ended.
        if piece.live or not follows:
            others = (own for own in cutters if own != source)
            yield from self._close(own for own in others if cutters[own].buffer.ends_before(piece))
        cutter = cutters.get(source)
        # Live audio may go on after it was given up, as when a copy stalls.
        can_go_on = source in self._open or (piece.live and (follows or piece.time is not None))
        if not (cutter and can_go_on and cutter.buffer.takes(piece)):
            yield from self._close([source])
            cutter = Cutter(piece, cutter, self._elapsed_s, self.done)
        cutters.pop(source, None)
        cutters[source] = cutter
        self._open.add(source)
        if len(cutters) > MAX_BANDS:
            yield from self._close([oldest := next(iter(cutters))])
            del cutters[oldest]
        cutter.buffer.add(piece)
        yield from self._slots(cutter, has_ended=False)

    def _close(self, sources: Iterable[str]) -> Iterator[Slot]:
        """Yields these sources' last slots. Each cutter stays where it is, in case more comes."""
        for source in filter(self._open.__contains__, sources):
            self._open.remove(source)
            cutter = self._cutters[source]
            yield from self._slots(copy.copy(cutter), has_ended=True)
            if not cutter.is_utc:
                self._elapsed_s += math.ceil(cutter.buffer.end / p.SLOT_S - 0.1) * p.SLOT_S

    def _slots(self, cutter: Cutter, has_ended: bool) -> Iterator[Slot]:
        """Decodes each slot that a cutter has ready, and yields those that are due."""
        first = cutter.buffer.first
        while cutter.is_ready(has_ended):
            span = self.done.at(first.source, cutter.start + p.SLOT_S / 2)
            if span and cutter.skip(span):
                self._last = (first.source, cutter.last_time) if span.has_heard else self._last
                continue
            # The caller may have changed the receiver's memory, as by `learn`.
            self._band = self._band or self.bands.latest
            self._band.memory = self.receiver.memory
            cutter.find(self._look, self.bands.nearest(*_place(cutter)).memory)
            if not cutter.is_ready(has_ended):
                break
            if not cutter.buffer.holds(cutter.start):
                cutter.advance([])
                continue
            self._held.append(self._decode(cutter))
            yield from self._released(0 if first.live else self._reach)

    def _working(self, memory: Memory) -> Receiver:
        """A copy of the receiver with this memory, which gives all that may be learnt from."""
        receiver = copy.copy(self.receiver)
        receiver.memory, receiver.min_confidence = memory, min(receiver.min_confidence, SURE)
        return receiver

    def _shown(self, slot: Slot) -> Slot:
        """The slot without the decodes below the user's `min_confidence`."""
        least = self.receiver.min_confidence
        if least <= SURE:  # The receiver has chosen already.
            return slot
        return slot._replace(decodes=[one for one in slot.decodes if one.confidence >= least])

    def _look(self, audio: np.ndarray) -> list[Decode]:
        """The sure messages of one quick pass with no memory, to find the slot timing by."""
        return sure(self._working(Memory.empty()).decode(audio, seconds=0))

    def _decode(self, cutter: Cutter) -> _Held:
        """Decodes the cutter's next slot with its band's memory, and moves both past it."""
        band = self._band = self.bands.serve(*_place(cutter))
        first, start, memory = cutter.buffer.first, cutter.start, band.memory
        self.receiver.memory, receiver = memory, self._working(memory)
        audio, span = cutter.buffer.cut(start), Span(first.source, start, start + p.SLOT_S)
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
            if self._early and (part := self._shown(slot._replace(decodes=new))).decodes:
                self._early(part)

        def decode(before: Memory) -> list[Decode]:
            receiver.memory = before
            if not first.live:
                return receiver.decode(audio, when)
            seconds = max(self._due + LIVE_S - time.monotonic(), 0)
            return receiver.decode(audio, when, seconds=seconds, early=early)

        before = memory
        if first.dial_mhz not in (0, memory.dial_mhz) and self.receiver.history:
            before = advance(memory, when, first.dial_mhz)
        decodes = decode(before)
        stepped = slot_timing.in_step(before, when, sure(decodes))
        if stepped is not before and self.receiver.history:
            decodes = decode(stepped)
            self._skipped[band] += 1
        found = {one.bits.tobytes(): one for one in cutter.fresh(decodes, start)} | shown
        decodes = sorted(found.values(), key=lambda decode: decode.frequency_hz)
        self._remark(cutter, audio, len(sure(decodes)) >= slot_timing.ENOUGH)
        span = cutter.advance(sure(decodes))
        moved_s = span.end - start - p.SLOT_S
        # An empty slot teaches nothing, and an earlier cut may yet take its place.
        after = delayed(receiver.memory, dt_s=-moved_s) if sure(decodes) else memory
        slot = slot._replace(decodes=decodes, memory=after, span=span)
        self.receiver.memory = band.memory = after
        self._last = (first.source, slot.time) if sure(decodes) else self._last
        number = round(when / p.SLOT_S) + self._skipped[band]
        return _Held(band, number, slot, BandMemories(self.bands.all))

    def _remark(self, cutter: Cutter, audio: np.ndarray, has_heard: bool) -> None:
        """Tells the user of a wrong clock, a level that is too high, or a machine too slow."""
        error_s = cutter.error_s
        if has_heard and cutter.is_utc and abs(error_s - self._noted_s) > _NOTED_ERROR_S:
            self._noted_s = error_s
            how = f"{abs(error_s):.1f} s {'ahead of' if error_s > 0 else 'behind'}"
            files.note(f"the audio's clock is {how} the signals, whose timing is followed")
        if np.mean(abs(abs(audio) - 1) < 1e-3) > _CLIPPED and abs(audio).max() < 1.5:
            files.note("the audio is clipped, which hides weak signals: turn its level down")
        if cutter.buffer.first.live:
            if (late_s := time.monotonic() - self._due) > LIVE_S:
                behind = 2 ** math.floor(math.log2(late_s))  # So that few notes differ.
                files.note(f"over {behind} s behind: weak signals get less work; no audio is lost")
            self._due += p.SLOT_S / max(len(self._open), 1)

    def _released(self, kept: int) -> Iterator[Slot]:
        """Yields the oldest slots, after their second look, until each band holds only `kept`."""
        while len(self._held) > kept * len({held.band for held in self._held}):
            (band, number, slot, bands), *others = self._held
            after = [(own.number - number, own.slot.decodes) for own in others if own.band is band]
            decodes = look_again(self._working(slot.memory), slot.audio, slot.decodes, after)
            self._held.popleft()
            self.bands_given = bands
            yield self._shown(slot._replace(decodes=decodes))


def _place(cutter: Cutter) -> tuple[str, float, float]:
    """The source, dial frequency and time of the next slot, as `BandMemories` takes them."""
    first = cutter.buffer.first
    return first.source, first.dial_mhz, cutter.time if cutter.is_utc else math.inf


def _checked(piece: Audio) -> Audio:
    if not isinstance(piece, Audio):
        raise InputError(f"a monitor follows pieces of ft8.Audio, not a {type(piece).__name__}")
    check_range("dial_mhz", piece.dial_mhz, 0, 1e6)
    if piece.time is not None:
        check_range("the audio's time in POSIX seconds", piece.time, 0, 2**32)
    return piece._replace(samples=checked_audio(piece.samples, piece.sample_rate))
