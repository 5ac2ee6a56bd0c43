"""FT8's message types. Each has the shape of its text, its fields, and a function each way."""

import re
import string
from collections.abc import Callable, Sequence
from typing import NamedTuple

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.messages import calls, exchanges


class Call(str):
    """A call sign that a message spells out."""


class Hash(NamedTuple):
    """A call sign that a message holds only as a hash."""

    bits: int
    value: int


Words = list[str | Hash]


class Format(NamedTuple):
    """A message type, or one way to write it.

    Attributes:
        tag: The last bits of the message, which give the type: i3, after n3 if i3 is 0.
        widths: The bits of each field before the tag.
        shape: A regular expression for the text. Its groups are the arguments of `pack`.
        pack: Gives the fields, or raises InputError.
        spell: Gives the words from the fields, or raises InputError. Empty words are left out.
    """

    tag: str
    widths: tuple[int, ...]
    shape: str
    pack: Callable[..., Sequence[int]]
    spell: Callable[..., Words]


_TEXT_PLACES = (f" {string.digits}{string.ascii_uppercase}+-./?",) * 13


def _pack_station(word: str) -> int:
    if calls.is_standard(word) or calls.is_hashed(word):
        return calls.pack_call(word)
    if calls.is_call(word) and not word.isalpha() and not word.isdigit():
        raise InputError(f"{word!r} is not a standard call sign: write <{word}> to send its hash")
    raise InputError(f"{word!r} is no call sign, and free text has at most 13 characters")


def _spell_station(field: int, suffix: str = "") -> Call | Hash:
    if field < calls.FIRST_HASH:
        raise InputError(f"the value {field} stands where a call sign must")
    if field < calls.FIRST_STANDARD:
        return Hash(22, field - calls.FIRST_HASH)  # A hash covers the call's suffix too.
    return Call(calls.unpack_call(field) + suffix)


def _check_cq(first: str, hashed: bool, roger: int, ending: int) -> None:
    """WSJT-X shows none of these, so nobody sends them."""
    if first == "CQ" and hashed:
        raise InputError("a hashed call cannot follow a plain CQ")
    if first.partition(" ")[0] == "CQ" and (roger or ending > exchanges.FIRST_ACKNOWLEDGEMENT):
        raise InputError("a CQ ends with a grid or with the call")


def _standard(tag: str, suffix: str, shape: str) -> Format:
    """Types 1 and 2, which differ in the suffix that a call's flag stands for."""

    def station(word: str) -> tuple[int, int]:
        flagged = word.endswith(suffix) and calls.is_standard(word[:-2])
        return _pack_station(word[:-2] if flagged else word), int(flagged)

    def pack(first: str, second: str, ending: str) -> Sequence[int]:
        called = (calls.pack_call(first), 0) if calls.is_token(first) else station(first)
        sender, last = station(second), exchanges.pack_ending(ending)
        _check_cq(first, calls.is_hashed(second), *last)
        return *called, *sender, *last

    def spell(first: int, flag: int, second: int, second_flag: int, *last: int) -> Words:
        sender = _spell_station(second, suffix * second_flag)
        if first >= calls.FIRST_HASH or flag:
            return [_spell_station(first, suffix * flag), sender, exchanges.unpack_ending(*last)]
        token = calls.unpack_call(first)
        _check_cq(token, isinstance(sender, Hash), *last)
        return [token, sender, exchanges.unpack_ending(*last)]

    return Format(tag, (28, 1, 28, 1, 1, 15), shape, pack, spell)


def _pack_nonstandard(first: str, second: str, ending: str = "") -> Sequence[int]:
    if first == "CQ":
        return calls.hash_call(second, 12), calls.pack_long_call(second), 0, 0, 1
    flipped = calls.is_hashed(second)
    hashed, full = (second, first) if flipped else (first, second)
    acknowledgement = exchanges.ACKNOWLEDGEMENTS.index(ending)
    return calls.hash_call(hashed, 12), calls.pack_long_call(full), flipped, acknowledgement, 0


def _spell_nonstandard(hashed: int, full: int, flipped: int, ending: int, cq: int) -> Words:
    word = calls.unpack_long_call(full)
    call = word if word in calls.WORDS else Call(word)
    if cq and (flipped or ending):
        raise InputError("a CQ from a nonstandard call ends with the call")
    if cq:
        return ["CQ", call]  # Programs differ in what they put in the unused hash.
    pair: Words = [call, Hash(12, hashed)] if flipped else [Hash(12, hashed), call]
    return [*pair, exchanges.ACKNOWLEDGEMENTS[ending]]


def _nonstandard(shape: str) -> Format:
    return Format("100", (12, 58, 1, 2, 1), shape, _pack_nonstandard, _spell_nonstandard)


def _pack_dxpedition(done: str, called: str, sender: str, report: str) -> Sequence[int]:
    if int(report) not in range(-30, 33, 2):
        raise InputError(f"a DXpedition's report is an even number from -30 to +32, got {report}")
    steps = (int(report) + 30) // 2
    return _pack_station(done), _pack_station(called), calls.hash_call(sender, 10), steps


def _spell_dxpedition(done: int, called: int, sender: int, steps: int) -> Words:
    report = f"{2 * steps - 30:+03}"
    return [_spell_station(done), "RR73;", _spell_station(called), Hash(10, sender), report]


