"""A cyclic redundancy check as a generator matrix, and the check bits of the zero message."""

import re
from typing import NamedTuple

import crccheck.crc
import numpy as np
from jaxtyping import UInt8

from semosd_jax.errors import InputError
from semosd_jax.io import files

# Short names of bare polynomials, with their leading terms. 5G uses those of 6, 11, 16 and 24 bits.
POLYNOMIALS = {
    "crc4": 0x13, "crc6": 0x61, "crc8": 0x107, "crc11": 0xE21, "crc16": 0x11021,
    "crc24": 0x1864CFB, "crc24a": 0x1864CFB, "crc24b": 0x1800063, "crc24c": 0x1B2B117,
    "crc32": 0x104C11DB7,
}  # fmt: skip
# Greg Cook's catalogue of parametrised CRC algorithms, by every name and alias.
_CATALOGUE = {name.lower(): kind for kind in crccheck.crc.ALLCRCCLASSES for name in kind._names}


class CRC(NamedTuple):
    """A polynomial with its leading term, and its entry in the catalogue if it was named by one."""

    divisor: int
    entry: type[crccheck.crc.CrcBase] | None = None

    @property
    def width(self) -> int:
        """The number of check bits."""
        return self.divisor.bit_length() - 1

    @property
    def name(self) -> str:
        """The catalogue's name or else the polynomial, for display."""
        return self.entry._names[0] if self.entry else f"CRC {self.divisor:#x}"

    def encoder(self, k: int) -> tuple[UInt8[np.ndarray, "k sent"], UInt8[np.ndarray, " sent"]]:
        """G and c such that u G + c is the message of k bits followed by its CRC.

        A reflected CRC is sent low byte first, or low bit first if it is not whole bytes. The
        initial value stands before the first whole byte, so shortening to whole bytes keeps it.
        """
        matrix, constant = generator(self.divisor, k), np.zeros(k + self.width, np.uint8)
        if self.entry is None:
            return matrix, constant
        checks, odd = matrix[:, k:].copy(), k % 8
        if self.entry.reflect_input():
            checks[odd:] = checks[odd:].reshape(-1, 8, self.width)[:, ::-1].reshape(-1, self.width)
        of_zeros = np.array([*f"{self.entry.calc(bytes(k // 8)):0{self.width}b}"], np.uint8)
        if self.entry.reflect_output():
            unit = 1 if self.width % 8 else 8
            order = np.arange(self.width).reshape(-1, unit)[::-1].ravel()
            checks, of_zeros = checks[:, ::-1][:, order], of_zeros[order]
        matrix[:, k:], constant[k:] = checks, of_zeros
        return matrix, constant


def named(crc: str | int) -> CRC:
    """The CRC of a short name, a width, a catalogue name, `0x11021` or `16:0x1021`."""
    text = str(crc).strip().lower()
    if text in ("crc11", "crc24", "crc32"):  # With a hyphen, each is another CRC.
        files.note(
            f"{crc} is the polynomial {POLYNOMIALS[text]:#x} alone, as {text[3:]} is: for the "
            f"catalogue's CRC, write CRC-{text[3:]}"
        )
    if divisor := POLYNOMIALS.get(text) or POLYNOMIALS.get(f"crc{text}"):
        return CRC(divisor)
    if entry := _CATALOGUE.get(text):
        return CRC(1 << entry.width() | entry.poly(), entry)
    if not (match := re.fullmatch(r"(?:([1-9][0-9]?):)?(0x[0-9a-f]{1,24})", text)):
        raise InputError(
            f"unknown CRC {crc!r}: use {', '.join(POLYNOMIALS)}, a catalogue name such as "
            "crc-16/ibm-3740, or a polynomial such as 0x11021 or 16:0x1021"
        )
    value = int(match[2], 16) | (1 << int(match[1]) if match[1] else 0)
    found = CRC(value)
    if found.width < 1 or not value & 1 or int(match[1] or found.width) != found.width:
        raise InputError(
            f"{crc} is no CRC polynomial: write the highest power first and end in + 1, as in "
            "0x11021 or 16:0x1021"
        )
    widths = sorted({kind.width() for kind in _CATALOGUE.values() if kind.poly() == value})
    if widths and not match[1]:
        files.note(
            f"{crc} is read with its leading term, as a CRC of {found.width} bits: for the "
            f"catalogue's, write {' or '.join(f'{width}:{crc}' for width in widths)}"
        )
    return found


def generator(divisor: int, k: int) -> UInt8[np.ndarray, "k k+width"]:
    """The [I | P] that appends to k bits u the remainder of u(x) x^width, with no reflection."""
    width = divisor.bit_length() - 1
    remainder, rows = 1 << width, []
    for _ in range(k):
        remainder ^= divisor * (remainder >> width)
        rows.append([remainder >> bit & 1 for bit in reversed(range(width))])
        remainder <<= 1
    return np.hstack([np.eye(k, dtype=np.uint8), np.array(rows[::-1], np.uint8)])
