"""`--out` and `--memory` of `sims.ft8`, kept so that a kill loses no line and repeats none.

`progress.npz` is replaced in one step before anything else is touched. It holds the text that is
about to be added to each file and where, so the next run can finish a write that was cut short. It
also holds which audio is done, the memory at that point, and the lines written beyond it.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from semosd_jax.cli import ft8_output, terminal
from semosd_jax.errors import InputError
from semosd_jax.io import files, npz, paths
from semosd_jax.receivers.ft8.memory import Memory, from_arrays, to_arrays
from semosd_jax.receivers.ft8.slots import Done, Slot, Span

PROGRESS, TABLE, LOG = "progress.npz", "decodes.csv", "ALL.TXT"
_VERSION = 1
_HEADER = files.csv_text([ft8_output.COLUMNS])
_MAX_UNFINISHED = 4096  # Lines. Those of a live pipe's last slot are never asked for again.


class Journal(contextlib.ExitStack):
    """Either path may be None. Another run cannot use the folder while this one is entered.

    A folder with decodes and no `progress.npz` may be WSJT-X's own, so it is refused.

    Attributes:
      folder: `--out`.
      memory: To go on from.
      done: The audio that earlier runs finished.
    """

    def __init__(self, out: str | None, memory: str | None, settings: dict[str, Any]) -> None:
        super().__init__()
        self.folder = paths.local(out) if out else None
        self._file, self._settings = paths.local(memory) if memory else None, settings
        self.memory, self._digest, self.done = Memory.empty(), "", Done()
        if self._file and self._file.exists():
            self.memory = Memory.load(self._file)
            self._digest = _digest(self.memory)
        self._finished = Done()
        self._unfinished: dict[str, None] = {}

    def __enter__(self) -> "Journal":
        with contextlib.ExitStack() as undo:
            undo.push(self)
            if self.folder:
                self._open(self.folder)
            is_new = self._file is not None and not self._digest
            self._commit([], self.memory)  # So that a bad path shows at once.
            if is_new:
                terminal.note(f"{self._file} will hold the call signs, grids and messages heard")
            undo.pop_all()
        return self

    def add(self, slots: Iterable[Slot], latest: Memory, *, finished: bool) -> list[Slot]:
        """Writes the slots' decodes that are not written yet, and returns the slots with those.

        Args:
          slots: In order.
          latest: For the memory file.
          finished: They will get no more decodes, and a later run is to go on from them.
        """
        fresh = []
        for slot in slots:
            prefix = f"{slot.span.source} {round(slot.span.start / 5)} "
            keyed = {prefix + np.packbits(one.bits).tobytes().hex(): one for one in slot.decodes}
            new = [one for key, one in keyed.items() if key not in self._unfinished]
            fresh.append(slot._replace(decodes=new))
            keys = [*self._unfinished, *keyed][-_MAX_UNFINISHED:]
            if finished:
                keys, self.memory = [key for key in keys if not key.startswith(prefix)], slot.memory
                self._finished.add(slot.span)
            self._unfinished = dict.fromkeys(keys)
        self._commit(fresh, latest)
        return fresh

    def _open(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file: --out names a folder")
        there = [name for name in (TABLE, LOG) if _size(folder / name)]
        if there and not (folder / PROGRESS).exists():
            raise InputError(
                f"{folder} already holds {there[0]} from elsewhere: choose another --out"
            )
        self.enter_context(files.locked(folder))
        if any(_size(folder / name) for name in (TABLE, LOG)):  # Without them it starts afresh.
            self._resume(folder, folder / PROGRESS)

    def _resume(self, folder: Path, path: Path) -> None:
        with files.refusing(
            f"{path} is damaged: choose another --out", LookupError, ValueError, TypeError
        ):
            arrays = npz.load(path, _VERSION, "FT8 progress")
            state = json.loads(arrays["progress"].tobytes())
            files.check_same_settings(folder, state["settings"], self._settings)
            spans = [Span(*fields) for fields in state["done"]]
            self.done, self._finished = Done(spans), Done(spans)
            self._unfinished = dict.fromkeys(state["unfinished"])
            # The memory file may be a step behind or some slots ahead. Any other is the user's.
            if self._digest in state["digests"] or not self._file:
                self.memory = from_arrays(arrays, path)
            for name in (TABLE, LOG):
                _complete(folder / name, *state["writes"][name])

    def _commit(self, slots: list[Slot], latest: Memory) -> None:
        digest = _digest(latest) if self._file else ""
        if self.folder:
            header = "" if _size(self.folder / TABLE) else _HEADER
            texts = {TABLE: header + ft8_output.table(slots), LOG: ft8_output.log(slots)}
            writes = {name: (_size(self.folder / name), text) for name, text in texts.items()}
            state = {
                "settings": self._settings,
                "done": self._finished.spans,
                "unfinished": list(self._unfinished),
                "digests": [self._digest, digest],
                "writes": writes,
            }
            progress = np.frombuffer(json.dumps(state).encode(), np.uint8)
            npz.save(
                self.folder / PROGRESS, _VERSION, to_arrays(self.memory) | {"progress": progress}
            )
            for name, write in writes.items():
                _complete(self.folder / name, *write)
        if self._file and digest != self._digest:
            latest.save(self._file)
            self._digest = digest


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


def _digest(memory: Memory) -> str:
    return hashlib.sha256(b"".join(map(np.ndarray.tobytes, to_arrays(memory).values()))).hexdigest()
