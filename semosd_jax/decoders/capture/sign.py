"""Which way round a capture's sign is, where the code or the text can tell.

On most codes the complement of a codeword is far from any other. On BCH and Reed-Muller codes it
is a codeword too, and only the text tells: the complement of UTF-8 text is not text.
"""

import codecs
import math

import jax
import numpy as np
from jaxtyping import Float

from semosd_jax.decoders.base import Decoder, distance, log_evidence
from semosd_jax.decoders.lists import LARGEST_LLR

_EVIDENT_NATS = 12.0
_TEXT_NATS = 1.0  # A byte: about what it says that a byte is printable.
_BLOCKS = 8  # At a time.
_MOST_BLOCKS = 64


def _is_text(block: bytes) -> bool:
    """Whether it is printable UTF-8, whose first and last characters may be cut."""
    skipped = min(len(block) - len(block.lstrip(bytes(range(0x80, 0xC0)))), 3, len(block) - 1)
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(block[skipped:])
    except UnicodeDecodeError:
        return False
    return bool(text) and all(c.isprintable() or c in "\t\r\n" for c in text)


def _support(decoder: Decoder, llr: Float[np.ndarray, "blocks n"]) -> tuple[float, bool]:
    """The log odds of what the blocks decode to against mere noise, and whether all is text."""
    code = decoder.code
    found = jax.device_get(decoder(llr) if code.k % 8 else decoder.decode_message(llr))
    llr = np.clip(llr, -LARGEST_LLR, LARGEST_LLR)
    odds = np.array(log_evidence(llr) - distance(llr, found.codeword)) - code.k * math.log(2)
    text = np.array([_is_text(row.tobytes()) for row in np.packbits(found.message, axis=1)])
    text &= code.k % 8 == 0
    odds += text * _TEXT_NATS * code.k / 8
    if found.diagnostics.confidence is not None:
        sure = np.clip(found.diagnostics.confidence.astype(float), 1e-4, 1 - 1e-4)
        odds = np.where(text, np.maximum(odds, np.log(sure / (1 - sure))), odds)
    return float(np.logaddexp(0, odds)[~found.diagnostics.failed].sum()), bool(text.all())


class SignTest:
    """Decodes the first blocks both ways, until one way is evidently better.

    Attributes:
      positive_is_one: The sign is evidently the other one.
    """

    def __init__(self, decoder: Decoder) -> None:
        self._decoder, self._lead, self._left = decoder, 0.0, _MOST_BLOCKS
        self.positive_is_one = False

    def hear(self, llr: Float[np.ndarray, "blocks n"]) -> None:
        """Takes more blocks, of true scale."""
        while len(llr) and self._left > 0 and abs(self._lead) < _EVIDENT_NATS:
            some, llr = llr[:_BLOCKS], llr[_BLOCKS:]
            self._left -= len(some)
            given, is_text = _support(self._decoder, some)
            if is_text and given > 2 * _EVIDENT_NATS and len(some) > 3:
                self._left = 0
            else:
                self._lead += _support(self._decoder, -some)[0] - given
        self.positive_is_one = self._lead >= _EVIDENT_NATS
