"""Call signs in FT8's fields: 28 bits if standard, 58 bits for any other, or a hash.

The protocol is in Franke, Somerville and Taylor, "The FT4 and FT8 Communication Protocols",
QEX, July 2020.
"""

import functools
import math
import re
import string
from collections.abc import Sequence
from typing import NamedTuple

from semosd_jax.errors import InputError

# The ranges of the 28-bit field, in order. Nothing is assigned from TOKENS_END to FIRST_HASH.
CQ = 2  # After DE and QRZ.
FIRST_CQ_NUMBER = 3  # CQ 000 to CQ 999
FIRST_CQ_LETTERS = 1003  # Plus up to four letters in base 27: CQ A to CQ ZZZZ
TOKENS_END = FIRST_CQ_LETTERS + 27**4
FIRST_HASH = 2_063_592
FIRST_STANDARD = FIRST_HASH + 2**22

HASH_BITS = (10, 12, 22)
UNKNOWN = "<...>"
# Not calls, though WSJT-X puts them in the 58-bit field when they stand beside a hashed call.
WORDS = ("DE", "QRZ", "RRR", "RR73", "73")

_TOKENS = ("DE", "QRZ", "CQ")
_HASH_MULTIPLIER = 47_055_833_459
_LETTERS = " " + string.ascii_uppercase
_ALPHANUMERIC = string.digits + string.ascii_uppercase

# The alphabet of each character of a field, most significant first.
_MODIFIER_PLACES = (_LETTERS,) * 4
STANDARD_PLACES = (" " + _ALPHANUMERIC, _ALPHANUMERIC, string.digits, *(_LETTERS,) * 3)
_LONG_PLACES = (f" {_ALPHANUMERIC}/",) * 11

_TOKEN = re.compile(r"DE|QRZ|CQ(?: ([0-9]{3})| ([A-Z]{1,4}))?")
# A prefix with a letter in it, a digit and a suffix. No country has a prefix that starts with Q.
_STANDARD = re.compile(r"([A-PR-Z][A-Z0-9]?|[0-9][A-Z])([0-9][A-Z]{1,3})")
_ANY = re.compile(r"(?=.{3,11}$)[A-Z0-9]+(?:/[A-Z0-9]+)*")


class Call(NamedTuple):
    """A call sign as far as a message gives it: its hash, and its text unless that is unknown."""

    hash: int
    hash_bits: int = 22
    text: str = ""


def to_number(text: str, places: Sequence[str]) -> int:
    """`text` read as a mixed-radix number, each character a digit of its alphabet in `places`."""
    number = 0
    for character, alphabet in zip(text, places, strict=True):
        number = number * len(alphabet) + alphabet.index(character)
    return number


def to_text(number: int, places: Sequence[str]) -> str:
    """The text that `to_number` gives this number. Raises InputError beyond the last text."""
    if not 0 <= number < math.prod(map(len, places)):
        raise InputError(f"{number} is out of range for a field of {len(places)} characters")
    characters = []
    for alphabet in reversed(places):
        number, digit = divmod(number, len(alphabet))
        characters.append(alphabet[digit])
    return "".join(reversed(characters))


def is_token(word: str) -> bool:
    """Whether `word` is DE, QRZ, CQ, or CQ with a modifier, such as `CQ DX` or `CQ 145`."""
    return _TOKEN.fullmatch(word) is not None


def is_standard(call: str) -> bool:
    """Whether 28 bits spell `call` out. A suffix /P or /R is not part of the field."""
    return _STANDARD.fullmatch(call) is not None


def is_call(call: str) -> bool:
    """Whether FT8 can carry `call` at all: 3 to 11 letters and digits, with / between parts."""
    return _ANY.fullmatch(call) is not None


def is_hashed(word: str) -> bool:
    """Whether `word` is written in angle brackets, which ask for a hash."""
    return word.startswith("<") and word.endswith(">")


def _checked(call: str) -> str:
    """`call` without its angle brackets. Raises InputError if it is no call sign."""
    if call == UNKNOWN:
        raise InputError(f"{UNKNOWN} stands for an unknown call: write the call in the brackets")
    if not is_call(bare := call[1:-1] if is_hashed(call) else call):
        raise InputError(f"{call!r} is no call sign of 3 to 11 letters, digits and inner /")
    return bare


@functools.lru_cache(maxsize=2**15)
def hash_call(call: str, bits: int) -> int:
    """The hash of 10, 12 or 22 bits of a call, given with or without angle brackets."""
    if bits not in HASH_BITS:
        raise InputError(f"a call's hash has 10, 12 or 22 bits, got {bits!r}")
    number = to_number(_checked(call).ljust(11), _LONG_PLACES)
    return number * _HASH_MULTIPLIER % 2**64 >> 64 - bits


def known_call(text: str) -> Call:
    """The `Call` whose text is known."""
    return Call(hash_call(text, 22), 22, text)


@functools.lru_cache(maxsize=2**15)
def pack_call(call: str) -> int:
    """The 28-bit field of a token or a standard call, and the hash of any other or of `<CALL>`."""
    if token := _TOKEN.fullmatch(call):
        number, letters = token.groups()
        if number:
            return FIRST_CQ_NUMBER + int(number)
        if letters:
            return FIRST_CQ_LETTERS + to_number(letters.rjust(4), _MODIFIER_PLACES)
        return _TOKENS.index(call)
    if standard := _STANDARD.fullmatch(call):
        aligned = standard[1].rjust(2) + standard[2].ljust(4)
        return FIRST_STANDARD + to_number(aligned, STANDARD_PLACES)
    return FIRST_HASH + hash_call(call, 22)


def unpack_call(field: int) -> str:
    """The token or standard call in a 28-bit field. Raises InputError if it spells neither."""
    if field >= FIRST_STANDARD:
        if is_standard(call := to_text(field - FIRST_STANDARD, STANDARD_PLACES).strip()):
            return call
        raise InputError(f"{call!r} is no possible call sign")
    if 0 <= field < FIRST_CQ_NUMBER:
        return _TOKENS[field]
    if FIRST_CQ_NUMBER <= field < FIRST_CQ_LETTERS:
        return f"CQ {field - FIRST_CQ_NUMBER:03}"
    if FIRST_CQ_LETTERS <= field < TOKENS_END:
        token = "CQ " + to_text(field - FIRST_CQ_LETTERS, _MODIFIER_PLACES).lstrip()
        if is_token(token):
            return token
    raise InputError(f"the value {field} of a call's field is not assigned")


def pack_long_call(call: str) -> int:
    """The 58-bit field, which spells any call out."""
    return to_number((call if call in WORDS else _checked(call)).rjust(11), _LONG_PLACES)


def unpack_long_call(field: int) -> str:
    """The call in a 58-bit field. Raises InputError if it spells none."""
    if is_call(call := to_text(field, _LONG_PLACES).strip()) or call in WORDS:
        return call
    raise InputError(f"{call!r} is no possible call sign")
