"""A run's logs and its progress, kept so that a kill loses no line and repeats none.

`progress.npz` is a write-ahead log. It is replaced in one step before anything else is touched. It
holds the text that is about to be added to each file and where, so the next run can finish a write
that was cut short. It also holds the mode's checkpoint, from which that run goes on.
"""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files, npz, paths
from semosd_jax.station.audio_catalogue import Catalogue, Recording
from semosd_jax.station.memory_file import MemoryFile

PROGRESS, CATALOGUE = "progress.npz", "audio_files.jsonl"


class Checkpoint(NamedTuple):
    """All that a mode needs to go on from a point: a `state` that JSON can hold, and `arrays`.

    The journal adds `settings`, `digests` and `writes` to the state.
    """

    state: dict[str, Any]
    arrays: npz.Arrays

    def packed(self) -> npz.Arrays:
        """The arrays of `progress.npz`."""
        return self.arrays | {"progress": np.frombuffer(json.dumps(self.state).encode(), np.uint8)}

    @classmethod
    def unpacked(cls, arrays: npz.Arrays) -> "Checkpoint":
        """The checkpoint in the arrays of a `progress.npz`."""
        return cls(json.loads(arrays.pop("progress").tobytes()), arrays)


class JournalFormat(NamedTuple):
    """What a mode keeps in its folder.

    Attributes:
      mode: Its name, for messages.
      headers: The text that each log starts with, by file name. At least one is not empty, since
        a folder whose logs are all empty or missing is started afresh.
      version: Of its checkpoint.
      older: For each earlier version, a function from its packed checkpoint to this version's.
    """

    mode: str
    headers: Mapping[str, str]
    version: int = 1
    older: Mapping[int, Callable[[npz.Arrays], npz.Arrays]] | None = None

    def load(self, path: Path) -> Checkpoint:
        """The checkpoint in a `progress.npz` of this version or an earlier one."""
        arrays = npz.load(path, self.version, f"{self.mode} progress", older=self.older)
        return Checkpoint.unpacked(arrays)


class Journal:
    """Writes a run's logs, its checkpoint and its memory file as one transaction.

    Args:
      folder: With None, only the memory file is written.
      form: The mode's logs, and the version of its checkpoint.
      settings: A folder that was made with others is refused.
      memory_file: It is saved after the logs.

    Attributes:
      folder: As given.
      catalogue: The audio files that this run and those before it have met.
    """

    def __init__(
        self,
        folder: files.PathLike | None,
        form: JournalFormat,
        settings: dict[str, Any],
        memory_file: MemoryFile,
    ) -> None:
        self.folder, self.catalogue = paths.local(folder) if folder else None, Catalogue()
        self._form, self._settings, self._memory_file = form, settings, memory_file

    @contextlib.contextmanager
    def opened(self, restore: Callable[[Checkpoint, bool], None]) -> Iterator[None]:
        """Keeps other runs out of the folder, and finishes any write that a kill cut short.

        A run then starts with a `commit` of no text, which brings the memory file up to date.

        Args:
          restore: If the folder holds a run, this is called with its checkpoint, and with whether
            to go on from the checkpoint's memory. That is so unless the user has put another
            memory in the memory file.
        """
        if not (folder := self.folder):
            yield
            return
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, and the logs need a folder")
        # Logs with no progress may be another program's, whose folder gets not even a lock file.
        if (logs := self._logs_in(folder)) and not (folder / PROGRESS).exists():
            raise InputError(f"{folder} already holds {logs[0]} from elsewhere: name another")
        with files.locked(folder):
            if self._logs_in(folder):
                self._resume(folder, restore)
            else:
                (folder / CATALOGUE).unlink(missing_ok=True)
            yield

    def commit(self, texts: Mapping[str, str], checkpoint: Checkpoint, memory: Any) -> None:
        """Adds text to the logs, by file name, and stores the checkpoint and memory that follow."""
        if folder := self.folder:
            met = "".join(f"{json.dumps(recording)}\n" for recording in self.catalogue.new)
            writes = {}
            for name, header in self._form.headers.items():
                size = _size(folder / name)
                writes[name] = size, ("" if size else header) + texts.get(name, "")
            writes[CATALOGUE] = _size(folder / CATALOGUE), met
            # The memory file is written last, so a kill leaves it with either of these.
            digests = self._memory_file.digest, self._memory_file.digest_of(memory)
            own = {"settings": self._settings, "digests": digests, "writes": writes}
            arrays = checkpoint._replace(state=checkpoint.state | own).packed()
            npz.save(folder / PROGRESS, self._form.version, arrays)
            for name, write in writes.items():
                _complete(folder / name, *write)
        self.catalogue.new.clear()
        self._memory_file.save(memory)

    def _logs_in(self, folder: Path) -> list[str]:
        return [name for name in self._form.headers if _size(folder / name)]

    def _resume(self, folder: Path, restore: Callable[[Checkpoint, bool], None]) -> None:
        damaged = f"{folder / PROGRESS} is damaged, so name another folder"
        with files.refusing(damaged, LookupError, ValueError, TypeError):
            checkpoint = self._form.load(folder / PROGRESS)
            state, kept = checkpoint.state, self._memory_file
            files.check_same_settings(folder, state["settings"], self._settings)
            restore(checkpoint, not kept.path or kept.digest in state["digests"])
            for name in state["writes"].keys() & {*self._form.headers, CATALOGUE}:
                _complete(folder / name, *state["writes"][name])
        damaged = f"{folder / CATALOGUE} is damaged, so delete it or name another folder"
        with files.refusing(damaged, ValueError, TypeError), (folder / CATALOGUE).open("a+") as met:
            met.seek(0)
            self.catalogue = Catalogue(Recording(*json.loads(line)) for line in met)


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _complete(path: Path, offset: int, text: str) -> None:
    """Adds what is missing of `text` at `offset`. A file that was changed by hand is left alone."""
    data = text.encode()
    with path.open("ab+") as stream:
        stream.seek(offset)
        if _size(path) >= offset and data.startswith(there := stream.read(len(data))):
            stream.write(data[len(there) :])
            stream.flush()
            os.fsync(stream.fileno())
