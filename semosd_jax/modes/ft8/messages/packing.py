"""FT8 messages: text to 77 bits and back, as WSJT-X 2.6.1 packs and spells them."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8
from numpy.typing import ArrayLike

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.messages.calls import UNKNOWN, Call, hash_call, is_call
from semosd_jax.modes.ft8.messages.formats import FORMATS, Format

MESSAGE_BITS = 77


class Unpacked(NamedTuple):
    """A valid message: its format, and the value and the word of each field by name."""

    format: Format
    values: dict[str, int]
    words: dict[str, str | Call]

    @property
    def calls(self) -> dict[str, Call]:
        """The words that are call signs, whether spelt out or hashed."""
        return {name: word for name, word in self.words.items() if isinstance(word, Call)}

    def text(self, known: Mapping[str, str]) -> str:
        """The message's text, given the call that each hashed word stands for, where known."""
        words = dict(self.words)
        for name, call in self.calls.items():
            words[name] = call.text or (f"<{known[name]}>" if known.get(name) else UNKNOWN)
        pieces = (piece.format(**words) for piece in self.format.template.split())
        return " ".join(filter(None, pieces))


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
    message, known = read(bits), {}
    if hashed := {name: call for name, call in message.calls.items() if not call.text}:
        texts = {text.strip("<>").upper() for text in calls if isinstance(text, str)}
        for name, (value, width, _) in hashed.items():
            found = [text for text in texts if is_call(text) and hash_call(text, width) == value]
            known[name] = found[0] if len(found) == 1 else ""
    return message.text(known)


def read(bits: ArrayLike) -> Unpacked:
    """The fields of a message's 77 bits. Raises InputError if they are no valid message."""
    digits, causes = _checked_digits(bits), []
    for form in FORMATS:
        if digits.endswith(form.tag):
            try:
                return _read_as(form, digits)
            except InputError as error:
                causes.append(str(error))
    n3, i3 = int(digits[-6:-3], 2), int(digits[-3:], 2)
    causes.append(f"type {i3 or f'0.{n3}'} is not assigned")
    raise InputError(f"no FT8 message: {causes[0]}")


def _read_as(form: Format, digits: str) -> Unpacked:
    """`read`, of binary digits in one format."""
    values, words = {}, {}
    for field in form.fields:
        value, digits = int(digits[: field.width], 2), digits[field.width :]
        values[field.name], words[field.name] = value, field.spell(value)
    form.check(*values.values())
    if not any(words.values()):
        raise InputError("it is blank")
    return Unpacked(form, values, words)


@functools.lru_cache(maxsize=2**14)
def _digits(written: str) -> str:
    """`pack`, as a string of binary digits."""
    # Checked before the case is folded, which would turn some other letters into these.
    if stray := re.search(r"[^\s0-9A-Za-z+./?<>;-]", written):
        raise InputError(f"cannot send {written[:50]!r} in FT8: it has no character {stray[0]!r}")
    text = " ".join(written.upper().split())
    causes = []
    for form in FORMATS:
        if match := form.regex.fullmatch(text):
            try:
                values = [field.pack(match[field.name]) for field in form.fields]
                form.check(*values)
            except InputError as error:
                causes.append(str(error))
            else:
                fields = zip(values, form.fields, strict=True)
                return "".join(f"{value:0{field.width}b}" for value, field in fields) + form.tag
    if not text:
        raise InputError("an FT8 message cannot be empty")
    causes.append("it is of no message type, and free text has at most 13 characters, without <>;")
    raise InputError(f"cannot send {text[:50]!r} in FT8: {causes[0]}")


def _checked_digits(bits: ArrayLike) -> str:
    """The bits as a string of binary digits. Raises InputError unless they are 77 bits."""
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
