"""A whole capture, block by block as it arrives."""

import itertools
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, UInt8

from semosd_jax.decoders import messages
from semosd_jax.decoders.adaptive.decoder import Adaptive
from semosd_jax.decoders.adaptive.link import Decision, Link
from semosd_jax.decoders.base import Decoder
from semosd_jax.decoders.capture.calibration import Calibration
from semosd_jax.io import files
from semosd_jax.io.captures import Chunk, read_capture
from semosd_jax.text.blocks import CONTEXT_BYTES


class Block(NamedTuple):
    """A decoded block of a capture.

    Attributes:
      bits: Its message bits.
      confidence: The probability that they are right, or None if the decoder gives none.
      failed: Berlekamp-Massey gave up on it.
      starts: It is the first block of a message.
    """

    bits: UInt8[np.ndarray, " k"]
    confidence: float | None
    failed: bool
    starts: bool

    @property
    def data(self) -> bytes:
        """The bits as bytes, any fill included."""
        return np.packbits(self.bits).tobytes()


def decode_capture(
    receiver: Decoder | Link,
    source: files.PathLike | ArrayLike,
    *,
    sample_format: str | None = None,
    scale: float | str = "auto",
    positive_is_one: bool | None = None,
    independent: bool = False,
) -> Iterator[Block]:
    """Decodes soft values of any scale and sign, and yields each `Block` once it is decided.

    What it assumes about the values it says in an `InputWarning`.

    Args:
      receiver: A decoder, or a `Link`, which keeps what it learns.
      source: A file, `-` for standard input, or an array `[blocks, n]`.
      sample_format: `float32`, `int8`, `uint8` or `text`. Default: by the suffix and the content.
      scale: A factor that makes the values LLRs, or `estimate`. `auto` estimates one only if they
        are evidently not true LLRs.
      positive_is_one: A positive value favours 1. Default: only if the capture evidently says so.
      independent: The blocks are unrelated: none is the context of another, and none is learnt.
    """
    decoder = receiver.decoder if isinstance(receiver, Link) else receiver
    calibrate = Calibration(decoder, scale, positive_is_one)
    chunks: Iterable[Chunk]
    if isinstance(source, str | os.PathLike):
        rest = read_capture(source, decoder.code.n, sample_format=sample_format)
        chunks = itertools.chain([next(rest)], rest)  # A file that is no capture is refused now.
    else:
        values = np.atleast_2d(np.asarray(source))
        chunks = [Chunk(messages.check_blocks(decoder.code, values), True, "")]
    chunks = (chunk._replace(values=calibrate(chunk.values)) for chunk in _described(chunks))
    if isinstance(decoder, Adaptive) and not independent:
        return _by_link(receiver if isinstance(receiver, Link) else Link(decoder), chunks)
    return _by_decoder(decoder, chunks, independent or decoder.code.k % 8 != 0)


def _described(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    for index, chunk in enumerate(chunks):
        if not index and chunk.description.startswith("raw"):
            files.note(
                f"the capture is read as {chunk.description}; --sample_format overrules that"
            )
        yield chunk


def _by_link(link: Link, chunks: Iterable[Chunk]) -> Iterator[Block]:
    def blocks(decided: list[Decision]) -> Iterator[Block]:
        for block in decided:
            bits = np.unpackbits(np.frombuffer(block.data, np.uint8))
            yield Block(bits, block.confidence, False, block.starts)

    for chunk in chunks:
        if chunk.starts_message:
            yield from blocks(link.end())
        for llr in chunk.values:
            yield from blocks(link.hear(llr, find_ends=True))
    yield from blocks(link.end())


def _by_decoder(decoder: Decoder, chunks: Iterable[Chunk], independent: bool) -> Iterator[Block]:
    context, starts, alone = b"", True, independent or not decoder.reads_context
    for chunk in chunks:
        if chunk.starts_message:
            context, starts = b"", True
        for llr in [chunk.values] if alone else chunk.values[:, None]:
            found = jax.device_get(decoder(llr, None if alone else context))
            told = found.diagnostics
            for row, bits in enumerate(found.message):
                sure = None if told.confidence is None else float(told.confidence[row])
                yield (block := Block(bits, sure, bool(told.failed[row]), starts))
                context = (context + block.data)[-CONTEXT_BYTES:]
                starts = not independent and messages.ends_in_fill(context)
