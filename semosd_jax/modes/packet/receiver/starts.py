"""Where frames may start: after flags, and likelier where call signs follow.

These scores take the bits as independent. Their constants were chosen by hand.
"""

import string
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int

from semosd_jax.modes.packet.modem.demodulator import Symbols
from semosd_jax.modes.packet.protocol import FLAG, SYMBOLS, Modem

_SURE = 0.99  # No bit is taken as surer.
_FLAGS_COUNTED, _NEW_RUN = 6, 0.1  # The chance that a flag has none before it.
_NO_ADDRESS = 0.02  # The share of frames that do not start with call signs.
_LEAST, _NEAR, _WITHIN = 8.5, 5.0, 48  # A start scores so much, and near the best within so far.
_PRIOR, _SUREST = -11.5, 3.0  # The log odds of a start at any one symbol, and the most they get.
_CLEAR = 5.0  # Of a flag's 5.5 nats.
_CALL = np.frombuffer(f"{string.ascii_uppercase}{string.digits} ".encode(), np.uint8) << 1
_CALL_BITS = np.unpackbits(_CALL[:, None].astype(np.uint8), 1, bitorder="little").astype(np.float32)
_CALL_SHARE = np.array([*[0.55 / 26] * 26, *[0.025] * 10, 0.2], np.float32)


class Framing(NamedTuple):
    """For each symbol, a hard decision and log likelihood ratios against random bits.

    Attributes:
      hard: The data bits of the hard decisions, a byte for each.
      bits: Of a data bit of 0 and of 1 there.
      flag: Of a flag from there on.
      log_odds: Of a frame's starting there, with its prior.
      starts: The likely first symbols of frames, in order.
    """

    hard: bytes
    bits: Float[np.ndarray, "time 2"]
    flag: Float[np.ndarray, " time"]
    log_odds: Float[np.ndarray, " time"]
    starts: Int[np.ndarray, " count"]


def _later(values: np.ndarray, by: int) -> np.ndarray:
    """The values so many symbols later, or 0 outside."""
    return np.pad(values, abs(by))[abs(by) + by :][: len(values)]


def find(symbols: Symbols, modem: Modem) -> Framing:
    """The framing of some symbols."""
    mean = np.prod([_later(1 - 2 * symbols.change, -tap) for tap in modem.taps[::2]], 0)
    bits = np.log1p(_SURE * np.clip(mean, -1, 1)[:, None] * np.array([-1, 1], np.float32))
    zeros, ones = (np.stack([_later(own, at) for at in range(8)], 1) for own in bits.T)
    flag = np.where(FLAG, ones, zeros).sum(1)
    preamble = np.zeros_like(flag)
    for _ in range(_FLAGS_COUNTED):
        preamble = _later(flag + np.log(_NEW_RUN + (1 - _NEW_RUN) * np.exp(preamble)), -8)

    letter = np.log(np.exp(ones @ _CALL_BITS.T + zeros @ (1 - _CALL_BITS.T)) @ _CALL_SHARE + 0.01)
    address = sum(_later(letter, 8 * at) for at in (*range(6), *range(7, 13)))
    more_flags = np.logaddexp(0, flag + 2) + np.logaddexp(0, _later(flag, 8))
    score = np.minimum(preamble, 15) - more_flags + np.logaddexp(address, np.log(_NO_ADDRESS))
    # In audio, one clear flag is enough. Hard decisions on noise have one in every 256 symbols.
    if modem is not SYMBOLS:
        score = np.where(_later(flag, -8) - more_flags > _CLEAR, np.maximum(score, -_PRIOR), score)
    best = scipy.ndimage.maximum_filter1d(score, 2 * _WITHIN + 1)
    likely = np.flatnonzero(score > np.maximum(best - _NEAR, _LEAST))
    hard = 1 + sum(_later(symbols.one > 0.5, -tap).astype(np.uint8) for tap in modem.taps)
    return Framing(
        np.uint8(hard % 2).tobytes(), bits, flag, np.minimum(score + _PRIOR, _SUREST), likely
    )
