"""FT8's message types as a table. Each has a template for its text, and a field for each word."""

import re
import string
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.messages import calls, exchanges
from semosd_jax.modes.ft8.messages.calls import Call


class Kind(IntEnum):
    """The message types by purpose. `STANDARD` has types 1, 2 and 4, which carry most contacts."""

    STANDARD = 0
    DXPEDITION = 1
    FIELD_DAY = 2
    ROUNDUP = 3
    EU_VHF = 4
    FREE_TEXT = 5
    TELEMETRY = 6


class BitField(NamedTuple):
    """A run of a message's bits that holds one word. Its two functions may raise InputError."""

    name: str  # Of the word, in a template.
    width: int
    pattern: str  # A regular expression for the word.
    pack: Callable[[str], int]
    spell: Callable[[int], str | Call]


@dataclass(frozen=True)
class Format:
    """A message type, or one way to write it.

    Attributes:
      kind: What the type is for.
      tag: The last bits of the message, which give the type: i3, after n3 if i3 is 0.
      template: The text, with the name of each field in braces. An empty word is left out.
      fields: The bits before the tag, in order.
      condition: A regular expression of lookaheads that the text must also satisfy.
      check: Raises InputError if the fields' values cannot stand together.
    """

    kind: Kind
    tag: str
    template: str
    fields: Sequence[BitField]
    condition: str = ""
    check: Callable[..., None] = lambda *values: None

    @cached_property
    def regex(self) -> re.Pattern[str]:
        """Matches the texts of this format, with a named group for each word."""
        groups = {field.name: f"(?P<{field.name}>{field.pattern})" for field in self.fields}
        space = r"(?: |(?<!\S)|$)"  # There is none beside an empty word.
        return re.compile(self.condition + self.template.replace(" ", space).format(**groups))


def _choice(name: str, width: int, words: Mapping[int, str], described: str = "") -> BitField:
    """A field that lists its words by value.

    If they are `described`, any word matches its pattern, so that an error can say what is wrong.
    """
    values = {word: value for value, word in words.items()}

    def pack(word: str) -> int:
        # A report of 0 dB may be written with either sign.
        if (value := values.get("+00" if word == "-00" else word)) is None:
            raise InputError(f"{word!r} is not {described}")
        return value

    def spell(value: int) -> str:
        if value not in words:
            raise InputError(f"the value {value} of its {name} is not assigned")
        return words[value]

    return BitField(name, width, r"\S+" if described else "|".join(values), pack, spell)


def _numbers(values: range, spec: str = "") -> dict[int, str]:
    """The words of a field that counts through `values`, each formatted by `spec`."""
    return {index: format(value, spec) for index, value in enumerate(values)}


def _hash(name: str, bits: int) -> BitField:
    """A field for a call's hash."""
    pack, spell = partial(calls.hash_call, bits=bits), partial(Call, hash_bits=bits)
    return BitField(name, bits, r"<\S+>", pack, spell)


def _station(name: str, suffix: str = "", *, or_token: bool = False) -> BitField:
    """28 bits for a standard call or a hash, and a 29th if a call may have a `suffix`."""
    flags = 2 if suffix else 1

    def pack(word: str) -> int:
        if suffix and word.endswith(suffix) and calls.is_standard(word[:-2]):
            return 2 * calls.pack_call(word[:-2]) + 1
        if calls.is_standard(word) or calls.is_hashed(word) or (or_token and calls.is_token(word)):
            return flags * calls.pack_call(word)
        if calls.is_call(word) and not word.isalpha() and not word.isdigit():
            raise InputError(
                f"{word!r} is not a standard call sign: write <{word}> to send its hash"
            )
        raise InputError(f"{word!r} is no call sign, and free text has at most 13 characters")

    def spell(field: int) -> str | Call:
        value, flag = divmod(field, flags)
        if value >= calls.FIRST_STANDARD:
            return calls.known_call(calls.unpack_call(value) + suffix * flag)
        if value >= calls.FIRST_HASH:
            return Call(value - calls.FIRST_HASH)  # A hash covers the call's suffix too.
        if flag or not or_token:
            raise InputError(f"the value {value} stands where a call sign must")
        return calls.unpack_call(value)

    return BitField(name, 27 + flags, _FIRST_WORD if or_token else r"\S+", pack, spell)


def _long_call(name: str) -> BitField:
    """The 58 bits of type 4 that spell any call out."""

    def spell(value: int) -> str | Call:
        word = calls.unpack_long_call(value)
        return word if word in calls.WORDS else calls.known_call(word)

    return BitField(name, 58, r"[^\s<]+", calls.pack_long_call, spell)


def _characters(name: str, width: int, pattern: str, places: Sequence[str]) -> BitField:
    """A field for a right-aligned word, with an alphabet in `places` for each character."""
    return BitField(
        name,
        width,
        pattern,
        lambda word: calls.to_number(word.rjust(len(places)), places),
        lambda value: calls.to_text(value, places).strip(),
    )


def _pack_telemetry(digits: str) -> int:
    """The value of a word of hexadecimal digits, which must fit in 71 bits and not be 0."""
    if not 0 < int(digits, 16) < 2**71:
        raise InputError("telemetry is a hexadecimal number from 1 to 7FFFFFFFFFFFFFFFFF")
    return int(digits, 16)


def _check_cq(addressee: int, sender: int, ending: int) -> None:
    """Refuses the CQs of types 1 and 2 that WSJT-X does not show, so that nobody sends them."""
    if addressee // 2 == calls.CQ and sender // 2 < calls.FIRST_STANDARD:
        raise InputError("a hashed call cannot follow a plain CQ")
    if calls.CQ <= addressee // 2 < calls.TOKENS_END and ending > exchanges.BLANK:
        raise InputError("a CQ ends with a grid or with the call")


