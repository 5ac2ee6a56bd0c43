"""Which receiver each audio file is from, known by its sound wherever the file is kept.

Files that are named alike are one source, so they are joined and a later run goes on with them. But
one receiver cannot make two recordings at once: a file that overlaps another gets a new source.
"""

import bisect
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

OVERLAP_S = 5.0  # A recorder's files may have this much of an overlap, or of a gap.


class Recording(NamedTuple):
    """An audio file, from `start` to `end` in POSIX seconds, or from 0 if it has no time."""

    source: str
    start: float
    end: float
    fingerprint: str


class Catalogue:
    """The audio files that have been met, and how far the last of each source has been read.

    Attributes:
      new: The recordings that were added, until the caller has stored and cleared them.
    """

    def __init__(self, recordings: Iterable[Recording] = ()) -> None:
        self._known = {file.fingerprint: file for file in recordings}
        self._ordered = sorted(self._known.values())
        self._usual: dict[tuple[Path, str], str] = {}  # The last source of a series in a folder.
        self.new: list[Recording] = []
        # The fingerprint of each source's last file and its samples read, the latest source last.
        self._read: dict[str, tuple[str, int]] = {}

    def enter(self, file: Recording, folder: Path, *, keep: bool) -> Recording:
        """The `file` with its source. It comes with the name of its series in that field.

        Unless it is one to `keep`, it is not stored, so that its whole copy can take its time.
        """
        series, known = file.source, self._known.get(file.fingerprint)
        if known:
            file = file._replace(source=known.source)
        else:
            usual = self._usual.get((folder, series), series)
            further = (f"{series}/{number}" for number in itertools.count(2))
            tried = (file._replace(source=own) for own in itertools.chain([usual, series], further))
            file = next(own for own in tried if not self._overlaps(own))
        if keep and (not known or file.end > known.end):
            self._known[file.fingerprint] = file
            bisect.insort(self._ordered, file)
            self.new.append(file)
        self._usual[folder, series] = file.source
        return file

    def note_read(self, file: Recording, samples: int) -> None:
        """Records how many of a file's samples have been given out."""
        self._read.pop(file.source, None)
        self._read[file.source] = file.fingerprint, samples

    def first_unread(self, file: Recording, samples: int, *, has_time: bool) -> int:
        """Where to go on in a file of so many samples: 0 unless the rest would join what was read.

        Audio with no time joins only the piece before it.
        """
        fingerprint, count = self._read.get(file.source, ("", 0))
        joins = has_time or count >= samples or next(reversed(self._read), None) == file.source
        return min(count, samples) if fingerprint == file.fingerprint and joins else 0

    def _overlaps(self, file: Recording) -> bool:
        """Whether its source has another file at that time."""
        at = bisect.bisect(self._ordered, file)
        return any(
            other.start == file.start
            or min(other.end, file.end) - max(other.start, file.start) > OVERLAP_S
            for other in self._ordered[max(at - 1, 0) : at + 1]
            if other.source == file.source
        )
