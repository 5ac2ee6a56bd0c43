"""The time and the dial frequency that recording programs put in a file's name."""

import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from semosd_jax.io import files

_CLOCK = r"(?P<H>\d\d)[-_:.h]?(?P<M>\d\d)[-_:.m]?(?P<S>\d\d)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LAYOUTS = (
    # WSJT-X, JTDX, SDR#, SDRuno, HDSDR, GQRX, KiwiSDR, WebSDR and ISO 8601.
    rf"(?P<y>\d\d|\d{{4}})-?(?P<m>\d\d)-?(?P<d>\d\d)[_T -]{_CLOCK}",
    rf"(?P<y>\d{{4}})[-_.]?(?P<m>\d\d)[-_.]?(?P<d>\d\d)(?:[_T .-]*| at ){_CLOCK}",
    rf"{_CLOCK}_(?P<d>\d\d)-(?P<m>\d\d)-(?P<y>\d{{4}})",  # SDR++.
    rf"(?P<d>\d\d)-(?P<m>{'|'.join(_MONTHS)})-(?P<y>\d{{4}})[_ ]{_CLOCK}",  # SDR Console.
)
# In a lookahead, so that digits which are no time do not hide a time that overlaps them.
_STAMPS = [
    re.compile(rf"(?<!\d)(?=(?P<stamp>{layout})(?!\d|[ _]?[AP]M\b))", re.ASCII | re.IGNORECASE)
    for layout in _LAYOUTS
]
_ZONE = re.compile(r"[-+](?:0\d|1[0-4]):?(?:00|30|45)(?![\d.]|[kM]?Hz)", re.ASCII)
_TIME_DIGITS = 6  # A name with so many, besides its frequency, seems to hold a time.

_FREQUENCY = re.compile(r"(\d+(?:[.,]\d+)?)[ _]?(hz|khz|mhz)?", re.ASCII | re.IGNORECASE)
_PER_MHZ = {"hz": 1e6, "khz": 1e3, "mhz": 1.0}
_DIALS_MHZ = (0.4, 1e6)  # Less is a sample rate or a tone.
_AMATEUR_MHZ = (
    *((1.8, 2.0), (3.5, 4.0), (5.25, 5.45), (7.0, 7.3), (10.1, 10.15), (14.0, 14.35)),
    *((18.068, 18.168), (21.0, 21.45), (24.89, 24.99), (28.0, 29.7), (50.0, 54.0), (70.0, 70.5)),
    *((144.0, 148.0), (222.0, 225.0), (430.0, 440.0), (1240.0, 1300.0)),
)


class RecordingName(NamedTuple):
    """What a file's name says.

    Attributes:
      time: In POSIX seconds. It is UTC unless an offset such as `+0100` follows it.
      series: The name with `*` for its time, which the files of one recorder share.
      dial_mhz: 0 if it gives none.
      has_unread_time: It seems to hold a time, in a layout that is unknown or ambiguous.
    """

    time: float | None
    series: str
    dial_mhz: float
    has_unread_time: bool


def read_name(path: files.PathLike) -> RecordingName:
    """What a name says, such as `200101_120015.wav` or `14074000Hz_12-00-15_25-12-2026.wav`."""
    series, time = Path(path).stem, None
    for match in (match for stamp in _STAMPS for match in stamp.finditer(series)):
        if (time := _time(match)) is not None:
            series = f"{series[: match.start()]}*{series[match.end('stamp') :]}"
            break
    numbers = sorted(_FREQUENCY.findall(series), key=lambda one: not one[1])  # With a unit first.
    dials = (_dial_mhz(number, unit, time is not None) for number, unit in numbers)
    is_unread = time is None and sum(len(own) for own, unit in numbers if not unit) >= _TIME_DIGITS
    return RecordingName(time, series, next(filter(None, dials), 0.0), is_unread)


def _time(match: re.Match[str]) -> float | None:
    zone = _ZONE.match(match.string, match.end("stamp"))
    month = match["m"] if match["m"].isdigit() else _MONTHS.index(match["m"].lower()) + 1
    text = f"{match['y']} {month} {' '.join(match.group(*'dHMS'))} {zone[0] if zone else 'Z'}"
    try:
        year = "%y" if len(match["y"]) == 2 else "%Y"
        time = datetime.strptime(text, f"{year} %m %d %H %M %S %z").timestamp()
    except ValueError:
        return None
    return time if 0 <= time < 2**32 else None


def _dial_mhz(number: str, unit: str, is_beside_a_time: bool) -> float:
    """A number as a dial frequency, or 0. With no unit it must be in a band, beside a time."""
    value = float(number.replace(",", "."))
    if unit:
        mhz = value / _PER_MHZ[unit.lower()]
        return mhz if _DIALS_MHZ[0] <= mhz <= _DIALS_MHZ[1] else 0.0
    is_counter = number.isdigit() and (value < 1800 or number.startswith("0"))
    tried = (value / size for size in _PER_MHZ.values() if is_beside_a_time and not is_counter)
    return next((mhz for mhz in tried for low, high in _AMATEUR_MHZ if low < mhz < high), 0.0)


def time_order(file: Path) -> tuple[bool, float, list[str]]:
    """A key that sorts files by time. Those with none come last, with `9.wav` before `10.wav`."""
    time, words = read_name(file).time, re.split(r"([0-9]+)", file.name)
    return (
        time is None,
        time or 0,
        [word.rjust(20, "0") if word.isdigit() else word for word in words],
    )
