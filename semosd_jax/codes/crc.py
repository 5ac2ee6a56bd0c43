"""A cyclic redundancy check as a generator matrix."""

import re
import warnings

import numpy as np
from jaxtyping import UInt8

from semosd_jax.errors import InputError, InputWarning

# With their leading terms. Those of 6, 11, 16 and 24 bits are 5G's.
POLYNOMIALS = {
    "crc4": 0x13, "crc6": 0x61, "crc8": 0x107, "crc11": 0xE21, "crc16": 0x11021,
    "crc24": 0x1864CFB, "crc24b": 0x1800063, "crc24c": 0x1B2B117, "crc32": 0x104C11DB7,
}  # fmt: skip
# As catalogues print them, without the leading term.
_SHORT_FORMS = {"0x07": 8, "0x1021": 16, "0x8005": 16, "0x864cfb": 24, "0x04c11db7": 32}


def polynomial(crc: str | int) -> int:
    """The polynomial of a name, a width, `0x11021` or `16:0x1021`, with its leading term."""
    text = str(crc).strip().lower()
    if (name := "crc" + re.sub(r"^crc[-_]?", "", text).replace("24a", "24")) in POLYNOMIALS:
        return POLYNOMIALS[name]
    if not (match := re.fullmatch(r"(?:([1-9][0-9]?):)?(0x[0-9a-f]{1,24})", text)):
        raise InputError(
            f"unknown CRC {crc!r}: use {', '.join(POLYNOMIALS)}, or a polynomial such as "
            "0x11021 or 16:0x1021"
        )
    value = int(match[2], 16)
    if match[1]:
        value |= 1 << int(match[1])
    width = value.bit_length() - 1
    if width < 1 or not value & 1 or int(match[1] or width) != width:
        raise InputError(
            f"{crc} is no CRC polynomial: write the highest power first and end in + 1, as in "
            "0x11021 or 16:0x1021"
        )
    if text in _SHORT_FORMS:
        warnings.warn(
            f"{crc} is read with its leading term, as a CRC of {width} bits: for the usual one, "
            f"write {_SHORT_FORMS[text]}:{crc}",
            InputWarning,
            stacklevel=3,
        )
    return value


def generator(divisor: int, k: int) -> UInt8[np.ndarray, "k k+width"]:
    """Appends the remainder of u(x) x^width: no reflection, and a register that starts at 0."""
    width = divisor.bit_length() - 1
    remainder, rows = 1 << width, []
    for _ in range(k):
        remainder ^= divisor * (remainder >> width)
        rows.append([remainder >> bit & 1 for bit in reversed(range(width))])
        remainder <<= 1
    return np.hstack([np.eye(k, dtype=np.uint8), np.array(rows[::-1], np.uint8)])
