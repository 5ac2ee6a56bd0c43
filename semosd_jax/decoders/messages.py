"""Text of any length, through blocks and back.

The last block is padded with spaces, which the models expect. So that the padding can be told from
the text, one that ends in a space or in the byte 0xFF (which UTF-8 never uses) gets a 0xFF first.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt8

from semosd_jax.bits import to_bits
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import Decoded, Decoder, check_llr
from semosd_jax.errors import InputError

_END = b"\xff"


class DecodedText(NamedTuple):
    """A decoded message of one or more blocks.

    Attributes:
      text: `data` as UTF-8, with U+FFFD where it is not.
      data: The bytes, without the padding.
      blocks: The decoder's output for each block.
    """

    text: str
    data: bytes
    blocks: Decoded


def pad(text: str | bytes, block_bytes: int) -> bytes:
    """The bytes of `text`, padded to one or more whole blocks."""
    try:
        data = text.encode() if isinstance(text, str) else bytes(memoryview(text))
    except (UnicodeEncodeError, TypeError) as error:
        raise InputError(f"a message is bytes or text that UTF-8 can hold: {error}") from None
    if data.endswith((b" ", _END)):
        data += _END
    return data.ljust(max(len(data) + -len(data) % block_bytes, block_bytes))


def message_bytes(decoded: Decoded) -> bytes:
    """All blocks' bytes, padding included."""
    return np.packbits(np.asarray(decoded.message), axis=-1).tobytes()


def encode_text(code: Code, text: str | bytes) -> UInt8[Array, "blocks n"]:
    """The codewords that carry `text`."""
    data = np.frombuffer(pad(text, code.message_bytes), np.uint8)
    return code.encode(to_bits(data.reshape(-1, code.message_bytes)))


def ends_in_padding(data: bytes) -> bool:
    """Whether whole blocks evidently end a message. One space may as well be between words."""
    return data.endswith((b"  ", _END + b" "))


def strip_padding(data: bytes) -> bytes:
    """A message's bytes without the padding that `pad` added."""
    return data.rstrip(b" ").removesuffix(_END)


def check_blocks(code: Code, llr: ArrayLike) -> Float[np.ndarray, "blocks n"]:
    """The LLRs of a run of blocks, checked."""
    values = check_llr(code, llr)
    if values.ndim != 2:
        raise InputError(f"a message's LLRs have the shape (blocks, n), got {values.shape}")
    return values


def decode_text(decoder: Decoder, llr: ArrayLike) -> DecodedText:
    """Decodes blocks in order, each with the decoder's own earlier output as its context."""
    decoder.code.check_whole_bytes()
    return as_text(decoder.decode_message(check_blocks(decoder.code, llr)))


def as_text(blocks: Decoded) -> DecodedText:
    """Joins decoded blocks and takes the padding off."""
    data = strip_padding(message_bytes(blocks))
    return DecodedText(data.decode(errors="replace"), data, blocks)
