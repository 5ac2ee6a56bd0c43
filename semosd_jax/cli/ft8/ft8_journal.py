"""`--out` and `--memory` of `sims.ft8`, kept so that a kill loses no line and repeats none.

`progress.npz` is replaced in one step before anything else is touched. It holds the text that is
about to be added to each file and where, so the next run can finish a write that was cut short. It
also holds which audio is done, the memories at that point, and the lines written beyond it.
"""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from semosd_jax.cli import terminal
from semosd_jax.cli.ft8 import ft8_output, ft8_progress
from semosd_jax.errors import InputError
from semosd_jax.io import files, paths
from semosd_jax.modes.ft8.history.memory import Memory, to_arrays
from semosd_jax.modes.ft8.monitor.bands import Band, Bands
from semosd_jax.modes.ft8.monitor.slots import Done, Slot, Span
from semosd_jax.modes.ft8.protocol import SLOT_S
from semosd_jax.modes.ft8.receiver.receiver import Decode
from semosd_jax.station.audio_catalogue import Catalogue, Entry

PROGRESS, TABLE, LOG, CATALOGUE = "progress.npz", "decodes.csv", "ALL.TXT", "audio_files.jsonl"
_HEADER = files.csv_text([ft8_output.COLUMNS])
_STEP_S = 5  # A line is known by its source, its bits and its start to within one such step.
_MAX_UNFINISHED = 1024  # Steps. The lines of a live pipe's last slot are never asked for again.


class Journal(contextlib.ExitStack):
    """Either path may be None. Another run cannot use the folder while this one is entered.

    A folder with decodes and no `progress.npz` may be WSJT-X's own, so it is refused.

    Attributes:
      folder: `--out`.
      bands: The memories to go on from.
      done: The audio that is finished.
      catalogue: The audio files that have been met.
    """

    def __init__(self, out: str | None, memory: str | None, settings: dict[str, Any]) -> None:
        super().__init__()
        self.folder = paths.local(out) if out else None
        self._file, self._settings = paths.local(memory) if memory else None, settings
        start, self._digest = Memory.empty(), ""
        if self._file and self._file.exists():
            start = Memory.load(self._file)
            self._digest = _digest(start)
        self.bands, self.done, self.catalogue = Bands([Band(start)]), Done(), Catalogue()
        # The lines written for slots that may come again: their bits, by source and step.
        self._unfinished: dict[tuple[str, int], list[str]] = {}

    def __enter__(self) -> "Journal":
        with contextlib.ExitStack() as undo:
            undo.push(self)
            if self.folder:
                self._open(self.folder)
            is_new = self._file is not None and not self._digest
            self._commit([], self.bands.latest.memory)  # So that a bad path shows at once.
            if is_new:
                terminal.note(f"{self._file} will hold the call signs, grids and messages heard")
            undo.pop_all()
        return self

    def add(self, slots: Iterable[Slot], latest: Memory, *, finished: bool) -> list[Slot]:
        """Writes the slots' decodes that are not written yet, and returns the slots with those.

        Args:
          slots: In order.
          latest: For the memory file.
          finished: They get no more decodes from this audio, and a later run goes on from them.
        """
        fresh = []
        for slot in slots:
            new = [one for one in slot.decodes if self._is_new(slot.span, one)]
            fresh.append(slot._replace(decodes=new))
            if finished:
                time = slot.time if slot.is_utc else math.inf
                self.bands.serve(slot.span.source, slot.dial_mhz, time).memory = slot.memory
                self.done.add(slot.span)
                self._forget_lines()
        self._commit(fresh, latest)
        return fresh

    def _is_new(self, span: Span, decode: Decode) -> bool:
        """Whether a line was not written before, also by a cut that differed. From now on it is."""
        step = round((span.start + decode.dt_s) / _STEP_S)
        bits = np.packbits(decode.bits).tobytes().hex()
        near = (self._unfinished.get((span.source, step + own), ()) for own in (-1, 0, 1))
        if any(bits in written for written in near):
            return False
        self._unfinished.setdefault((span.source, step), []).append(bits)
        return True

    def _forget_lines(self) -> None:
        """Those of slots that cannot come again, and the oldest if there are too many."""
        for source, step in list(self._unfinished):
            span = self.done.at(source, step * _STEP_S + SLOT_S / 2)
            # Where few were heard, a later cut may overlap the slot and give its lines again.
            is_past = span and (span.is_sure or span.floor > (step + 1) * _STEP_S)
            is_final = span and is_past and not span.lacks_s
            if is_final or len(self._unfinished) > _MAX_UNFINISHED:
                del self._unfinished[source, step]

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
        else:
            (folder / CATALOGUE).unlink(missing_ok=True)

    def _resume(self, folder: Path, path: Path) -> None:
        with files.refusing(
            f"{path} is damaged: choose another --out", LookupError, ValueError, TypeError
        ):
            state, bands = ft8_progress.load(path)
            files.check_same_settings(folder, state["settings"], self._settings)
            self.done = Done(Span(*fields) for fields in state["done"])
            for source, step, lines in state["unfinished"]:
                self._unfinished.setdefault((source, step), []).extend(lines)
            # The memory file may be a step behind or some slots ahead. Any other is the user's.
            if self._digest in state["digests"] or not self._file:
                self.bands = bands
            for name in state["writes"].keys() & {TABLE, LOG, CATALOGUE}:
                _complete(folder / name, *state["writes"][name])
        damaged = f"{folder / CATALOGUE} is damaged: delete it, or choose another --out"
        with files.refusing(damaged, ValueError, TypeError), (folder / CATALOGUE).open("a+") as met:
            met.seek(0)
            self.catalogue = Catalogue(Entry(*json.loads(line)) for line in met)

    def _commit(self, slots: list[Slot], latest: Memory) -> None:
        digest = _digest(latest) if self._file else ""
        if self.folder:
            header = "" if _size(self.folder / TABLE) else _HEADER
            texts = {TABLE: header + ft8_output.table(slots), LOG: ft8_output.log(slots)}
            texts[CATALOGUE] = "".join(f"{json.dumps(entry)}\n" for entry in self.catalogue.new)
            writes = {name: (_size(self.folder / name), text) for name, text in texts.items()}
            state = {
                "settings": self._settings,
                "done": self.done.spans,
                "unfinished": [(*key, lines) for key, lines in self._unfinished.items()],
                "digests": [self._digest, digest],
                "writes": writes,
            }
            ft8_progress.save(self.folder / PROGRESS, state, self.bands)
            for name, write in writes.items():
                _complete(self.folder / name, *write)
        self.catalogue.new.clear()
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
