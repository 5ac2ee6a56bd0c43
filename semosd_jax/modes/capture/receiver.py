"""Decodes a whole capture, block by block as it arrives."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from semosd_jax.decoders import messages
from semosd_jax.decoders.base import Decoder
from semosd_jax.errors import InputError, check_integer
from semosd_jax.io import files
from semosd_jax.io.soft_values import symbols
from semosd_jax.io.soft_values.captures import Chunk, read_capture
from semosd_jax.link.adaptive import Adaptive
from semosd_jax.link.link import Link
from semosd_jax.modes.capture import diagnosis
from semosd_jax.modes.capture.calibration import ScaleTracker
from semosd_jax.modes.capture.decoding import Block, WindowDecoder
from semosd_jax.modes.capture.framing import Framing
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync.alignment import Aligner
from semosd_jax.modes.capture.sync.windows import CaptureBuffer

_JUDGED_LIVE = 64  # Windows after which a live capture that does not fit is called so.


def decode_capture(
    receiver: Decoder | Link,
    source: files.PathLike | ArrayLike,
    *,
    sample_format: str | None = None,
    scale: float | str = "auto",
    positive_is_one: bool | None = None,
    independent: bool = False,
    offset: int = 0,
    sync_word: str | None = None,
    frame_blocks: int = 1,
    lsb_first: bool = False,
    scrambler: str | None = None,
    framing: str = "spaces",
) -> Iterator[Block]:
    """Finds the blocks in soft values of any scale and sign, and yields each once it is decided.

    A `Block` has `bits`, `data`, `confidence`, `failed`, `starts` (a message) and `position` (the
    values before it). Gaps give none. What is assumed is said in an `InputWarning`.

    Args:
      receiver: A decoder, or a `Link`, which keeps what it learns.
      source: A file, `-` for standard input, or an array: a vector, or `[blocks, n]`.
      sample_format: Such as `float32`, `int8` or `text`. A pipe or a file needs it, unless its own
        header or its suffix names the format.
      scale: A factor that makes the values LLRs, or `estimate`. `auto` estimates one only if they
        are evidently not true LLRs.
      positive_is_one: A positive value favours 1. Default: wherever the capture evidently says so.
      independent: The blocks are unrelated: none is the context of another, and none is learnt.
      offset: Values to skip. The first block, or its sync word, is expected after them.
      sync_word: In hexadecimal, the bits that stand before each frame.
      frame_blocks: The blocks in a frame.
      lsb_first: Each byte of a codeword is sent low bit first.
      scrambler: `ccsds`, or in hexadecimal a mask that repeats, and restarts with each frame.
      framing: What ends a message where the file does not mark it: `spaces`, `lines` or `none`.
    """
    decoder = receiver.decoder if isinstance(receiver, Link) else receiver
    code = decoder.code
    calibrate, ends = ScaleTracker(scale), Framing(framing)
    check_integer("--offset", offset, 0, 2**60)
    layout = FrameLayout.of(code.n, sync_word, frame_blocks, lsb_first, scrambler)
    if independent or not isinstance(decoder, Adaptive):
        receiver = decoder
    elif not isinstance(receiver, Link):
        receiver = Link(decoder)
    decode = WindowDecoder(receiver, ends, independent or code.k % 8 != 0)
    signs = (1, -1) if positive_is_one is None else (-1,) if positive_is_one else (1,)
    chunks, live = _open(decoder, source, layout, sample_format)
    buffer = CaptureBuffer(layout, offset)
    aligner, readings = Aligner(code, buffer, offset, signs), diagnosis.OtherReadings(code)
    moves = diagnosis.AlignmentNotes(buffer, offset, signs[0])
    fit = diagnosis.FitCheck(code, buffer, signs)

    def decided(ended: bool) -> Iterator[Block]:
        for alignment, aligned in aligner.decided(ended, live):
            moves.take(alignment, aligned)
            fit.take(aligned)
            yield from fit.counted(decode(aligned, calibrate(aligned), readings.take(aligned)))
            aligner.decoder_sees = decode.presence.decoder_sees
            if live and fit.windows >= _JUDGED_LIVE:
                fit.judge()

    def blocks() -> Iterator[Block]:
        for chunk in chunks:
            if chunk.starts_message:
                ends.mark(buffer.end)
            buffer.extend(chunk.values)
            yield from decided(False)
        if buffer.end < offset + code.n:
            raise InputError(f"--offset={offset} leaves no whole block of {buffer.end:,} values")
        yield from decided(True)
        yield from fit.counted(decode.end_message())
        fit.finish()

    return blocks()


def _open(
    decoder: Decoder,
    source: files.PathLike | ArrayLike,
    layout: FrameLayout,
    sample_format: str | None,
) -> tuple[Iterable[Chunk], bool]:
    """The chunks, and whether they may come slowly. A file that is no capture is refused now."""
    if isinstance(source, str | os.PathLike):
        rest = read_capture(source, layout.n, sample_format=sample_format, row=layout.row)
        first = next(rest)
        if first.description.startswith("raw") and sample_format is None:
            files.note(
                f"the capture is read as {first.description}, by its suffix; --sample_format "
                "overrules that"
            )
        return itertools.chain([first], rest), not Path(source).expanduser().is_file()
    values = np.asarray(source)
    if values.ndim == 1 and values.dtype.kind in "ifc":
        runs = symbols.soft_values([(values, False)], "the array", layout.n, is_typed=True)
        return [Chunk(own, False, "") for own, _ in runs], False
    rows = messages.check_blocks(decoder.code, np.atleast_2d(values))
    return [Chunk(rows.ravel().astype(float), False, "")], False
