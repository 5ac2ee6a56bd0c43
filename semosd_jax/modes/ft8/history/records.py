"""The rows of the band's memory: a station, and the last message of a contact in one direction.

Times are counted in slots of 15 s since 1970. A station is "heard" when it sends, and "named" when
a message is addressed to it. The names of the columns are those in a memory's file.
"""

import numpy as np

from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.history.parts import Parts, Said
from semosd_jax.modes.ft8.messages.calls import FIRST_HASH, Call, pack_long_call
from semosd_jax.modes.ft8.messages.exchanges import ROGER
from semosd_jax.modes.ft8.protocol import SLOT_S

HOUR = round(3600 / SLOT_S)
SHORT, LONG = 8, 80  # Time constants of the decaying counts: 2 and 20 minutes.
SAME_PLACE_HZ = 3.0
NEVER = -(2**40)
NOBODY, EVERYBODY = -1, -2  # In place of a station's key. A CQ is addressed to everybody.
ANONYMOUS = 2**22  # Keys from here on are for senders that a message does not identify.

# Each column's type, and its value in an empty row.
_STATION = {
    "key": ("i4", NOBODY),  # The call's 22-bit hash.
    "call": ("U11", ""),
    "field": ("i4", -1),  # See `parts.call_field`.
    "full": ("i8", -1),  # The 58 bits of its call in type 4.
    "grid": ("i4", -1),
    "cq": ("i4", -1),  # The token of its last CQ.
    "rr73": ("i4", -1),  # Which of the two encodings of RR73 it sends.
    # Its last transmission.
    "heard": ("i8", NEVER),
    "frequency_hz": ("f4", 0),
    "dt_s": ("f4", 0),
    "snr_db": ("f4", 0),
    "placed": ("?", False),  # Whether that frequency and time offset may still hold.
    "moved": ("?", False),  # Whether it had changed its frequency.
    "bits": ("77u1", 0),
    "exact": ("?", False),  # False for a log's `<...>`, which hides some of the bits.
    "kind": ("i1", 0),
    "said": ("i1", Said.NOTHING),
    "partner": ("i4", NOBODY),
    "repeats": ("i4", 0),  # How often in a row it had said the same to that partner.
    # Decaying counts of its transmissions and CQs, as of `heard`.
    "sent_short": ("f4", 0),
    "sent_long": ("f4", 0),
    "cqs_long": ("f4", 0),
    # The last message to it, and decaying counts of those, as of `named`.
    "named": ("i8", NEVER),
    "told": ("i1", Said.NOTHING),
    "named_short": ("f4", 0),
    "named_long": ("f4", 0),
}
_CONTACT = {
    "sender": ("i4", NOBODY),
    "addressee": ("i4", NOBODY),
    "slot": ("i8", NEVER),
    "said": ("i1", Said.NOTHING),
    "report": ("i4", -1),  # The last `Parts.report` that there was.
}


def _blank(columns: dict) -> np.ndarray:
    """An empty row with these columns."""
    types = [(name, kind) for name, (kind, _) in columns.items()]
    return np.array(tuple(value for _, value in columns.values()), np.dtype(types, align=True))


NO_STATION, NO_CONTACT = _blank(_STATION), _blank(_CONTACT)


def last_used(stations: np.ndarray) -> np.ndarray:
    """The slot in which each station was last heard or named."""
    return np.maximum(stations["heard"], stations["named"])


def is_at(stations: np.ndarray | np.void, frequency_hz: float) -> np.ndarray:
    """Whether each station was last heard within `SAME_PLACE_HZ`, at a place that may hold."""
    return (abs(stations["frequency_hz"] - frequency_hz) <= SAME_PLACE_HZ) & stations["placed"]


def find(stations: np.ndarray, call: Call | None) -> int:
    """The row of a call's station, or -1. A short hash names none until `hashes` resolves it."""
    if call is None or call.hash_bits < 22:
        return -1
    rows = np.flatnonzero(stations["key"] == call.hash)
    return int(rows[0]) if len(rows) else -1


def enter(stations: np.ndarray, call: Call) -> np.void:
    """The row of a call with a 22-bit hash. A new one replaces the least recently used."""
    row = find(stations, call)
    if row < 0 or (call.text and stations["call"][row] not in ("", call.text)):
        row = row if row >= 0 else int(np.argmin(last_used(stations)))
        stations[row] = NO_STATION
        stations["key"][row] = call.hash
        if call.hash < ANONYMOUS:
            stations["field"][row] = 4 * (FIRST_HASH + call.hash)
    station = stations[row]
    if call.text and not station["call"]:
        station["call"], station["field"] = call.text, parts.call_field(call.text)
        station["full"] = pack_long_call(call.text)
    return station


def note_sent(station: np.void, slot: int, message: Parts, partner: int) -> None:
    """Records in a station's row the parts of a message that it sent."""
    age, said = slot - station["heard"], Said.CQ if message.cq >= 0 else message.said
    again = age <= LONG and (station["said"], station["partner"]) == (said, partner)
    station["repeats"] = station["repeats"] + 1 if again else 0
    station["sent_short"] = station["sent_short"] * np.exp(-age / SHORT) + 1
    station["sent_long"] = station["sent_long"] * np.exp(-age / LONG) + 1
    station["cqs_long"] = station["cqs_long"] * np.exp(-age / LONG) + (message.cq >= 0)
    station["heard"], station["kind"] = slot, message.kind
    station["said"], station["partner"] = said, partner
    if message.cq >= 0:
        station["cq"] = message.cq
    if message.form in (parts.GRID_FORM, parts.ROGER_GRID_FORM):
        station["grid"] = message.ending % ROGER
    if message.form == parts.RR73_FORM:
        station["rr73"] = message.ending


def note_named(stations: np.ndarray, call: Call | None, slot: int, said: int) -> int:
    """Records a message to a call. Returns its key, or `NOBODY` if no station is identified."""
    if call is None or call.hash_bits < 22:
        return NOBODY
    station = enter(stations, call)
    age = slot - station["named"]
    station["named_short"] = station["named_short"] * np.exp(-age / SHORT) + 1
    station["named_long"] = station["named_long"] * np.exp(-age / LONG) + 1
    station["named"], station["told"] = slot, said
    return call.hash


def note_contact(
    contacts: np.ndarray, slot: int, sender: int, addressee: int, said: int, report: int = -1
) -> None:
    """Records the last message from one key to another, unless that is `NOBODY`."""
    if addressee == NOBODY:
        return
    rows = np.flatnonzero((contacts["sender"] == sender) & (contacts["addressee"] == addressee))
    row = rows[0] if len(rows) else np.argmin(contacts["slot"])
    if report < 0 and len(rows):
        report = contacts["report"][row]
    contacts[row] = (sender, addressee, slot, said, report)
