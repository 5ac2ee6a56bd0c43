"""What a run adds to the log of another program that decodes the same audio."""

import collections
import contextlib
import dataclasses
import math
import re
import time
from collections.abc import Iterator
from pathlib import Path

from semosd_jax.io import files
from semosd_jax.modes.ft8.interop import logs
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.station.journal import PROGRESS

WAIT_S = 10.0  # The other program may log a slot this much later than we do.
_END_BYTES = 4 * 2**20  # So much of the log's end is read at the start: about 65,000 lines.
_KEPT_SLOTS = 6000
_SILENT_S = 600.0  # A log with no line this near to a slot was not listening.
_SAME_BAND_MHZ = 0.003  # Dial frequencies this near give audio that overlaps.
# JTDX starts a log each month, as 202612_ALL.TXT. WSJT-X may, as 2026-12-ALL.TXT or 2026-ALL.TXT.
_NAME = re.compile(r"(?P<period>\d{4}(-?\d\d)?[-_])?ALL\.TXT", re.IGNORECASE)


def _logs_in(folder: Path) -> list[Path]:
    """Another program's two latest logs in a folder. A slot at a month's end is in either."""
    with contextlib.suppress(OSError):
        found = [own for own in folder.iterdir() if _NAME.fullmatch(own.name) and own.is_file()]
        if not (folder / PROGRESS).exists():
            return sorted(found, key=lambda own: (own.stat().st_mtime, own.name))[-2:]
    return []


def _is_dated(log: Path) -> bool:
    return bool((name := _NAME.fullmatch(log.name)) and name["period"])


def _unhashed(message: str) -> str:
    """A message as it is compared, since the two programs can spell different hashed calls."""
    return re.sub(r"<[^>]*>", "<>", message)


@dataclasses.dataclass
class _Position:
    """How far a log has been read, and the time of its last line."""

    offset: int
    time: float = -math.inf


class LogComparison:
    """Compares our slots with another program's logs as those appear and grow. It only reads them.

    Args:
      named: A log. If its name has a year or month, those that follow it are read too.
      watched: With none named, the folder that a program saves to, with its log there or above.
    """

    def __init__(self, named: files.PathLike | None, watched: Path | None) -> None:
        self._named, self._watched = files.existing_file(named) if named else None, watched
        self._logs: dict[Path, _Position] = {}
        self._theirs: dict[float, set[tuple[float, str]]] = {}  # Dial frequencies and messages.
        # When each of our slots is due to be compared, its time, dial, clock and messages.
        self._waiting = collections.deque[tuple[float, float, float, str, list[str]]]()
        self._counts = collections.Counter[str]()
        self._from = 0.0  # Earlier slots are in the part of a large log that was not read.
        self._read()

    def add(self, slot: Slot) -> None:
        """Queues one of our slots, until the other program has had time to log it."""
        if slot.is_utc and slot.time >= self._from:
            ours = [decode.message for decode in slot.decodes]
            due = time.monotonic() + WAIT_S
            self._waiting.append((due, slot.time, slot.dial_mhz, slot.clock(), ours))

    def additions(self, *, at_end: bool) -> Iterator[tuple[float, list[str], str]]:
        """For each due slot with messages that the log lacks: its time, those, and a report."""
        while self._waiting and (at_end or self._waiting[0][0] < time.monotonic()):
            _, when, dial_mhz, clock, ours = self._waiting.popleft()
            self._read()
            near = (other for other in self._theirs if abs(when - other) <= _SILENT_S)
            if not any(self._messages(other, dial_mhz) for other in near):
                continue
            theirs = self._messages(when, dial_mhz)
            added = [message for message in ours if _unhashed(message) not in theirs]
            missed = theirs - set(map(_unhashed, ours))
            self._counts.update(slots=1, theirs=len(theirs), added=len(added), missed=len(missed))
            if added:
                line = f"{clock} adds {len(added)} to its {len(theirs)}: {' | '.join(added)}"
                yield when, added, line

    def summary(self) -> str | None:
        """The counts of the run in a line, if there was a log."""
        if not self._logs:
            return None
        counts, names = self._counts, " with ".join(map(str, self._logs))
        return (
            f"{names} has {counts['theirs']:,} messages in {counts['slots']:,} of those "
            f"slots: {counts['added']:,} were added, and {counts['missed']:,} missed"
        )

    def _messages(self, when: float, dial_mhz: float) -> set[str]:
        """What the other program logged in a slot, on this band."""
        return {
            message
            for dial, message in self._theirs.get(when, ())
            if 0 in (dial, dial_mhz) or abs(dial - dial_mhz) <= _SAME_BAND_MHZ
        }

    def _current(self) -> list[Path]:
        """The logs that are to be read now."""
        if named := self._named:
            beside = filter(_is_dated, _logs_in(named.parent) if _is_dated(named) else [])
            return [named, *(log for log in beside if log.name > named.name)]
        folders = (self._watched, self._watched.resolve().parent) if self._watched else ()
        return next(filter(None, map(_logs_in, folders)), [])

    def _read(self) -> None:
        for path in self._current():
            try:
                self._read_on(path)
            except OSError as error:
                files.note(f"cannot read {path}: {error.strerror}")
        for old in sorted(self._theirs)[:-_KEPT_SLOTS]:
            del self._theirs[old]

    def _read_on(self, path: Path) -> None:
        """Takes in the whole lines that a log has gained."""
        size, is_new = path.stat().st_size, path not in self._logs
        last = max(self._theirs, default=-math.inf)
        at = self._logs.setdefault(path, _Position(max(size - _END_BYTES, 0), last))
        start = at.offset if size >= at.offset else 0  # It may have been erased.
        with path.open("rb") as stream:
            stream.seek(start)
            data = b"".join(stream.read(_END_BYTES).rpartition(b"\n")[:2])
        at.offset = start + len(data)
        lines = logs.parse(data, path, at.time).lines
        if is_new and start and lines:  # It was entered in the middle of a slot.
            self._from = max(self._from, lines[0].time + 1)
        for line in lines:
            self._theirs.setdefault(line.time, set()).add((line.dial_mhz, _unhashed(line.message)))
            at.time = line.time
