"""One stream of pieces from any input: files and folders, a watched folder, a pipe or a program."""

import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from semosd_jax.errors import InputError, check_integer, check_range
from semosd_jax.io import files
from semosd_jax.station import audio, audio_folder
from semosd_jax.station.audio import Audio, AudioRules, IsDone
from semosd_jax.station.audio_catalogue import Catalogue
from semosd_jax.station.audio_pipe import Pipe, RawFormat

AudioInput = files.PathLike | Iterable[files.PathLike] | Iterable[Audio | None]


class AudioSource:
    """Refuses bad arguments and missing files when it is made, and starts to read a pipe then.

    Args:
      given: Files and folders, `-` for standard input, or pieces of audio.
      rules: What the mode needs of its audio.
      watch: Follow one folder for ever, as files arrive in it.
      backlog: Whether the files that a watched folder holds already are read too.
      audio_channel: From 1. By default the first that is within 20 dB of the loudest.
      dial_mhz: The receiver's frequency, for pieces that do not give it.
      sample_rate, sample_format, channels: The format of a pipe that has no header.

    Attributes:
      pipe: Standard input, if it is read.
      watched: The folder, if one is watched.
    """

    def __init__(
        self,
        given: AudioInput,
        rules: AudioRules,
        *,
        watch: bool = False,
        backlog: bool = True,
        audio_channel: int | None = None,
        dial_mhz: float = 0.0,
        sample_rate: int | None = None,
        sample_format: str = "int16",
        channels: int = 1,
    ) -> None:
        check_range("dial_mhz", dial_mhz, 0, 1e6)
        if audio_channel is not None:
            check_integer("audio_channel", audio_channel, 1)
        self._rules, self._channel, self.dial_mhz = rules, audio_channel, dial_mhz
        self.pipe: Pipe | None = None
        self.watched: Path | None = None
        paths, self._given = _paths_or_pieces(given)
        rate = rules.raw_rate if sample_rate is None else sample_rate
        is_piped, raw = "-" in paths, RawFormat(rate, sample_format, channels)
        if raw != RawFormat(rules.raw_rate) and not is_piped:
            raise InputError("sample_rate, sample_format and channels describe a pipe (-)")
        if watch and (is_piped or len(paths) != 1):
            raise InputError("only one folder can be watched: name it, and nothing else")
        if not (backlog or watch):
            raise InputError("only a watched folder has a backlog to pass over")
        if is_piped:
            if len(paths) > 1 or sys.stdin is None or sys.stdin.isatty():
                raise InputError("- reads audio from a pipe: give it one, and name no files")
            self.pipe = Pipe(sys.stdin.fileno(), raw, rules, audio_channel)
        elif watch:
            self.watched = Path(paths[0]).expanduser()
            if not self.watched.is_dir():
                raise InputError(f"{self.watched} is not a folder, so it cannot be watched")
            self._ignored = set() if backlog else set(audio.audio_in(self.watched))
        else:
            self._files = audio.in_time_order(paths)

    def pieces(
        self, catalogue: Catalogue, is_done: IsDone, on_error: Callable[[InputError], object]
    ) -> Iterator[Audio | None]:
        """The audio in time order, and None while a pipe or a watched folder has nothing new.

        Args:
          catalogue: The files that were met before, to which new ones are added.
          is_done: A file for which this holds is not read.
          on_error: Called for a file or pipe that cannot be read to its end. The rest go on.
        """

        def guarded(pieces: Iterator[Any]) -> Iterator[Any]:
            try:
                yield from pieces
            except InputError as error:
                on_error(error)

        def read(file: Path) -> Iterator[Audio]:
            return guarded(audio.read_file(file, self._rules, catalogue, self._channel, is_done))

        if self.pipe:
            pieces = guarded(self.pipe.pieces())
        elif self.watched:
            pieces = audio_folder.watch(self.watched, read, self._rules.complete_s, self._ignored)
        else:
            pieces = itertools.chain(self._given, (one for own in self._files for one in read(own)))
        for piece in pieces:
            if not isinstance(piece, Audio | None):
                raise InputError(f"audio is paths or pieces of Audio, not {type(piece).__name__}")
            yield piece and piece._replace(dial_mhz=piece.dial_mhz or self.dial_mhz)

    def drain(self) -> bool:
        """Ends a live pipe after what it has given, which cannot be read again. False if none."""
        if self.pipe and self.pipe.is_live:
            self.pipe.close()
            return True
        return False


def _paths_or_pieces(given: AudioInput) -> tuple[list[Any], Iterable[Any]]:
    """The paths and the pieces that were given, of which one is empty. The first item decides."""
    items = iter([given] if isinstance(given, str | os.PathLike | Audio) else given)
    if not (first := list(itertools.islice(items, 1))):
        raise InputError("no audio was given: name files or folders")
    whole = itertools.chain(first, items)
    return (list(whole), ()) if isinstance(first[0], str | os.PathLike) else ([], whole)
