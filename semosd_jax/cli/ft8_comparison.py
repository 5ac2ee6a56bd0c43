"""What `sims.ft8` adds to the log of another program that decodes the same audio."""

import collections
import re
import time
from collections.abc import Iterator
from pathlib import Path

from semosd_jax.cli import terminal
from semosd_jax.cli.ft8_journal import LOG, PROGRESS
from semosd_jax.io import files, ft8_logs
from semosd_jax.receivers.ft8.slots import Slot

WAIT_S = 10.0  # The other program may log a slot this much later than we do.
_END_BYTES = 4 * 2**20  # So much of the log's end is read at the start: about 65,000 lines.
_KEPT_SLOTS = 6000
_SILENT_S = 600.0  # A log with no line this near to a slot was not listening.


def beside(watched: Path) -> Path | None:
    """The log of the program that saves to a folder. WSJT-X keeps it one level up."""
    folders = (own for own in (watched, watched.resolve().parent) if not (own / PROGRESS).exists())
    return next((folder / LOG for folder in folders if (folder / LOG).is_file()), None)


def _plain(message: str) -> str:
    """The two programs know different hashed calls."""
    return re.sub(r"<[^>]*>", "<>", message)


class Comparison:
    """Follows a log as it grows, and only reads it."""

    def __init__(self, path: files.PathLike) -> None:
        self._path = files.existing_file(path)
        self._offset = max(self._path.stat().st_size - _END_BYTES, 0)
        self._theirs: dict[float, set[str]] = {}
        self._waiting = collections.deque[tuple[float, float, str, list[str]]]()
        self._counts = collections.Counter[str]()
        self._read()
        # The first slot of a log that was entered in the middle may lack lines.
        self._from = min(self._theirs, default=0) + 1 if self._offset > _END_BYTES else 0

    def add(self, slot: Slot) -> None:
        """Takes one of our slots."""
        if slot.is_utc and slot.time >= self._from:
            ours = [decode.message for decode in slot.decodes]
            self._waiting.append((time.monotonic() + WAIT_S, slot.time, slot.clock(), ours))

    def added(self, *, at_end: bool = False) -> Iterator[tuple[float, list[str]]]:
        """The time and our added messages of each slot that is due, which it also prints."""
        while self._waiting and (at_end or self._waiting[0][0] < time.monotonic()):
            _, when, clock, ours = self._waiting.popleft()
            self._read()
            if not any(abs(when - other) <= _SILENT_S for other in self._theirs):
                continue
            theirs = self._theirs.get(when, set())
            added = [message for message in ours if _plain(message) not in theirs]
            missed = theirs - set(map(_plain, ours))
            self._counts.update(slots=1, theirs=len(theirs), added=len(added), missed=len(missed))
            if added:
                terminal.note(
                    f"{clock} adds {len(added)} to its {len(theirs)}: {' | '.join(added)}"
                )
            yield when, added

    def summary(self) -> str:
        """The counts of the run, in a line."""
        counts = self._counts
        return (
            f"{self._path} has {counts['theirs']:,} messages in {counts['slots']:,} of those "
            f"slots: {counts['added']:,} were added, and {counts['missed']:,} missed"
        )

    def _read(self) -> None:
        try:
            with self._path.open("rb") as stream:
                if self._path.stat().st_size < self._offset:  # It was erased.
                    self._offset = 0
                stream.seek(self._offset)
                data = b"".join(stream.read(_END_BYTES).rpartition(b"\n")[:2])
        except OSError as error:
            files.note(f"cannot read {self._path}: {error.strerror}")
            return
        self._offset += len(data)
        for line in ft8_logs.parse(data, self._path).lines:
            self._theirs.setdefault(line.time, set()).add(_plain(line.message))
        for old in list(self._theirs)[:-_KEPT_SLOTS]:
            del self._theirs[old]
