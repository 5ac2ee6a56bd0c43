"""A decode as a row of `decodes.csv` and as a line of `ALL.TXT`."""

from collections.abc import Iterable

from semosd_jax.io import files
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.modes.ft8.receiver.receiver import Decode
from semosd_jax.modes.ft8.receiver.signals import SURE

_TABLE, _LOG = "decodes.csv", "ALL.TXT"
HEADERS = {_TABLE: "date,utc,snr_db,dt_s,frequency_hz,message,confidence,from_history\n", _LOG: ""}
MESSAGE_WIDTH = 37  # As WSJT-X pads it.


def texts(slots: Iterable[Slot]) -> dict[str, str]:
    """What these slots add to each of the two files, by its name."""
    pairs = [(slot, decode) for slot in slots for decode in slot.decodes]
    table = files.csv_text(_row(*pair) for pair in pairs)
    return {_TABLE: table, _LOG: "".join(_log_line(*pair) for pair in pairs)}


def signal_columns(slot: Slot, decode: Decode) -> str:
    """A decode's SNR, time offset and frequency, in WSJT-X's columns."""
    return f"{decode.snr_db:z4.0f}{decode.dt_s + slot.offset_s:z5.1f}{decode.frequency_hz:5.0f}"


def escaped(decode: Decode) -> str:
    """A decode's message, with escapes for whatever could control a terminal or break a line."""
    return decode.message.encode("unicode_escape").decode()


def _row(slot: Slot, decode: Decode) -> Iterable[object]:
    when = slot.clock("%Y-%m-%d") if slot.is_utc else "", slot.clock()
    numbers = (decode.snr_db, 1), (decode.dt_s + slot.offset_s, 2), (decode.frequency_hz, 1)
    signal = (round(float(value), digits) + 0 for value, digits in numbers)  # No -0.
    return *when, *signal, escaped(decode), f"{decode.confidence:.6f}", int(decode.from_history)


def _log_line(slot: Slot, decode: Decode) -> str:
    """A line as WSJT-X logs it: `?` marks a doubtful decode, and `a7` one that used other slots."""
    stamp = slot.clock("%y%m%d_%H%M%S" if slot.is_utc else "000000_%H%M%S")
    marks = ("?" if decode.confidence < SURE else " ") + " a7" * bool(decode.from_history)
    text = f"{escaped(decode):{MESSAGE_WIDTH}}  {marks}".rstrip()
    return f"{stamp}{slot.dial_mhz:10.3f} Rx FT8   {signal_columns(slot, decode)} {text}\n"
