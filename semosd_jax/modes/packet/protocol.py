"""AX.25 on the air: HDLC's flags, bit stuffing and CRC, and each modem's line code."""

import binascii
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from semosd_jax.errors import check_choice

FLAG = (0, 1, 1, 1, 1, 1, 1, 0)
SHORTEST, LONGEST = 15, 2120  # A frame's bytes without the CRC: ten addresses and 2 KiB at most.
CRC_START, CRC_POLYNOMIAL = 0xFFFF, 0x8408  # Least significant bit first. It is sent inverted.


class Modem(NamedTuple):
    """A modulation and its line code.

    Attributes:
      name: As `--modem` takes it.
      baud: Symbols a second.
      taps: A data bit is 1 plus the sum, modulo 2, of the symbols so far back. NRZI is (0, 1), and
        G3RUH's scrambler multiplies that by 1 + D^12 + D^17. Neither minds the polarity.
      samples: How many of each symbol the demodulator reads, or 0 if it is given symbols.
      lowest_hz: It takes out what is below this.
      rates: The least sample rate that holds the signal, and the most that is taken.
    """

    name: str
    baud: int
    taps: tuple[int, ...]
    samples: int = 0
    lowest_hz: float = 0.0
    rates: tuple[int, int] = (1, 100_000)

    def symbol_s(self, rate: float) -> float:
        """How long a symbol lasts. Another demodulator's symbols come at the sample `rate`."""
        return 1 / (self.baud if self.samples else rate)


AFSK = Modem("afsk1200", 1200, (0, 1), 12, 150.0, (6000, 10**6))
G3RUH = Modem("g3ruh9600", 9600, (0, 1, 12, 13, 17, 18), 4, 8.0, (11_025, 10**6))
SYMBOLS = Modem("symbols", 1200, (0, 1))
MODEMS = {modem.name: modem for modem in (AFSK, G3RUH, SYMBOLS)}


def get_modem(name: str) -> Modem:
    """The modem of that name."""
    check_choice("modem", name, tuple(MODEMS))
    return MODEMS[name]


def stuffed_bits(frame: bytes) -> UInt8[np.ndarray, " bits"]:
    """What lies between a frame's flags: it and its CRC, with a 0 after every five 1s."""
    bits = np.unpackbits(np.frombuffer(frame, np.uint8), bitorder="little")
    crc = binascii.crc_hqx(np.packbits(bits).tobytes(), CRC_START) ^ 0xFFFF
    bits = np.append(bits, np.unpackbits(np.frombuffer(crc.to_bytes(2), np.uint8)))
    return np.frombuffer(bits.tobytes().replace(b"\1" * 5, b"\1" * 5 + b"\0"), np.uint8)


def symbols_of(
    frames: Sequence[bytes], modem: Modem, flags: int = 16, closing: int = 2
) -> UInt8[np.ndarray, " symbols"]:
    """One transmission: so many `flags`, the frames with a flag between, and `closing` more."""
    bits = [FLAG * (flags - 1), *(np.append(FLAG, stuffed_bits(own)) for own in frames)]
    sent = [0] * modem.taps[-1]
    for bit in np.concatenate([*bits, FLAG * closing]).astype(int).tolist():
        sent.append((1 + bit + sum(sent[-tap] for tap in modem.taps[1:])) % 2)
    return np.array(sent[modem.taps[-1] :], np.uint8)
