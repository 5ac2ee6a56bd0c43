"""A whole capture, block by block as it arrives."""

import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax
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
from semosd_jax.modes.capture.calibration import Calibration, check_scale
from semosd_jax.modes.capture.decoding import Block, Decoding
from semosd_jax.modes.capture.framing import Framing
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync.alignment import Aligner, Slots
from semosd_jax.modes.capture.sync.stream import Stream

_JUDGED_LIVE = 64  # Slots after which a live capture that does not fit is called so.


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
    check_scale(scale)
    check_integer("--offset", offset, 0, 2**60)
    layout = FrameLayout.of(code.n, sync_word, frame_blocks, lsb_first, scrambler)
    ends = Framing(framing, code.n)
    if independent or not isinstance(decoder, Adaptive):
        receiver = decoder
    elif not isinstance(receiver, Link):
        receiver = Link(decoder)
    decoding = Decoding(receiver, ends, independent or code.k % 8 != 0)
    signs = (1, -1) if positive_is_one is None else (-1,) if positive_is_one else (1,)
    stream = Stream(layout, offset)
    aligner, calibrate = Aligner(code, stream, offset, signs), Calibration(scale)
    readings, moves = diagnosis.Readings(code), diagnosis.Moves(stream, offset, signs[0])
    misfit = diagnosis.Misfit(code, layout, signs)
    chunks, live = _open(decoder, source, layout, sample_format)

    def decided(ended: bool) -> Iterator[Block]:
        for slots in aligner.slots(ended, live):
            slots = _whole(slots, offset, stream.end)
            if len(slots.start):
                moves.hear(slots)
                misfit.hear(slots, stream)
                yield from decoding(slots, calibrate(slots), readings.trust(slots))
                aligner.vouched = decoding.judge.vouches
            if live and misfit.slots >= _JUDGED_LIVE:
                misfit.judge()

    def all_decided() -> Iterator[Block]:
        for chunk in chunks:
            if chunk.starts_message:
                ends.mark(stream.end)
            stream.extend(chunk.values)
            yield from decided(False)
        if stream.end < offset + code.n:
            raise InputError(f"--offset={offset} leaves no whole block of {stream.end:,} values")
        yield from decided(True)
        yield from decoding.end_message()

    def blocks() -> Iterator[Block]:
        end = None
        for block in all_decided():
            misfit.count(block.belief)
            end = block.position + code.n
            yield block
        if end is not None and 0 < (rest := stream.end - end - len(layout.sync)) < code.n:
            files.note(
                f"the capture ends with a part block, {rest} of {code.n} values, which is left "
                "out: if it was not cut short, check the code"
            )
        misfit.judge()

    return blocks()


def _open(
    decoder: Decoder,
    source: files.PathLike | ArrayLike,
    layout: FrameLayout,
    sample_format: str | None,
) -> tuple[Iterable[Chunk], bool]:
    """The chunks, and whether they may come slowly. A file that is no capture is refused now."""
    if isinstance(source, str | os.PathLike):
        row = layout.period if len(layout.sync) else layout.n
        rest = read_capture(source, layout.n, sample_format=sample_format, row=row)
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


def _whole(slots: Slots, first: int, end: int) -> Slots:
    """Those that lie within the capture, but for a few values that can count as erased."""
    n = slots.values.shape[1]
    inside = (slots.start >= first - n // 16) & (slots.start + n <= end + n // 16)
    if inside.all():
        return slots
    return Slots(slots.track, *jax.tree.map(lambda x: x[inside], slots[1:]))
