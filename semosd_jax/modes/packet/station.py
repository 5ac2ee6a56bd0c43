"""A whole run: audio goes to a monitor, and each frame to `frames.csv`, the memory and KISS."""

import contextlib
import datetime
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.modes.packet import kiss as kiss_server
from semosd_jax.modes.packet import symbol_source, tnc2
from semosd_jax.modes.packet.monitor import Monitor
from semosd_jax.modes.packet.prior.memory import Memory
from semosd_jax.modes.packet.protocol import SYMBOLS
from semosd_jax.modes.packet.receiver import attempts
from semosd_jax.modes.packet.receiver.receiver import Frame, Receiver
from semosd_jax.station.audio import Audio, AudioRules
from semosd_jax.station.audio_source import AudioInput, AudioSource
from semosd_jax.station.journal import Checkpoint, Journal, JournalFormat
from semosd_jax.station.memory_file import MemoryFile

RULES = AudioRules(piece_s=1.0, shortest_s=0.02, complete_s=0.1, raw_rate=48_000, known_by_s=2.0)
FORMAT = JournalFormat("packet", {"frames.csv": "seconds,text,hex,confidence,repaired,utc,file\n"})


def rounded_down(confidence: float, digits: int) -> str:
    """A confidence that never claims more than the receiver does."""
    return f"{min(math.floor(confidence * 10**digits), 10**digits - 1) / 10**digits:.{digits}f}"


def _row(frame: Frame) -> list[Any]:
    utc = None if frame.time is None else datetime.datetime.fromtimestamp(frame.time, datetime.UTC)
    name = os.fsencode(frame.file).decode(errors="backslashreplace")
    own = frame.text, frame.data.hex(), rounded_down(frame.confidence, 7), int(frame.repaired)
    return [f"{frame.seconds:.3f}", *own, utc and utc.isoformat(timespec="milliseconds"), name]


class _StopError(Exception):
    """Unwinds a run between two pieces, after `Station.stop`."""


class Station:
    """One run of all that `sims.packet` does. Its keywords are that command's flags.

    Args:
      audio: Files and folders, `-` for standard input, or pieces of `Audio`.
      receiver: By default a new one. A memory in `out` or `memory` takes the place of its own.
      out: A folder for `frames.csv`. A later run goes on in it.
      memory: A file that the memory is read from, if it exists, and saved to. It holds frames.
      sample: A log of TNC2 lines or a `frames.csv`, which the memory starts from.
      kiss: The `PORT` or `HOST:PORT` of a KISS server, which runs as long as `run`.
      **reading: How the audio is read: `watch=False`, `backlog=True` and `audio_channel=None`, and
        for raw audio on a pipe `sample_rate=48000`, `sample_format="int16"` and `channels=1`.
        Symbols have only `sample_rate=1200` and a `sample_format`, if no suffix gives it.
    """

    def __init__(
        self,
        audio: AudioInput,
        receiver: Receiver | None = None,
        *,
        out: files.PathLike | None = None,
        memory: files.PathLike | None = None,
        sample: files.PathLike | None = None,
        kiss: int | str | None = None,
        **reading: Any,
    ) -> None:
        self._receiver = receiver = receiver or Receiver()
        if not receiver.history and (sample, memory) != (None, None):
            raise InputError("a sample or a memory file needs the history, which is turned off")
        self._source: AudioSource | symbol_source.SymbolSource
        if receiver.modem is SYMBOLS:
            self._source = symbol_source.SymbolSource(audio, **reading)
        else:
            self._source = AudioSource(audio, RULES, **reading)
        kept = MemoryFile(
            memory or None, Memory, "the frames heard", lambda own: own.arrays().values()
        )
        names = "min_confidence", "history", "uniform"
        settings = {"modem": receiver.modem.name} | {own: getattr(receiver, own) for own in names}
        self._journal, self._monitor = Journal(out, FORMAT, settings, kept), Monitor(receiver)
        self._memory, self._kiss = kept.stored or receiver.memory, kiss
        self._sample = [] if sample is None else tnc2.read_log(sample)
        self._has_run = self._is_decoding = self._is_stopped = False

    def run(
        self,
        show: Callable[[Frame], object] | None = None,
        report: Callable[[str], object] | None = None,
        on_error: Callable[[InputError], object] | None = None,
    ) -> None:
        """Decodes until the audio ends or `stop` is called.

        Args:
          show: Called with each frame that was not written before, once it is on disk.
          report: Called with lines on the run, such as the counts.
          on_error: Called for a file that cannot be read, which is passed over. Default: a warning.
        """
        if self._has_run:
            raise InputError("a Station runs once: make another, which goes on in the same out")
        self._has_run, report = True, report or (lambda line: None)
        on_error = on_error or (lambda error: files.note(str(error)))
        monitor, journal, count, repaired = self._monitor, self._journal, 0, 0
        with contextlib.ExitStack() as stack:
            server = None if self._kiss is None else kiss_server.Server(self._kiss)
            stack.callback(server.close if server else lambda: None)
            stack.enter_context(journal.opened(self._restore))
            self._receiver.recall(self._memory.before(self._sample))
            self._commit([])
            if is_resumed := bool(monitor.done):
                report(f"audio that {journal.folder} has decoded already is passed over")
            if self._source.pipe or self._source.watched:
                attempts.prepare(self._receiver)
                report("listening")
            self._is_decoding = True
            pieces = self._source.pieces(journal.catalogue, monitor.is_done, on_error)
            for frames in filter(None, self._batches(pieces, on_error)):
                self._commit(frames)
                count, repaired = (
                    count + len(frames),
                    repaired + sum(own.repaired for own in frames),
                )
                for frame in frames:
                    if server:
                        server.send(frame)
                    if show:
                        show(frame)
            self._commit([])
        report(f"{count:,} frame{'s' * (count != 1)}, {repaired:,} repaired")
        if not (count or is_resumed):
            report(f"the modem was {self._receiver.modem.name}: --modem chooses another")

    def stop(self) -> bool:
        """Ends `run` after the piece at hand, and after what a live pipe has given.

        A callback, another thread or a signal's handler may call it. Returns whether decoding has
        begun, before which an interruption loses nothing.
        """
        self._is_stopped = True
        return self._is_decoding and not isinstance(self._source, symbol_source.SymbolSource)

    def _restore(self, checkpoint: Checkpoint, with_memory: bool) -> None:
        done = checkpoint.state["done"]
        self._monitor.done = {own: [[float(a), float(b)] for a, b in done[own]] for own in done}
        if with_memory:
            self._memory = Memory.from_arrays(checkpoint.arrays)

    def _commit(self, frames: list[Frame]) -> None:
        memory, state = self._receiver.memory, {"done": self._monitor.done}
        texts = {"frames.csv": files.csv_text(map(_row, frames))}
        self._journal.commit(texts, Checkpoint(state, memory.arrays()), memory)

    def _batches(
        self, pieces: Iterable[Audio | None], on_error: Callable[[InputError], object]
    ) -> Iterator[list[Frame]]:
        def fed() -> Iterator[Audio | None]:
            refused = None
            for piece in pieces:
                if self._is_stopped and not self._source.drain():
                    raise _StopError
                try:
                    yield self._monitor.checked(piece) if piece and len(piece.samples) else None
                except InputError as error:
                    if refused != (refused := str(error)):  # Once for all of a file's pieces.
                        on_error(error)

        try:
            yield from self._monitor.follow(fed())
        except _StopError:
            yield self._monitor.release()
