"""A decode as a line of the terminal, of `decodes.csv` and of `ALL.TXT`."""

import math
from collections.abc import Iterable

from semosd_jax.cli import terminal
from semosd_jax.io import files
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.modes.ft8.receiver.receiver import Decode
from semosd_jax.modes.ft8.receiver.signals import SURE

COLUMNS = ("date", "utc", "snr_db", "dt_s", "frequency_hz", "message", "confidence", "from_history")

_MESSAGE_WIDTH = 37  # As WSJT-X pads it.


def line(slot: Slot, decode: Decode, width: int = _MESSAGE_WIDTH) -> str:
    """A decode as `jt9` prints it, then its confidence, and a mark if it needed the history."""
    message = terminal.printable(decode.message)
    # Rounded down, so that a line never claims more than the receiver does.
    confidence = math.floor(round(decode.confidence * 1e4, 3)) / 1e4
    mark = " history" * bool(decode.from_history)
    return f"{slot.clock()}{_signal(slot, decode)} ~  {message:{width}} {confidence:.4f}{mark}"


def show(slot: Slot) -> None:
    """Prints a slot's decodes."""
    if slot.decodes:
        terminal.say("\n".join(line(slot, decode) for decode in slot.decodes))


def table(slots: Iterable[Slot]) -> str:
    """Their rows of `decodes.csv`."""
    return files.csv_text(_row(slot, decode) for slot in slots for decode in slot.decodes)


def log(slots: Iterable[Slot]) -> str:
    """Their lines of `ALL.TXT`."""
    return "".join(_log_line(slot, decode) for slot in slots for decode in slot.decodes)


def _signal(slot: Slot, decode: Decode) -> str:
    return f"{decode.snr_db:z4.0f}{decode.dt_s + slot.offset_s:z5.1f}{decode.frequency_hz:5.0f}"


def _row(slot: Slot, decode: Decode) -> Iterable[object]:
    when = slot.clock("%Y-%m-%d") if slot.is_utc else "", slot.clock()
    numbers = (decode.snr_db, 1), (decode.dt_s + slot.offset_s, 2), (decode.frequency_hz, 1)
    signal = (round(float(value), digits) + 0 for value, digits in numbers)  # No -0.
    message = terminal.printable(decode.message)
    return *when, *signal, message, f"{decode.confidence:.6f}", int(decode.from_history)


def _log_line(slot: Slot, decode: Decode) -> str:
    """As WSJT-X logs it: `?` for a doubtful decode, `a7` for one that used other slots."""
    stamp = slot.clock("%y%m%d_%H%M%S" if slot.is_utc else "000000_%H%M%S")
    marks = ("?" if decode.confidence < SURE else " ") + " a7" * bool(decode.from_history)
    text = f"{terminal.printable(decode.message):{_MESSAGE_WIDTH}}  {marks}".rstrip()
    return f"{stamp}{slot.dial_mhz:10.3f} Rx FT8   {_signal(slot, decode)} {text}\n"
