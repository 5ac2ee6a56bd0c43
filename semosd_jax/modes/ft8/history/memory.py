"""The memory of a band: which stations were heard or named, where, and what they said to whom.

A `Memory` is a value. It has two tables of fixed size, in which a new row takes the place of the
one that was used longest ago. Times are POSIX seconds outside it, and counts of slots inside.
"""

import itertools
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from semosd_jax.errors import InputError
from semosd_jax.io import files, npz, paths
from semosd_jax.modes.ft8.history import hashes, parts, records
from semosd_jax.modes.ft8.history.parts import Parts, Said
from semosd_jax.modes.ft8.history.records import HOUR, NEVER, NO_CONTACT, NO_STATION, last_used
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.messages import packing
from semosd_jax.modes.ft8.messages.calls import UNKNOWN, Call
from semosd_jax.modes.ft8.protocol import SLOT_S

MAX_STATIONS, MAX_CONTACTS = 1024, 1024
MAX_LINES = 20_000  # Earlier lines of a log would be pushed out of the tables anyway.
PLACE_LIFE, CONTACT_LIFE, STATION_LIFE = 6 * HOUR, HOUR, 365 * 24 * HOUR
_FORMAT, _VERSION, _MAX_BYTES = "semosd-jax/ft8-memory", 1, 16 * 2**20
_STAND_IN = "Q0Q/0QQ0"  # Packed in place of a log's `<...>`. No call starts with Q.


class Heard(NamedTuple):
    """A message that was decoded with confidence."""

    bits: UInt8[np.ndarray, " 77"]
    frequency_hz: float
    dt_s: float
    snr_db: float


class Observation(NamedTuple):
    """A message with its parts. It is not `exact` if a log hid a hash as `<...>`."""

    heard: Heard
    message: Parts
    exact: bool = True


@dataclass(frozen=True, eq=False)
class Memory:
    """What is known of a band. It comes from `empty` or a `Receiver`; its fields are not public."""

    stations: np.ndarray  # A read-only record for each station that was heard or named.
    contacts: np.ndarray  # And one of the last message from one station to another.
    slot: int = NEVER  # The time of the last update.
    since: int = NEVER  # The time from which the band was followed without a long break.
    dial_mhz: float = 0.0  # The dial frequency of the last log line, or 0.

    def __post_init__(self) -> None:
        self.stations.flags.writeable = self.contacts.flags.writeable = False

    @classmethod
    def empty(cls) -> "Memory":
        """A memory that knows no station."""
        return cls(np.full(MAX_STATIONS, NO_STATION), np.full(MAX_CONTACTS, NO_CONTACT))

    def save(self, path: files.PathLike) -> None:
        """Writes the memory in one step. It holds call signs, so only its owner may read it."""
        npz.save(paths.local(path), _VERSION, to_arrays(self), private=True)

    @classmethod
    def load(cls, path: files.PathLike) -> "Memory":
        """The memory in a file that `save` wrote."""
        return from_arrays(npz.load(path, _VERSION, "FT8 memory", _MAX_BYTES), path)

    @property
    def calls(self) -> tuple[str, ...]:
        """The call signs that are known in full, the most recently used last."""
        calls = self.stations["call"][np.argsort(last_used(self.stations), kind="stable")]
        return tuple(calls[calls != ""].tolist())


def spell(memory: Memory, heard: Heard) -> tuple[str, float]:
    """A message's text, and the probability that the calls put in for its hashes are right."""
    tables = memory.stations, memory.contacts, memory.slot
    message, probability = hashes.resolve(*tables, parts.parse(heard.bits), heard.frequency_hz)
    known = {role: call.text for role, call in message.calls.items()}
    return packing.read(heard.bits).text(known), probability


def to_arrays(memory: Memory) -> dict[str, np.ndarray]:
    """A memory as an array for each column, so that a file does not depend on a row's layout.

    Their order is part of a stored format: a run's progress has a digest of them.
    """
    arrays: dict[str, object] = {}
    for name, table in ("stations", memory.stations), ("contacts", memory.contacts):
        arrays |= {f"{name}.{column}": table[column] for column in table.dtype.names or ()}
    arrays |= {"slot": memory.slot, "since": memory.since, "dial_mhz": float(memory.dial_mhz)}
    arrays["format"] = _FORMAT
    return {name: np.asarray(value) for name, value in arrays.items()}


def from_arrays(arrays: Mapping[str, np.ndarray], path: files.PathLike) -> Memory:
    """The memory that `to_arrays` stored. An InputError names `path`, the arrays' file."""
    if str(arrays.get("format")) != _FORMAT:
        raise InputError(f"{path} is not a semosd-jax FT8 memory file")
    stations, contacts = np.full(MAX_STATIONS, NO_STATION), np.full(MAX_CONTACTS, NO_CONTACT)
    for name, blank in to_arrays(Memory.empty()).items():
        found = arrays.get(name)
        if (
            found is None
            or (found.shape, found.dtype.kind) != (blank.shape, blank.dtype.kind)
            or (found.dtype.kind == "f" and not np.isfinite(found).all())
        ):
            raise InputError(f"{path} is damaged, so name another or delete it: see its {name}")
        table, _, column = name.partition(".")
        if column:
            (stations if table == "stations" else contacts)[column] = found
    slot, since, dial_mhz = (arrays[name].item() for name in ("slot", "since", "dial_mhz"))
    return Memory(stations, contacts, slot, since, dial_mhz)


