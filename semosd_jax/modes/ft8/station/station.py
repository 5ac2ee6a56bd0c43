"""A whole run: audio goes to a monitor, and each slot to the logs, the picture and UDP."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.modes.ft8.history.memory import Memory, to_arrays
from semosd_jax.modes.ft8.interop import wsjtx_udp
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.interop.recordings import RULES
from semosd_jax.modes.ft8.monitor.bands import BandMemories
from semosd_jax.modes.ft8.monitor.monitor import Monitor
from semosd_jax.modes.ft8.monitor.picture import Waterfall
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.modes.ft8.receiver.receiver import Receiver
from semosd_jax.modes.ft8.receiver.signals import SURE
from semosd_jax.modes.ft8.simulation import rendering
from semosd_jax.modes.ft8.station import progress, rows
from semosd_jax.modes.ft8.station.comparison import LogComparison
from semosd_jax.modes.ft8.station.sample import SampleLog
from semosd_jax.station.audio import Audio
from semosd_jax.station.audio_source import AudioInput, AudioSource
from semosd_jax.station.journal import Journal
from semosd_jax.station.memory_file import MemoryFile

ON_AIR_S = 120.0  # Older decodes are not sent by UDP, where they would be reported as live.
_DRAWN, _DRAWN_LIVE = 40, 8  # Slots in the picture.
_REDRAW_S = 55.0
_IDLE_S = (0.3, 5.0)  # How long after a slot the picture may be drawn, without delaying the next.
_EMPTY_SLOTS = 4  # So many at the start of a run get a hint.


class _StopError(Exception):
    """Unwinds a run between two steps, after `Station.stop`."""


class Station:
    """One run of all that `sims.ft8` does. Its keywords are that command's flags.

    Args:
      audio: Files and folders, `-` for standard input, or pieces of `Audio`.
      receiver: By default a new one. A memory in `out` or `memory` takes the place of its own.
      out: A folder for `decodes.csv`, `ALL.TXT` and `waterfall.png`. A later run goes on in it.
      memory: A file that the memory is read from, if it exists, and saved to. It holds call signs.
      sample: An `ALL.TXT` of earlier traffic that the memory starts from.
      compare: Another program's `ALL.TXT`, to report what it lacks. `watch` finds one itself.
      udp: A `HOST:PORT` that gets the live decodes, in WSJT-X's format.
      station: The operator's `CALL,GRID`, for `udp`.
      second_look: Decode each slot of a recording again, with what later ones taught.
      **reading: How the audio is read: `watch=False`, `backlog=True`, `dial_mhz=0.0` and
        `audio_channel=None`, and for raw audio on a pipe `sample_rate=12000`,
        `sample_format="int16"` and `channels=1`. A watched folder is followed until `stop`.

    Attributes:
      waterfall: The `Waterfall` of the slots so far.
    """

    def __init__(
        self,
        audio: AudioInput,
        receiver: Receiver | None = None,
        *,
        out: files.PathLike | None = None,
        memory: files.PathLike | None = None,
        sample: files.PathLike | None = None,
        compare: files.PathLike | None = None,
        udp: str | None = None,
        station: str | None = None,
        second_look: bool = True,
        **reading: Any,
    ) -> None:
        self._monitor = Monitor(receiver, second_look=second_look, early=self._publish_early)
        receiver = self._monitor.receiver
        if not receiver.history and (sample, memory) != (None, None):
            raise InputError("a sample or a memory file needs the history, which is turned off")
        if station is not None and udp is None:
            raise InputError("the station's call and grid go only by UDP: give udp an address")
        self._source = AudioSource(audio, RULES, **reading)
        private = "the call signs, grids and messages heard"
        kept = MemoryFile(memory or None, Memory, private, lambda own: to_arrays(own).values())
        settings = {"min_confidence": receiver.min_confidence, "history": receiver.history}
        self._journal = Journal(out, progress.FORMAT, settings, kept)
        self._progress = progress.SlotProgress(kept.stored or receiver.memory)
        self._sample = None if sample is None else SampleLog(sample)
        watched = self._source.watched
        self._other = LogComparison(compare, watched) if compare or watched else None
        self._udp = None if udp is None else wsjtx_udp.Sender(udp, station)
        self.waterfall = Waterfall(_DRAWN)
        self._has_run = self._is_decoding = self._is_stopped = self._needs_drawing = False
        self._last_slot, self._drawn = 0.0, -math.inf  # When each was, by the monotonic clock.
        self._empty_slots = 0.0

    def run(
        self,
        show: Callable[[Slot], object] | None = None,
        report: Callable[[str], object] | None = None,
        on_error: Callable[[InputError], object] | None = None,
    ) -> None:
        """Decodes until the audio ends or `stop` is called.

        Args:
          show: Called with each slot, and those of its decodes that were not written before, once
            they are on disk. A live slot comes in several parts, its strong signals first.
          report: Called with lines on the run, such as the counts and what `compare` lacks.
          on_error: Called for a file that cannot be read, which is passed over. Default: a warning.
        """
        if self._has_run:
            raise InputError("a Station runs once: make another, which goes on in the same out")
        show, report = show or (lambda slot: None), report or (lambda line: None)
        on_error = on_error or (lambda error: files.note(str(error)))
        self._has_run, self._show, self._report = True, show, report
        monitor, journal, point = self._monitor, self._journal, self._progress
        udp = contextlib.closing(self._udp) if self._udp else contextlib.nullcontext()
        with udp, journal.opened(point.restore):
            monitor.done, monitor.bands = point.done, BandMemories(point.bands.all)
            monitor.receiver.memory = point.bands.latest.memory
            self._publish([], finished=False)
            if point.done.spans:
                report(f"audio that {journal.folder} has decoded already is passed over")
            if self._source.pipe or self._source.watched:
                self._prepare()
            self._is_decoding = True
            pieces = self._source.pieces(journal.catalogue, point.done.covers, on_error)
            try:
                for slot in monitor.follow(self._fed(pieces)):
                    self._publish([slot], finished=True)
                    self._record(slot)
                    self._heed_stop()
            except _StopError:
                self._publish(monitor.held, finished=False)
                for slot in monitor.held:
                    self._record(slot)
            self._compare(at_end=True)
            self._draw()
            if self._last_slot:
                report(self.waterfall.summary())
                if self._other and (counts := self._other.summary()):
                    report(counts)

    def stop(self) -> bool:
        """Ends `run` after the slot at hand, and after what a live pipe has given.

        A callback, another thread or a signal's handler may call it. Returns whether decoding has
        begun, before which an interruption loses nothing.
        """
        self._is_stopped = True
        return self._is_decoding

    def _heed_stop(self) -> None:
        if self._is_stopped and not self._source.drain():
            raise _StopError

    def _prepare(self) -> None:
        """Compiles the receiver and learns the sample, so that no live slot has to wait for it."""
        receiver = self._monitor.receiver
        if self._udp:
            self._udp.status(self._source.dial_mhz, decoding=False)
        scratch = type(receiver)()
        for snr_db in (-10, -22):  # The second is weak enough to be weighed against the history.
            sent = rendering.Transmission("CQ K1ABC FN42", 1000, 0, snr_db)
            scratch.decode(rendering.render([sent], 0), seconds=0)
        if self._sample:
            self._sample.learnt(receiver.memory)
        self._report("listening")

    def _fed(self, pieces: Iterable[Audio | None]) -> Iterator[Audio | None]:
        """Passes the audio on to the monitor, and does the other work while there is none."""
        is_first = True
        for piece in pieces:
            self._heed_stop()
            if piece is None:
                self._idle()
            elif is_first:
                is_first, receiver = False, self._monitor.receiver
                self.waterfall = Waterfall(_DRAWN_LIVE if piece.live else _DRAWN)
                if self._sample:
                    receiver.memory = self._sample.learnt_before(piece.time, receiver.memory)
                yield None  # So that the time until now does not count as the decoder's delay.
            yield piece

    def _publish_early(self, slot: Slot) -> None:
        self._publish([slot], finished=False)

    def _publish(self, slots: list[Slot], *, finished: bool) -> None:
        """Writes the slots' new lines, and only then shows them, so that none is shown and lost.

        Slots that are `finished` get no more decodes, and a later run goes on after them.
        """
        new = [self._progress.take_new(slot) for slot in slots]
        for slot in slots if finished else ():
            self._progress.finish(slot, self._monitor.bands_given)
        latest = self._monitor.bands.latest.memory
        self._journal.commit(rows.texts(new), self._progress.checkpoint(), latest)
        for slot in new:
            self._show(slot)
            if self._udp:
                _send(self._udp, slot, finished)

    def _record(self, slot: Slot) -> None:
        """Adds a whole slot to the picture and the comparison."""
        self.waterfall.add(slot)
        if self._other:
            self._other.add(slot)
        self._last_slot, self._needs_drawing = time.monotonic(), True
        self._empty_slots = -math.inf if slot.decodes else self._empty_slots + 1
        if self._empty_slots == _EMPTY_SLOTS:
            files.note(
                "no message so far: check the audio's level and sample rate, and that it is the "
                "upper sideband"
            )

    def _idle(self) -> None:
        if self._udp:
            self._udp.heartbeat()
        self._compare(at_end=False)
        now = time.monotonic()
        if _IDLE_S[0] < now - self._last_slot < _IDLE_S[1] and now - self._drawn > _REDRAW_S:
            self._draw()

    def _compare(self, *, at_end: bool) -> None:
        for when, added, line in self._other.additions(at_end=at_end) if self._other else ():
            self._report(line)
            self.waterfall.mark(when, added)
            self._needs_drawing = True

    def _draw(self) -> None:
        if self._journal.folder and self._needs_drawing:
            self.waterfall.save(self._journal.folder / "waterfall.png")
        self._drawn, self._needs_drawing = time.monotonic(), False


def _send(udp: wsjtx_udp.Sender, slot: Slot, finished: bool) -> None:
    """Sends a slot's decodes if it is on the air now, between two changes of status."""
    if not slot.is_utc or abs(time.time() - slot.time) > ON_AIR_S:
        files.note("decodes with no UTC, or over two minutes from now, are not sent by UDP")
        return
    udp.status(slot.dial_mhz, decoding=True)
    for one in slot.decodes:
        signal = one.snr_db, one.dt_s + slot.offset_s, one.frequency_hz
        line = Line(slot.time, slot.dial_mhz, *signal, one.message)
        udp.decode(line, low_confidence=one.from_history or one.confidence < SURE)
    if finished:
        udp.status(slot.dial_mhz, decoding=False)
