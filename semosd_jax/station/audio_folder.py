"""Follows a folder as audio files arrive in it. It only reads."""

import bisect
import dataclasses
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from semosd_jax.station import audio
from semosd_jax.station.audio import Audio
from semosd_jax.station.audio_names import read_name, time_order

POLL_S = 0.1
# A file is read once it has not changed for `SETTLED_S`, if it is long enough and holds all that
# its header promises, and otherwise after `PATIENCE_S`.
SETTLED_S, PATIENCE_S = 0.2, 12.0
_RESCAN_S = 2.0  # A folder's own time stamp can be coarse, or cached on a network.
_RECENT = 32  # So many files that were read are watched in case they grow, and all that were short.


@dataclasses.dataclass
class _File:
    """A file that may still be growing."""

    path: Path
    state: tuple[int, float] | None = None  # Its size and time stamp.
    since: float = 0.0  # When that last changed, by the monotonic clock.
    is_read: bool = False
    was_whole: bool = False

    def look(self) -> None:
        try:
            found = self.path.stat()
        except OSError:
            self.is_read = True  # It was deleted or renamed.
            return
        if (state := (found.st_size, found.st_mtime)) != self.state:
            self.state, self.since, self.is_read = state, time.monotonic(), False

    def is_ready(self, complete_s: float) -> bool:
        quiet_s = time.monotonic() - self.since
        if self.state is None or quiet_s < SETTLED_S:
            return False
        quiet_s = max(quiet_s, time.time() - self.state[1])
        return quiet_s > PATIENCE_S or audio.whole_seconds(self.path) >= complete_s


def watch(
    folder: Path, read: Callable[[Path], Iterator[Audio]], complete_s: float, seen: set[Path]
) -> Iterator[Audio | None]:
    """Each file's audio in time order, for ever, and None while it waits.

    An empty piece says that the file which should have come next is overdue.

    Args:
      folder: It may be empty.
      read: Gives a file's pieces. It is asked again for a file that has changed, and for the
        neighbours of one that came late.
      complete_s: A file that is shorter may still be growing, and is waited for.
      seen: Files that are there already, and are not to be read.
    """
    waiting: list[_File] = []
    watched: list[_File] = []  # Those that were read, and may change.
    series: dict[str, list[Path]] = {}  # All that were read, in time order.
    scanned, stamp, overdue = -np.inf, 0, np.inf
    while True:
        changed, stamp = stamp, folder.stat().st_mtime_ns
        looked_at = watched[-_RECENT:]
        if changed != stamp or time.monotonic() - scanned > _RESCAN_S:
            present, scanned = set(audio.audio_in(folder)), time.monotonic()
            if new := present - seen:
                waiting += map(_File, new)
                waiting.sort(key=lambda file: time_order(file.path))
            for gone in seen - present:
                if gone in (own := series.get(read_name(gone).series, [])):
                    own.remove(gone)
            short = [file for file in watched[:-_RECENT] if not file.was_whole]
            looked_at = watched = [file for file in short + looked_at if file.path in present]
            seen = present
        for file in [*looked_at, *waiting[:_RECENT]]:
            file.look()
        unread = (file for file in looked_at if not file.is_read)
        grown = next((file for file in unread if file.is_ready(complete_s)), None)
        if not grown and waiting and waiting[0].is_read:
            waiting.pop(0)
        elif grown or (waiting and waiting[0].is_ready(complete_s)):
            file = grown or waiting.pop(0)
            file.is_read, file.was_whole = True, audio.whole_seconds(file.path) >= complete_s
            watched = [*(other for other in watched if other is not file), file]
            seconds = 0.0
            for path in _around(file.path, series.setdefault(read_name(file.path).series, [])):
                for piece in read(path):
                    seconds += len(piece.samples) / piece.sample_rate
                    yield piece._replace(live=True)
                    overdue = time.monotonic() + seconds + PATIENCE_S
        elif time.monotonic() > overdue and not waiting:
            overdue = np.inf
            yield Audio(np.zeros(0, np.float32), audio.LOWEST_RATE, live=True)
        else:
            yield None
            time.sleep(POLL_S)


def _around(path: Path, series: list[Path]) -> Iterable[Path]:
    """Adds a file to those of its series that were read, and returns what to read for it.

    A transmission may lie across two files. So one that is not the newest needs its neighbours, and
    then the newest again, for the next file to join.
    """
    at = bisect.bisect_left(series, time_order(path), key=time_order)
    if series[at : at + 1] != [path]:
        series.insert(at, path)
    if path == series[-1]:
        return [path]
    return dict.fromkeys([*series[max(at - 1, 0) : at + 2], series[-1]])