def delayed(memory: Memory, slots: int = 0, dt_s: float = 0.0) -> Memory:
    """The memory as if every message had come `slots` later, and `dt_s` later in its slot."""
    if not (slots or dt_s):
        return memory
    stations, contacts = memory.stations.copy(), memory.contacts.copy()
    for times in (stations["heard"], stations["named"], contacts["slot"]):
        times[times > NEVER] += slots
    stations["dt_s"] += dt_s
    return replace(memory, stations=stations, contacts=contacts, slot=memory.slot + slots)


def advance(memory: Memory, time: float, dial_mhz: float = 0.0) -> Memory:
    """The memory at `time`, in POSIX seconds, without what has grown too old.

    If the clock went back or the dial was turned (0 is an unknown dial), calls and grids still hold
    but places and contacts do not. Those are dropped, and the last update counts as an hour old.
    """
    if not np.isfinite(time):
        raise InputError(f"the time of a slot must be finite, not {time}")
    slot = round(time / SLOT_S)
    stations, contacts = memory.stations.copy(), memory.contacts.copy()
    retuned = 0 not in (dial_mhz, memory.dial_mhz) and dial_mhz != memory.dial_mhz
    broken = retuned or slot < memory.slot
    if broken:
        shift = max(0, memory.slot + HOUR - slot)
        for name in ("heard", "named"):
            stations[name] = np.maximum(stations[name] - shift, NEVER)
    stations["placed"] &= (slot - stations["heard"] <= PLACE_LIFE) & (not broken)
    stations[(slot - last_used(stations) > STATION_LIFE) & (stations["key"] >= 0)] = NO_STATION
    ended = (slot - contacts["slot"] > CONTACT_LIFE) | broken
    contacts[ended & (contacts["sender"] >= 0)] = NO_CONTACT
    since = slot if broken or slot - memory.slot > records.LONG else memory.since
    return Memory(stations, contacts, slot, since, dial_mhz or memory.dial_mhz)


def remember(memory: Memory, time: float, heard: Sequence[Heard]) -> Memory:
    """The memory after the slot that starts at `time`, in which `heard` were decoded."""
    if not np.isfinite([one[1:] for one in heard]).all():
        raise InputError("a message to remember needs a finite place and SNR")
    observations = [Observation(one, parts.parse(one.bits)) for one in heard]
    return observe(advance(memory, time), observations)


def learn(memory: Memory, lines: Iterable[Line]) -> Memory:
    """The memory after a log's lines. Those that hold no valid message are passed over."""
    recent = sorted(lines, key=lambda line: line.time)[-MAX_LINES:]
    for (time, dial_mhz), group in itertools.groupby(recent, key=lambda line: line[:2]):
        memory = observe(advance(memory, time, dial_mhz), filter(None, map(read_line, group)))
    return memory


def read_line(line: Line) -> Observation | None:
    """A log's line as bits and parts, or None if it is no message."""
    text = line.message.replace(UNKNOWN, f"<{_STAND_IN}>")
    try:
        bits = packing.pack(text)
        message = parts.parse(bits, re.findall(r"<([^<>]+)>", text))
    except InputError:
        return None
    calls = {role: call for role, call in message.calls.items() if call.text != _STAND_IN}
    if message.form == parts.RR73_FORM:  # A log does not say which of its encodings was sent.
        message = message._replace(ending=-1)
    heard = Heard(bits, line.frequency_hz, line.dt_s, line.snr_db)
    return Observation(heard, message._replace(calls=calls), text == line.message)


def observe(memory: Memory, observations: Iterable[Observation]) -> Memory:
    """The memory with messages of its current slot added."""
    stations, contacts, slot = memory.stations.copy(), memory.contacts.copy(), memory.slot
    # A message with a short hash goes last, since another of this slot may give the call.
    for heard, message, exact in sorted(observations, key=lambda one: one.message.has_short_hash):
        message, _ = hashes.resolve(stations, contacts, slot, message, heard.frequency_hz)
        sender = sender_of(heard, message)
        row = records.find(stations, sender)
        is_in_slot = row >= 0 and stations["heard"][row] == slot
        if is_in_slot and (stations["bits"][row] == heard.bits).all():
            continue
        finished = records.note_named(stations, message.calls.get("finished"), slot, Said.RR73)
        addressee = records.note_named(stations, message.calls.get("addressee"), slot, message.said)
        partner = records.EVERYBODY if message.cq >= 0 else addressee
        station = records.enter(stations, sender)
        station["moved"] = station["placed"] and not records.is_at(station, heard.frequency_hz)
        station["bits"], station["frequency_hz"], station["dt_s"], station["snr_db"] = heard
        station["placed"], station["exact"] = True, exact
        records.note_sent(station, slot, message, partner)
        records.note_contact(contacts, slot, sender.hash, partner, message.said, message.report)
        records.note_contact(contacts, slot, sender.hash, finished, Said.RR73)
    return replace(memory, stations=stations, contacts=contacts)


def sender_of(heard: Heard, message: Parts) -> Call:
    """The sender's call. If the message does not give it, a key is made from the bits."""
    call = message.sender
    if call and call.hash_bits == 22:
        return call
    return Call(records.ANONYMOUS + zlib.crc32(np.asarray(heard.bits, np.uint8).tobytes()) % 2**22)
