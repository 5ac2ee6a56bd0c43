"""What `sims.ft8` gives its receiver: audio from files, a folder or a pipe, and earlier traffic."""

import math
import sys
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import TypeVar

from semosd_jax.cli import terminal
from semosd_jax.errors import InputError, check_integer, check_range
from semosd_jax.modes.ft8.history import memory as memories
from semosd_jax.modes.ft8.history.memory import Memory
from semosd_jax.modes.ft8.history.records import HOUR
from semosd_jax.modes.ft8.interop import logs
from semosd_jax.modes.ft8.monitor.slots import Done
from semosd_jax.modes.ft8.protocol import SLOT_S
from semosd_jax.station import audio, audio_folder
from semosd_jax.station.audio import Audio
from semosd_jax.station.audio_catalogue import Catalogue
from semosd_jax.station.audio_pipe import Pipe, RawFormat

Piece = TypeVar("Piece")


class Source:
    """The audio that the flags name. A file that cannot be read gets a line, and is passed over.

    Attributes:
      pipe: If the audio is on standard input.
      watched: The folder of `--watch`.
      done: Files within it are not read.
      catalogue: The files that earlier runs met.
      failures: How many files got such a line.
    """

    def __init__(self, args: SimpleNamespace) -> None:
        check_range("--dial_mhz", args.dial_mhz, 0, 1e6)
        if args.audio_channel is not None:
            check_integer("--audio_channel", args.audio_channel, 1)
        self._channel, self._dial_mhz = args.audio_channel, args.dial_mhz
        self.pipe: Pipe | None = None
        self.watched: Path | None = None
        self.done, self.catalogue, self.failures = Done(), Catalogue(), 0
        self._pieces: Iterator[Audio | None]
        layout = RawFormat(args.sample_rate, args.sample_format, args.channels)
        is_piped = "-" in args.paths
        if layout != RawFormat() and not is_piped:
            raise InputError("--sample_rate, --sample_format and --channels describe a pipe (-)")
        if args.watch and (is_piped or len(args.paths) != 1):
            raise InputError("--watch follows one folder: name it, and nothing else")
        if not (args.backlog or args.watch):
            raise InputError("--nobacklog needs --watch")
        if is_piped:
            if len(args.paths) > 1 or sys.stdin is None or sys.stdin.isatty():
                raise InputError("- reads audio from a pipe: give it one, and name no files")
            self.pipe = Pipe(sys.stdin.fileno(), layout, self._channel)
            self._pieces = self.pipe.pieces()
        elif args.watch:
            self.watched = Path(args.paths[0]).expanduser()
            self._pieces = audio_folder.watch(self.watched, self._read, args.backlog)
        else:
            found = audio.in_time_order(args.paths)
            self._pieces = (piece for file in found for piece in self._read(file))

    def __iter__(self) -> Iterator[Audio | None]:
        for piece in self._surviving(self._pieces) if self.pipe else self._pieces:
            yield piece and piece._replace(dial_mhz=piece.dial_mhz or self._dial_mhz)

    def _read(self, file: Path) -> Iterator[Audio]:
        return self._surviving(
            audio.read_file(file, self.catalogue, self._channel, self.done.covers)
        )

    def _surviving(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        try:
            yield from pieces
        except InputError as error:
            self.failures += 1
            print(f"error: {terminal.printable(str(error))}", file=sys.stderr, flush=True)


class Sample:
    """`--sample`: a log's end, which is read at once so that a bad one is refused early."""

    def __init__(self, path: str) -> None:
        self._path, self._lines = path, logs.read_end(path, math.inf, memories.MAX_LINES)
        self._learnt: Memory | None = None

    def learnt(self, memory: Memory) -> Memory:
        """The memory that the run starts from, with those lines that are newer than it."""
        if self._learnt is None:
            newer = (line for line in self._lines if line.time > memory.slot * SLOT_S)
            self._learnt = memories.learn(memory, newer)
        return self._learnt

    def before(self, first: Audio, memory: Memory) -> Memory:
        """`learnt`, without lines from the audio's own time on, which would be its answers."""
        if undated := [line.time for line in self._lines if line.time < logs.DAY_S]:
            # They follow what the memory holds, or else end an hour before the audio.
            shift = max(memory.slot + 1, 0) * SLOT_S
            if first.time is not None:
                shift = (first.time // SLOT_S - HOUR) * SLOT_S - max(undated)
            terminal.note(f"{self._path}: lines with no date are taken as earlier than the audio")
            self._learnt, self._lines = (
                None,
                [
                    line._replace(time=line.time + shift * (line.time < logs.DAY_S))
                    for line in self._lines
                ],
            )
        if first.time is None:
            terminal.note(f"the audio has no time, so all of {self._path} is taken as earlier")
            return self.learnt(memory)
        limit = first.time - SLOT_S / 2
        if any(line.time >= limit for line in self._lines):
            terminal.note(f"{self._path}: lines that are no earlier than the audio are not used")
            self._lines = logs.read_end(self._path, limit, memories.MAX_LINES)
            self._learnt = None
        return self.learnt(memory)
