"""FT8 messages: text to 77 bits and back, as WSJT-X 2.6.1 packs and spells them."""

import functools
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import UInt8
from numpy.typing import ArrayLike

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.messages.calls import UNKNOWN, hash_call, is_call
from semosd_jax.modes.ft8.messages.formats import FORMATS, SHAPES, Call, Hash, Words

MESSAGE_BITS = 77

_BY_TAG = {each.tag: each for each in FORMATS}


def pack(text: str) -> UInt8[np.ndarray, "77"]:
    """The 77 bits of an FT8 message.

    Args:
      text: A message of any type, as WSJT-X spells it. A call in angle brackets is sent as its
        hash. Case and extra spaces do not matter.

    Raises:
      InputError: If the text cannot be sent as written. Nothing is ever cut short.
    """
    if not isinstance(text, str):
        raise InputError(f"an FT8 message is a string, got {type(text).__name__}")
    return np.frombuffer(_digits(text).encode(), np.uint8) - np.uint8(ord("0"))


def unpack(bits: ArrayLike, calls: Iterable[str] = ()) -> str:
    """The text of an FT8 message, as WSJT-X spells it.

    Args:
      bits: The message's 77 bits.
      calls: The call signs that a hash may stand for. A hash that none of them has, or that
        two of them share, is spelt `<...>`.

    Raises:
      InputError: If the bits are no valid message.
    """
    if isinstance(calls, str):
        raise InputError(f"calls must be a collection of call signs, such as [{calls!r}]")
    words = _words(bits)
    known = tuple(calls) if any(isinstance(word, Hash) for word in words) else ()
    return " ".join(
        _spellings(known, word.bits).get(word.value, UNKNOWN) if isinstance(word, Hash) else word
        for word in words
    )


def calls_in(bits: ArrayLike) -> tuple[str, ...]:
    """The calls that a message spells out in full, in order, each with its /P or /R.

    Raises:
      InputError: If the bits are no valid message.
    """
    return tuple(str(word) for word in _words(bits) if isinstance(word, Call))


@functools.lru_cache(maxsize=2**14)
def _digits(written: str) -> str:
    # Checked before the case is folded, which would turn some other letters into these.
    if stray := re.search(r"[^\s0-9A-Za-z+./?<>;-]", written):
        raise InputError(f"cannot send {written[:50]!r} in FT8: it has no character {stray[0]!r}")
    text = " ".join(written.upper().split())
    causes = []
    for shape, form in zip(SHAPES, FORMATS, strict=True):
        if match := shape.fullmatch(text):
            try:
                fields = zip(form.pack(*match.groups("")), form.widths, strict=True)
            except InputError as error:
                causes.append(str(error))
            else:
                return "".join(f"{value:0{width}b}" for value, width in fields) + form.tag
    if not text:
        raise InputError("an FT8 message cannot be empty")
    causes.append("it is of no message type, and free text has at most 13 characters, without <>;")
    raise InputError(f"cannot send {text[:50]!r} in FT8: {causes[0]}")


def _words(bits: ArrayLike) -> Words:
    digits = _checked_digits(bits)
    i3, n3 = digits[-3:], digits[-6:-3]
    form = _BY_TAG.get(n3 + i3 if i3 == "000" else i3)
    if form is None:
        name = f"0.{int(n3, 2)}" if i3 == "000" else int(i3, 2)
        raise InputError(f"no FT8 message: type {name} is not assigned")
    fields, start = [], 0
    for width in form.widths:
        fields.append(int(digits[start : start + width], 2))
        start += width
    try:
        words = [word for word in form.spell(*fields) if word]
    except InputError as error:
        raise InputError(f"no FT8 message: {error}") from None
    if not words:
        raise InputError("no FT8 message: it is blank")
    return words


def _checked_digits(bits: ArrayLike) -> str:
    wanted = f"an FT8 message is {MESSAGE_BITS} bits of 0 or 1"
    try:
        array = np.asarray(bits)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, got a {type(bits).__name__} that is no array") from None
    if array.shape != (MESSAGE_BITS,) or array.dtype.kind not in "biuf":
        raise InputError(f"{wanted}, got shape {array.shape} of {array.dtype}")
    ones = array == 1
    if np.count_nonzero(ones) != np.count_nonzero(array):
        raise InputError(f"{wanted}, got other values")
    return (ones.view(np.uint8) + ord("0")).tobytes().decode()


@functools.lru_cache(maxsize=24)
def _spellings(calls: tuple[str, ...], bits: int) -> dict[int, str]:
    """What each hash is spelt as. Words that are no call signs have no hash, and are skipped."""
    spellings: dict[int, str] = {}
    for call in {call.strip("<>").upper() for call in calls if isinstance(call, str)}:
        if is_call(call):
            value = hash_call(call, bits)
            spellings[value] = UNKNOWN if value in spellings else f"<{call}>"
    return spellings
