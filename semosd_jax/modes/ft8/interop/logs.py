"""The `ALL.TXT` logs of FT8 programs. Their lines are, for WSJT-X, PyFT8 and JTDX:

260101_120015    14.074 Rx FT8    -12  0.3 1158 K1ABC W9XYZ R-13    ? a2
260101_120015   14.074 Rx FT8    -12  0.3 1158 ~ K1ABC W9XYZ R-13
20260101_120015 -12  0.3 1158 ~ K1ABC W9XYZ R-13    ^

JTDX gives the dial frequency and the mode on a line of their own, whenever they change. The
log of audio with no time has the date 000000, which is read as the first day of POSIX time.
"""

import bisect
import functools
import math
import re
from datetime import UTC, datetime
from typing import NamedTuple

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.modes.ft8.protocol import SLOT_S

DAY_S = 86_400
_NO_DATE = "000000"

_BLOCK, _LONGEST_LINE = 2**20, 256  # In bytes, and in characters.
_DELAY_S = 60  # A line is written no later than this after the start of its slot.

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
# How a message was decoded: a sign after two spaces, "a7" and the like, or a sign no message has.
_MARK = re.compile(r"(\s\s[?.\d]|\s(\?\s+)?[aq]\d\d?|[^A-Za-z0-9 +./?<>-])$")


class Line(NamedTuple):
    """A received message in a log.

    Attributes:
      time: The start of its slot, in POSIX seconds.
      dial_mhz: 0 if the log does not say.
    """

    time: float
    dial_mhz: float
    snr_db: float
    dt_s: float
    frequency_hz: float
    message: str


class ParsedLog(NamedTuple):
    """A piece of a log: its messages, the other kinds of line, and the numbers of bad lines."""

    lines: list[Line]
    skipped: set[str]
    unread: list[int]


def read_log(path: files.PathLike) -> list[Line]:
    """The FT8 messages that a log received, in its order and without the decoder's marks."""
    lines, skipped, unread = parse(files.read_bytes(path), path)
    if not lines:
        raise InputError(f"{path} has no received FT8 message: {_cause(skipped, unread)}")
    if unread:
        files.note(
            f"{path}: skipped {len(unread):,} line(s) that are not a decoded message, "
            f"from line {unread[0]}"
        )
    return lines


def read_end(path: files.PathLike, before: float, count: int) -> list[Line]:
    """At least the last `count` messages before a time, if there are so many.

    A large log in UTF-8 is read backwards, so its size costs nothing and has no limit.
    """
    file = files.existing_file(path)
    with files.refusing(f"cannot read {path}", OSError), file.open("rb") as stream:
        end = file.stat().st_size
        if end <= 2 * _BLOCK or not _is_plain(stream.read(4096)):
            return [line for line in read_log(path) if line.time < before]
        earlier: list[Line] = []
        has_later, whole = False, ParsedLog([], set(), [])
        while end > 0 and len(earlier) < count:
            stream.seek(start := max(end - _BLOCK, 0))
            start += len(stream.readline(_LONGEST_LINE)) if start else 0
            data, end = stream.read(end - start), start
            head = parse(data[:4096].rpartition(b"\n")[0], path).lines
            if head and min(line.time for line in head) >= before:
                has_later = True
                continue
            whole = parse(data, path)
            has_later = has_later or any(line.time >= before for line in whole.lines)
            earlier[:0] = [line for line in whole.lines if line.time < before]
    if not (earlier or has_later):
        raise InputError(f"{path} has no received FT8 message: {_cause(*whole[1:])}")
    return earlier


def _is_plain(head: bytes) -> bool:
    """Whether a file that starts so is UTF-8 and not packed, and so can be read from any line."""
    return not head.startswith(b"\x1f\x8b") and files.marked_encoding(head) in (None, "utf-8")


def parse(data: bytes, name: files.PathLike, after: float = -math.inf) -> ParsedLog:
    """Reads whole lines of a log. `after` is the time of the line before them, if it is known."""
    # A program that is killed as it writes can leave zero bytes, and the log goes on after them.
    encoding = files.marked_encoding(data) or "utf-8"
    data = data.decode(encoding, "replace").replace("\0", "").encode()
    found, dial = ParsedLog([], set(), []), 0.0
    # Stamps whose date is certain, by line number; and where in `found` the other messages are.
    certain, uncertain = {0: after}, dict[int, int]()
    for number, text in files.decode_lines(data, name):
        text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-").rstrip()
        layouts = (_WSJTX, _JTDX, _JTDX_BAND, _JTDX_OTHER) if len(text) <= _LONGEST_LINE else ()
        match = next(filter(None, (layout.match(text) for layout in layouts)), None)
        if not match or (time := _time(match["date"], match["clock"])) is None:
            found.unread.append(number)
            continue
        is_uncertain = match.re is _JTDX and time % DAY_S >= DAY_S - _DELAY_S
        if not is_uncertain:
            certain[number] = time
        if match.re in (_WSJTX, _JTDX_BAND):
            dial = _number(match["dial"])
        if match.re not in (_WSJTX, _JTDX):
            continue
        if (kind := _kind(match)) != "FT8":
            found.skipped.add(kind)
        elif not (message := " ".join(_without_marks(match["text"]).upper().split())):
            found.unread.append(number)
        else:
            if is_uncertain:
                uncertain[number] = len(found.lines)
            snr, dt, frequency = (_number(match[name]) for name in ("snr", "dt", "frequency"))
            found.lines.append(Line(time - time % SLOT_S, dial, snr, dt, frequency, message))
    numbers, stamps = list(certain), [*certain.values(), math.inf]
    for number, index in uncertain.items():
        at, line = bisect.bisect(numbers, number), found.lines[index]
        stamps[at - 1] = _on_its_day(line.time, stamps[at - 1], stamps[at])
        found.lines[index] = line._replace(time=stamps[at - 1])
    return found


def _on_its_day(time: float, before: float, after: float) -> float:
    """The time of a JTDX line just before midnight, between lines with these stamps.

    JTDX joins a slot's time of day to the date on which it writes the line, which may be the next.
    """
    in_order = (own for own in (time, time - DAY_S) if before - _DELAY_S <= own <= after)
    return min(in_order, key=lambda own: min(own - before, after - own), default=time)


def _kind(match: re.Match[str]) -> str:
    """The mode of a line. WSJT-X adds a special activity to it, as in `FT8_SH` for SuperHound."""
    if match.re is _JTDX:
        return "FT8" if match["mode"] == "~" else "other modes"
    is_sent = match["way"].upper() == "TX"
    return "transmissions" if is_sent else match["mode"].upper().partition("_")[0]


def _without_marks(text: str) -> str:
    """A message without the marks after it that say how it was decoded."""
    # One at a time, since a pattern that repeats would take exponential time to fail.
    while mark := _MARK.search(text):
        text = text[: mark.start()].rstrip()
    return text


def _cause(skipped: set[str], unread: list[int]) -> str:
    """Why a log gave no message."""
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
def _time(date: str, clock: str) -> float | None:
    """The POSIX seconds of `yymmdd` or `yyyymmdd` and `hhmmss`, if there is such a time."""
    date = "19700101" if date == _NO_DATE else date
    layout = "%y%m%d%H%M%S" if len(date) == 6 else "%Y%m%d%H%M%S"
    try:
        return datetime.strptime(date + clock, layout).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None