def _standard(condition: str) -> tuple[Format, Format]:
    """Types 2 and 1, in which a call's flag stands for /P and for /R."""
    ending = BitField("ending", 16, r"(?:R )?\S*", exchanges.pack_ending, exchanges.unpack_ending)

    def of(tag: str, suffix: str, condition: str) -> Format:
        fields = _station("addressee", suffix, or_token=True), _station("sender", suffix), ending
        return Format(Kind.STANDARD, tag, _CONTACT, fields, condition, _check_cq)

    # Type 2 is only for a text that has a /P.
    return of("010", "/P", condition + r"(?=.*/P(?: |$))"), of("001", "/R", condition)


def _type_4(hashed: str, full: str, endings: Mapping[int, str], condition: str = "") -> Format:
    """A way to write type 4, given the names of the hashed call and of the call in full.

    The ending's bits say that the addressee is the one in full (8), which acknowledgement
    follows (0, 2, 4 or 6), and that it is a CQ (1).
    """
    template = "CQ {sender} {ending}" if hashed == full else _CONTACT
    fields = _hash(hashed, 12), _long_call(full), _choice("ending", 4, endings)
    return Format(Kind.STANDARD, "100", template, fields, condition)


def _field_day(tag: str, transmitters: range) -> Format:
    """Type 0.3 or 0.4, each of which has 16 numbers of transmitters."""
    fields = (
        *_PAIR,
        _ROGER,
        _choice("count", 4, _numbers(transmitters)),
        _choice("category", 3, dict(enumerate("ABCDEFGH"))),
        _choice("section", 7, dict(enumerate(exchanges.SECTIONS, 1)), "an ARRL or RAC section"),
    )
    template = "{addressee} {sender} {roger} {count}{category} {section}"
    return Format(Kind.FIELD_DAY, tag, template, fields)


_FIRST_WORD = r"(?>CQ [0-9]{3}(?= )|CQ [A-Z]{1,4}(?= )|\S+)"
# WSJT-X tries another type first if the last of two words has a /, or a suffix meets a hash.
_USUAL = rf"(?!{_FIRST_WORD} \S*/\S*$)(?!(?=.*<).*/[PR](?: |$))"
_CONTACT = "{addressee} {sender} {ending}"

_PAIR = _station("addressee"), _station("sender")
_ROGER, _THANKS = _choice("roger", 1, {0: "", 1: "R"}), _choice("thanks", 1, {0: "", 1: "TU;"})
_STRENGTH = _choice("strength", 3, _numbers(range(2, 10)))
_REPORT = _choice("report", 5, _numbers(range(-30, 33, 2), "+03"), "an even report, -30 to +32")
_SERIAL = _choice("serial", 11, _numbers(range(2048), "04"), "a serial number from 0000 to 2047")
_STATE = _choice(
    "state",
    13,
    {n: f"{n:04}" for n in range(1, 8000)} | dict(enumerate(exchanges.STATES, 8001)),
    "a state, a province or a serial number from 0001 to 7999",
)
_LOCATOR = _characters("locator", 25, "[A-R]{2}[0-9]{2}[A-X]{2}", exchanges.LOCATOR_PLACES)
_TEXT_PLACES = (f" {string.digits}{string.ascii_uppercase}+-./?",) * 13
_TEXT = _characters("text", 71, "[ 0-9A-Z+./?-]{1,13}", _TEXT_PLACES)
_DATA = BitField("data", 71, "[0-9A-F]{1,18}", _pack_telemetry, lambda n: f"{n:X}".lstrip("0"))

# A text is packed by the first of these that can carry it, which is the one that WSJT-X picks.
FORMATS = (
    Format(
        Kind.DXPEDITION,
        "001000",
        "{finished} RR73; {addressee} {sender} {report}",
        (_station("finished"), _station("addressee"), _hash("sender", 10), _REPORT),
    ),
    _field_day("011000", range(1, 17)),
    _field_day("100000", range(17, 33)),
    Format(Kind.TELEMETRY, "101000", "{data}", [_DATA]),
    Format(
        Kind.ROUNDUP,
        "011",
        "{thanks} {addressee} {sender} {roger} 5{strength}9 {state}",
        (_THANKS, *_PAIR, _ROGER, _STRENGTH, _STATE),
    ),
    Format(
        Kind.EU_VHF,
        "101",
        "{addressee} {sender} {roger} 5{strength}{serial} {locator}",
        (_hash("addressee", 12), _hash("sender", 22), _ROGER, _STRENGTH, _SERIAL, _LOCATOR),
    ),
    *_standard(_USUAL),
    # A CQ is sent with its sender's hash. That is not read, since programs differ in it.
    _type_4("sender", "sender", {1: ""}, r"(?=CQ \S{5})"),
    _type_4("addressee", "sender", {0: "", 2: "RRR", 4: "RR73", 6: "73"}),
    _type_4("sender", "addressee", {8: "", 10: "RRR", 12: "RR73", 14: "73"}, "(?!CQ )"),
    # WSJT-X sends no valid message for two calls of which the second has a suffix.
    *_standard(r"(?!(?:CQ|DE|QRZ) )"),
    Format(Kind.FREE_TEXT, "000000", "{text}", [_TEXT]),
    # WSJT-X would cut these short, though the protocol carries them whole and it can read them.
    *_standard(""),
)