def _field_day(tag: str, fewest: int, counts: str) -> Format:
    """Types 0.3 and 0.4, for 16 numbers of transmitters each, from `fewest`."""

    def pack(
        first: str, second: str, roger: str, count: str, kind: str, section: str
    ) -> Sequence[int]:
        entry = int(count) - fewest, ord(kind) - ord("A"), exchanges.pack_section(section)
        return _pack_station(first), _pack_station(second), bool(roger), *entry

    def spell(first: int, second: int, roger: int, count: int, kind: int, section: int) -> Words:
        entry = f"{fewest + count}{chr(ord('A') + kind)} {exchanges.unpack_section(section)}"
        return [_spell_station(first), _spell_station(second), "R" * roger, entry]

    shape = rf"(\S+) (\S+) (R )?({counts})([A-H]) (\S+)"
    return Format(tag, (28, 28, 1, 4, 3, 7), shape, pack, spell)


def _pack_roundup(
    thanks: str, first: str, second: str, roger: str, strength: str, place: str
) -> Sequence[int]:
    exchange = int(strength) - 2, exchanges.pack_state_or_serial(place)
    return bool(thanks), _pack_station(first), _pack_station(second), bool(roger), *exchange


def _spell_roundup(
    thanks: int, first: int, second: int, roger: int, strength: int, place: int
) -> Words:
    exchange = f"5{strength + 2}9 {exchanges.unpack_state_or_serial(place)}"
    return ["TU;" * thanks, _spell_station(first), _spell_station(second), "R" * roger, exchange]


def _pack_vhf(
    first: str, second: str, roger: str, strength: str, serial: str, locator: str
) -> Sequence[int]:
    if int(serial) >= 2**11:
        raise InputError(f"a VHF contest's serial number is at most 2047, got {serial}")
    exchange = int(strength) - 2, int(serial), calls.to_number(locator, exchanges.LOCATOR_PLACES)
    return calls.hash_call(first, 12), calls.hash_call(second, 22), bool(roger), *exchange


def _spell_vhf(first: int, second: int, roger: int, strength: int, serial: int, at: int) -> Words:
    exchange = f"5{strength + 2}{serial:04} {calls.to_text(at, exchanges.LOCATOR_PLACES)}"
    return [Hash(12, first), Hash(22, second), "R" * roger, exchange]


def _pack_telemetry(digits: str) -> Sequence[int]:
    if not 0 < int(digits, 16) < 2**71:
        raise InputError("telemetry is a hexadecimal number from 1 to 7FFFFFFFFFFFFFFFFF")
    return [int(digits, 16)]


def _spell_telemetry(value: int) -> Words:
    return [f"{value:X}" if value else ""]


def _pack_text(text: str) -> Sequence[int]:
    return [calls.to_number(text.rjust(13), _TEXT_PLACES)]


def _spell_text(value: int) -> Words:
    return [calls.to_text(value, _TEXT_PLACES).strip()]


_HASHED, _PLAIN = r"<\S+>", r"[^\s<]+"
_FIRST = r"CQ [0-9]{3}(?= )|CQ [A-Z]{1,4}(?= )|\S+"
_ENDING = r"(?: ((?:R )?\S+))?"
_ACKNOWLEDGED = r"(?: (RRR|RR73|73))?"
_STANDARD = rf"((?>{_FIRST})) (\S+){_ENDING}"
_NO_TOKEN = r"(?!(?:CQ|DE|QRZ) )"
_PORTABLE = r"(?=.*/P(?: |$))"
# WSJT-X tries another type first if the last of two words has a /, or a suffix meets a hash.
_USUAL = rf"(?!(?>{_FIRST}) \S*/\S*$)(?!(?=.*<).*/[PR](?: |$))"

# A text is packed by the first of these that can carry it, which is the one that WSJT-X picks.
FORMATS = (
    Format(
        "001000",
        (28, 28, 10, 5),
        rf"(\S+) RR73; (\S+) ({_HASHED}) ([+-][0-9]{{2}})",
        _pack_dxpedition,
        _spell_dxpedition,
    ),
    _field_day("011000", 1, "[1-9]|1[0-6]"),
    _field_day("100000", 17, "1[7-9]|2[0-9]|3[0-2]"),
    Format("101000", (71,), r"([0-9A-F]{1,18})", _pack_telemetry, _spell_telemetry),
    Format(
        "011",
        (1, 28, 28, 1, 3, 13),
        r"(TU; )?(\S+) (\S+) (R )?5([2-9])9 (\S+)",
        _pack_roundup,
        _spell_roundup,
    ),
    Format(
        "101",
        (12, 22, 1, 3, 11, 25),
        rf"({_HASHED}) ({_HASHED}) (R )?5([2-9])([0-9]{{4}}) ([A-R]{{2}}[0-9]{{2}}[A-X]{{2}})",
        _pack_vhf,
        _spell_vhf,
    ),
    _standard("010", "/P", _USUAL + _PORTABLE + _STANDARD),
    _standard("001", "/R", _USUAL + _STANDARD),
    _nonstandard(r"(CQ) ([^\s<]{5,})"),
    _nonstandard(rf"({_HASHED}) ({_PLAIN}){_ACKNOWLEDGED}"),
    _nonstandard(rf"(?!CQ )({_PLAIN}) ({_HASHED}){_ACKNOWLEDGED}"),
    # WSJT-X sends no valid message for two calls of which the second has a suffix.
    _standard("010", "/P", _NO_TOKEN + _PORTABLE + _STANDARD),
    _standard("001", "/R", _NO_TOKEN + _STANDARD),
    Format("000000", (71,), r"([ 0-9A-Z+./?-]{1,13})", _pack_text, _spell_text),
    # WSJT-X would cut these short, though the protocol carries them whole and it can read them.
    _standard("010", "/P", _PORTABLE + _STANDARD),
    _standard("001", "/R", _STANDARD),
)
SHAPES = tuple(re.compile(each.shape) for each in FORMATS)
