"""A sweep's `sentences.csv`, to which rows are only ever added."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.montecarlo.results.collection import Results
from semosd_jax.montecarlo.results.tally import Tally

KEPT_SENTENCES = 100_000  # Of each point.
_HEADER = "decoder", "revision", "ebn0_db", "sentence", "sent", "decoded"


class SentenceFile:
    """The table, whose rows are written before the counts that cover them.

    `run.json` holds its `mark`. So the next run can set aside what a killed one wrote and did not
    count, and can tell a file that someone has changed.

    Attributes:
      mark: The length and CRC-32 of what has been written.
    """

    def __init__(self, folder: Path, mark: tuple[int, int]) -> None:
        self._path, self.mark, self._waiting = folder / "sentences.csv", mark, list[Any]()
        if not self._path.exists():
            self.mark = 0, 0
            if mark[0]:
                files.note(f"{self._path} is gone, so a new one has only the sentences to come")
            return
        with self._path.open("rb") as stream:
            start, rest = stream.read(mark[0]), stream.read()
        if (len(start), zlib.crc32(start)) != mark:
            raise InputError(f"{self._path} is not as the run left it: move it away to go on")
        if rest:
            aside = folder / f"sentences_uncounted_{zlib.crc32(rest):08x}.csv"
            files.write_bytes(aside, rest)
            os.truncate(self._path, mark[0])
            files.note(f"{self._path} ended in text that no count covers, which is now in {aside}")

    def add(self, rows: Iterable[Iterable[Any]]) -> None:
        """Holds rows until the next `write`."""
        self._waiting += rows

    def write(self, results: Results) -> None:
        """Writes the waiting rows that `results` has counted, and puts the new `mark` in it."""
        rows = [r for r in self._waiting if r[3] <= results.get((r[0], r[2]), Tally()).trials]
        if rows:
            self._append(rows)
        results.sentences_csv = self.mark

    def _append(self, rows: list[Any]) -> None:
        size, check = self.mark
        data = _encoded([_HEADER] * (not size) + rows)
        with self._path.open("ab") as stream:
            stream.truncate(size)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        self.mark, self._waiting = (size + len(data), zlib.crc32(data, check)), []


def _encoded(rows: Iterable[Iterable[Any]]) -> bytes:
    return files.csv_text(rows).encode(errors="backslashreplace")
