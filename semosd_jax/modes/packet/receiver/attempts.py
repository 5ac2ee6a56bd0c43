"""The frame at one start: as it was heard if that passes the CRC, and otherwise by a search."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float, UInt8

from semosd_jax.modes.packet import protocol
from semosd_jax.modes.packet.modem.demodulator import Symbols, demodulate
from semosd_jax.modes.packet.modem.network import ORDER
from semosd_jax.modes.packet.prior import model
from semosd_jax.modes.packet.protocol import FLAG, Modem
from semosd_jax.modes.packet.receiver import search, starts
from semosd_jax.modes.packet.receiver.machines import Lead
from semosd_jax.modes.packet.receiver.receiver import LEARNT, Frame, Receiver
from semosd_jax.runtime import compiler


class Heard(NamedTuple):
    """The symbols of a stretch of audio, and their framing."""

    symbols: Symbols
    framing: starts.Framing

    @classmethod
    def of(cls, samples: Float[np.ndarray, " samples"], rate: float, modem: Modem) -> "Heard":
        """Demodulates some audio, and finds where frames may start."""
        symbols = demodulate(samples, rate, modem)
        return cls(symbols, starts.find(symbols, modem))

    def evidence(self, start: int, bits: UInt8[np.ndarray, " bits"]) -> float:
        """The log likelihood ratio of some data bits from a start, against random ones."""
        return _part(self.framing.bits, start, len(bits), 0)[np.arange(len(bits)), bits].sum()

    def window(self, first: int, start: int, min_confidence: float) -> search.Window:
        """What the search reads, from the symbol `first` on."""
        hard = np.packbits(_part(self.symbols.one, first - 32, 32, 0) > 0.5)
        return search.Window(
            _part(self.symbols.given, first, search.SYMBOLS_READ, 0.5),
            _part(self.framing.flag, first, search.SYMBOLS_READ, 0),
            np.uint32(int.from_bytes(hard.tobytes())),
            np.float32(self.framing.log_odds[start]),
            np.float32(scipy.special.logit(min_confidence)),
        )


class Attempt(NamedTuple):
    """What was found at one start.

    Attributes:
      frame: If it is to be shown. Its `seconds` are those of the symbols.
      end: The first symbol after the frame's CRC.
      reached: The last symbol that the result depends on.
    """

    frame: Frame | None
    end: int
    reached: int


def attempt(receiver: Receiver, heard: Heard, start: int, may_wait: bool = False) -> Attempt:
    """Looks for a frame. If it `may_wait`, it searches only once the hard decisions show an end."""
    modem, least, seconds = receiver.modem, receiver.min_confidence, heard.symbols.seconds
    plain, confidence, end = _as_heard(heard, start)
    data, reached, first = plain, end + len(FLAG), start - Lead(modem).length
    if confidence < max(least, LEARNT) and not (may_wait and reached > len(seconds)):
        given = modem, search.WIDTHS[modem.name], receiver.prior, heard.window(first, start, least)
        found = jax.device_get(compiler.jit(search.search, static=(0, 1))(*given))
        data, confidence = found.frame()
        end, reached = first + int(found.best.end), first + int(found.reached)
    if not confidence >= least:
        return Attempt(None, end, reached)
    last = min(end, len(seconds) - 1)
    ended = float(seconds[last] + (end - last) / modem.baud)
    return Attempt(Frame(data, float(confidence), data != plain, ended), end, reached)


def prepare(receiver: Receiver) -> None:
    """Compiles all that decoding needs and learns the memory, so that no live frame waits."""
    attempt(receiver, Heard.of(np.zeros(256), receiver.modem.baud, receiver.modem), 128)
    for size in (1, model.LEARNT_BYTES) * receiver.history:
        model.pretrained().after(bytes(size))


def _as_heard(heard: Heard, start: int) -> tuple[bytes, float, int]:
    """The frame in the hard decisions if it passes its CRC, its confidence, and where it ends.

    The confidence is that of a search under uniform bytes which drops every other path: one in 2^15
    of those would pass, and so would what is no frame at all.
    """
    (symbols, framing), one, zero = heard, b"\1", b"\0"
    bits = framing.hard[start : start + 10 * protocol.LONGEST]
    length = max((bits + zero + 6 * one).find(6 * one) - 1, 0)
    plain = np.frombuffer(bits[:length].replace(5 * one + zero, 5 * one), np.uint8)
    frame, end = np.packbits(plain, bitorder="little").tobytes()[:-2], start + length
    sent = protocol.stuffed_bits(frame).tobytes() + bytes(FLAG)
    if len(frame) < protocol.SHORTEST or start < ORDER or not bits.startswith(sent):
        return b"", 0.0, end
    runs = np.convolve(symbols.one[start - ORDER : end] > 0.5, 2 ** np.arange(ORDER + 1), "valid")
    posterior = symbols.given[np.arange(start, end), runs].prod(dtype=float)
    others = (1 + np.exp(-float(framing.log_odds[start]))) / 2**15
    return frame, posterior / (posterior + others), end


def _part(values: np.ndarray, first: int, count: int, outside: float) -> np.ndarray:
    """`values[first : first + count]`, where `first` may be negative and the end past theirs."""
    part = np.full((count, *values.shape[1:]), outside, np.float32)
    inside = values[max(first, 0) : max(first + count, 0)]
    part[max(-first, 0) :][: len(inside)] = inside
    return part
