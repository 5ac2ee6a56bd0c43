"""The `ALL.TXT` logs of FT8 programs. Their lines are, for WSJT-X, PyFT8 and JTDX:

260101_120015    14.074 Rx FT8    -12  0.3 1158 K1ABC W9XYZ R-13    ? a2
260101_120015   14.074 Rx FT8    -12  0.3 1158 ~ K1ABC W9XYZ R-13
20260101_120015 -12  0.3 1158 ~ K1ABC W9XYZ R-13    ^

JTDX gives the dial frequency and the mode on a line of their own, whenever they change.
"""

import functools
import re
from datetime import UTC, datetime
from typing import NamedTuple

from semosd_jax.errors import InputError
from semosd_jax.io import files

SLOT_S = 15

_NUMBER = r"[-+]?\d{1,6}(?:[.,]\d+)?"
_STAMP = r"\s*(?P<date>\d{6}|\d{8})_(?P<clock>\d{6})\S*\s+"
_SIGNAL = rf"(?P<snr>{_NUMBER})\s+(?P<dt>{_NUMBER})\s+(?P<frequency>{_NUMBER})\s+"
_WSJTX = re.compile(
    rf"{_STAMP}(?P<dial>{_NUMBER})\s+(?P<way>[RT]x)\s+(?P<mode>\S+)\s+{_SIGNAL}(?:~\s+)?(?P<text>.*)",
    re.IGNORECASE,
)
_JTDX = re.compile(rf"{_STAMP}{_SIGNAL}(?P<mode>[~:+#@])\s+(?P<text>.*)")
_JTDX_BAND = re.compile(rf"{_STAMP}(?P<dial>{_NUMBER})\s+MHz\s+(?P<mode>\S+)")
_JTDX_OTHER = re.compile(rf"{_STAMP}[A-Za-z]")  # Transmissions, and notes on the program's state.
# How a message was decoded. No message holds two spaces in a row, or these signs but for "?".
_MARKS = re.compile(r"(\s{2,}[?.\d]|\s+(\?\s+)?[aq]\d\d?|\s*[^ -~]|\s*[*^])+$")


class Line(NamedTuple):
    """A message that was received."""

    time: float
    """The start of its slot, in POSIX seconds."""
    dial_mhz: float
    """0 if the log does not say."""
    snr_db: float
    dt_s: float
    frequency_hz: float
    message: str


def read_log(path: files.PathLike) -> list[Line]:
    """The FT8 messages that a log received, in its order and without the decoder's marks."""
    # A program that is killed as it writes can leave zero bytes, and the log goes on after them.
    data = files.read_bytes(path)
    data = data if files.marked_encoding(data) else data.replace(b"\0", b"")
    lines: list[Line] = []
    unread: list[int] = []
    skipped: set[str] = set()
    dial = 0.0
    for number, text in files.decode_lines(data, path, errors="replace"):
        text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-").rstrip()
        if match := _WSJTX.match(text):
            dial, kind = _number(match["dial"]), match["mode"].upper()
            kind = "transmissions" if match["way"].upper() == "TX" else kind
        elif match := _JTDX.match(text):
            kind = "FT8" if match["mode"] == "~" else "other modes"
        else:
            if band := _JTDX_BAND.match(text):
                dial = _number(band["dial"])
            elif not _JTDX_OTHER.match(text):
                unread.append(number)
            continue
        message = " ".join(_MARKS.sub("", match["text"]).upper().split())
        time = _slot_time(match["date"], match["clock"])
        if kind != "FT8":
            skipped.add(kind)
        elif time is None or not message:
            unread.append(number)
        else:
            snr, dt, frequency = (_number(match[name]) for name in ("snr", "dt", "frequency"))
            lines.append(Line(time, dial, snr, dt, frequency, message))
    if not lines:
        raise InputError(f"{path} has no received FT8 message: {_cause(skipped, unread)}")
    if unread:
        files.note(
            f"{path}: skipped {len(unread):,} line(s) that are not a decoded message, "
            f"from line {unread[0]}"
        )
    return lines


def _cause(skipped: set[str], unread: list[int]) -> str:
    if skipped:
        return f"it holds only {' and '.join(sorted(skipped))}"
    if unread:
        return (
            f"line {unread[0]} is not as in the ALL.TXT of WSJT-X, JTDX or PyFT8, such as "
            "'260101_120015 14.074 Rx FT8 -12 0.3 1158 CQ K1ABC FN42'"
        )
    return "nothing was decoded, or it is empty"


def _number(text: str) -> float:
    return float(text.replace(",", "."))


@functools.lru_cache(maxsize=16)
def _slot_time(date: str, clock: str) -> float | None:
    layout = "%y%m%d%H%M%S" if len(date) == 6 else "%Y%m%d%H%M%S"
    try:
        time = datetime.strptime(date + clock, layout).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None
    return time - time % SLOT_S
