"""What `sims.ft8` prints and writes of each slot's decodes."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from semosd_jax.cli import terminal
from semosd_jax.errors import InputError
from semosd_jax.receivers.ft8.passes import SURE
from semosd_jax.receivers.ft8.receiver import Decode

COLUMNS = ("date", "utc", "snr_db", "dt_s", "frequency_hz", "message", "confidence", "from_history")

_HEADER = (",".join(COLUMNS) + "\n").encode()
_MESSAGE_WIDTH = 37  # As WSJT-X pads it.


def clock(time: float | None, layout: str = "%H%M%S", unknown: str = "000000") -> str:
    """A slot's UTC as text."""
    return unknown if time is None else datetime.fromtimestamp(time, UTC).strftime(layout)


def line(time: float | None, decode: Decode, width: int = _MESSAGE_WIDTH) -> str:
    """A decode as `jt9` prints it, then its confidence, and a mark if it needed the history."""
    message = terminal.printable(decode.message)
    # Rounded down, so that a line never claims more than the receiver does.
    confidence = math.floor(round(decode.confidence * 1e4, 3)) / 1e4
    mark = " history" * bool(decode.from_history)
    return f"{clock(time)}{_signal(decode)} ~  {message:{width}} {confidence:.4f}{mark}"


def show(time: float | None, decodes: Sequence[Decode]) -> None:
    """Prints a slot's decodes."""
    if decodes:
        terminal.say("\n".join(line(time, decode) for decode in decodes))


class Folder:
    """`decodes.csv` and `ALL.TXT`, which grow as each slot ends.

    A folder that already holds decodes is refused. It may be WSJT-X's own, so nothing in it is
    replaced, renamed or added to.
    """

    def __init__(self, folder: Path) -> None:
        self._table, self._log = folder / "decodes.csv", folder / "ALL.TXT"
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file: --out names a folder")
        for path, blank in ((self._table, _HEADER), (self._log, b"")):
            size = path.stat().st_size if path.exists() else 0
            if size and (size != len(blank) or path.read_bytes() != blank):
                raise InputError(f"{folder} already holds {path.name}: choose another --out")
        folder.mkdir(parents=True, exist_ok=True)
        self._table.write_bytes(_HEADER)
        self._log.touch()

    def add(self, time: float | None, decodes: Sequence[Decode]) -> None:
        """Appends a slot's decodes."""
        rows = io.StringIO()
        csv.writer(rows, lineterminator="\n").writerows(_row(time, decode) for decode in decodes)
        _append(self._table, rows.getvalue())
        _append(self._log, "".join(_log_line(time, decode) + "\n" for decode in decodes))


def _append(path: Path, text: str) -> None:
    with path.open("ab") as stream:
        stream.write(text.encode())


def _signal(decode: Decode) -> str:
    return f"{decode.snr_db:z4.0f}{decode.dt_s:z5.1f}{decode.frequency_hz:5.0f}"


def _row(time: float | None, decode: Decode) -> Iterable[object]:
    message = terminal.printable(decode.message)
    # Anyone can send free text. As in `files.write_csv`, an apostrophe keeps it from being run.
    message = "'" * message.lstrip().startswith(("=", "+", "-", "@")) + message
    when = clock(time, "%Y-%m-%d", ""), clock(time, unknown="")
    signal = f"{decode.snr_db:z.1f}", f"{decode.dt_s:z.2f}", f"{decode.frequency_hz:.1f}"
    return *when, *signal, message, f"{decode.confidence:.6f}", int(decode.from_history)


def _log_line(time: float | None, decode: Decode) -> str:
    """As WSJT-X logs it: `?` for a doubtful decode, `a7` for one that used earlier slots."""
    stamp = clock(time, "%y%m%d_%H%M%S", "000000_000000")
    marks = ("?" if decode.confidence < SURE else " ") + " a7" * bool(decode.from_history)
    text = f"{terminal.printable(decode.message):{_MESSAGE_WIDTH}}  {marks}".rstrip()
    return f"{stamp}{0:10.3f} Rx FT8   {_signal(decode)} {text}"  # The dial is not known.
