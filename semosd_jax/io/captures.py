"""Soft values from a file or a pipe, block by block as they arrive."""

import contextlib
import gzip
import io
import itertools
import sys
import zlib
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Real

from semosd_jax.errors import InputError, check_choice, check_integer, summary
from semosd_jax.io import arrays, files, samples, soft_text

SAMPLE_FORMATS = (*samples.DTYPES, "text")

_PIECE_BYTES = 2**20
_GUESS_BYTES = 64  # Fewer cannot show the format.

# Values in the order sent, and whether a message starts with them.
Runs = Iterable[tuple[Real[np.ndarray, " values"], bool]]


class Chunk(NamedTuple):
    """The blocks that have arrived since the last chunk.

    Attributes:
      values: One block a row, centred on zero, with the scale and the sign of the source.
      starts_message: The format marks the first block as the start of a message. The capture's
        own first block is always marked.
      description: How the source was read, in a few words. All its chunks have the same.
    """

    values: Float[np.ndarray, "blocks n"]
    starts_message: bool
    description: str


def read_capture(
    source: files.PathLike, n: int, *, sample_format: str | None = None
) -> Iterator[Chunk]:
    """Yields at least one chunk, or raises. Errors and warnings come as the values do.

    Args:
      source: A path, or `-` for standard input.
      n: The values in a block.
      sample_format: One of `SAMPLE_FORMATS`. Default: by the first bytes and the suffix.
    """
    check_integer("n", n, 2)
    if sample_format is not None:
        check_choice("--sample_format", sample_format, SAMPLE_FORMATS)
    name = "standard input" if source == "-" else str(source)
    with contextlib.closing(_pieces(source, name)) as pieces:
        runs, form = _decode(pieces, name, n, sample_format)
        offset, count = None, 0
        for blocks, starts in _whole_blocks(runs, name, n):
            if len(missing := np.argwhere(np.isnan(blocks))):
                row, column = missing[0] + (count + 1, 1)
                raise InputError(
                    f"{name}, row {row}, column {column}: NaN; write 0 for an erased bit"
                )
            if offset is None:
                offset = _offset(blocks, name, form)
                form += f", less {offset:g}" if offset else ""
            if offset and blocks.min() < 0:
                raise InputError(f"{name} began as unsigned values, but has negative ones later")
            if offset or blocks.dtype.kind != "f":
                blocks = blocks.astype(float) - offset
            yield Chunk(blocks.astype(blocks.dtype.newbyteorder("=")), starts or not count, form)
            count += len(blocks)


def _pieces(source: files.PathLike, name: str) -> Generator[bytes, None, None]:
    """Whatever bytes there are, without waiting for more. Only a regular file has a limit."""
    try:
        with contextlib.ExitStack() as stack:
            stream, limited, size = (
                cast(io.BufferedIOBase, sys.stdin.buffer if source == "-" else None),
                False,
                0,
            )
            if source != "-":
                file = files.existing_file(source)
                if file.stat().st_size > files.MAX_FILE_BYTES:
                    raise _too_large(name)
                opened = stack.enter_context(file.open("rb"))
                packed = opened.peek(3)[:3] == b"\x1f\x8b\x08"
                stream, limited = (
                    gzip.GzipFile(fileobj=opened) if packed else opened,
                    file.is_file(),
                )
            while piece := (stream.read if limited else stream.read1)(_PIECE_BYTES):
                size += len(piece)
                if limited and size > files.MAX_FILE_BYTES:
                    raise _too_large(name)
                yield piece
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {name}: {summary(error)}") from None


def _too_large(name: str) -> InputError:
    return InputError(f"{files.too_large(name, files.MAX_FILE_BYTES)}, or pipe it in")


def _decode(pieces: Iterator[bytes], name: str, n: int, chosen: str | None) -> tuple[Runs, str]:
    head = b""
    while len(head) < (max(n, _GUESS_BYTES) if chosen is None else min(n, 4)):
        if not (piece := next(pieces, b"")):
            break
        head += piece
    every = itertools.chain([head], pieces)
    if head.startswith(b"\x1f\x8b\x08") and chosen is None:
        raise InputError(f"{name} is gzipped: unpack it, as with zcat")
    kind = arrays.kind_of(head, name) if chosen is None or head.startswith(b"\x93NUMPY") else None
    if kind:
        return _from_array(every, name, n, kind)
    chosen = chosen or samples.SUFFIXES.get(Path(name.lower().removesuffix(".gz")).suffix)
    form = chosen or samples.guess_format(head[: 2**16], name)
    if form == "text":
        return soft_text.read_blocks(every, name, n), form
    return _from_raw(every, name, form), f"raw {form}" + ("" if chosen else " (by its content)")


def _from_raw(pieces: Iterable[bytes], name: str, sample_format: str) -> Runs:
    dtype, rest = np.dtype(samples.DTYPES[sample_format]), b""
    for piece in pieces:
        data = rest + piece
        whole = len(data) // dtype.itemsize
        rest = data[whole * dtype.itemsize :]
        yield np.frombuffer(data, dtype, whole), False
    if rest:
        files.note(f"{name} ends in the middle of a {sample_format} value")


def _from_array(pieces: Iterable[bytes], name: str, n: int, kind: str) -> tuple[Runs, str]:
    data = bytearray()
    for piece in pieces:
        data += piece
        if len(data) > files.MAX_FILE_BYTES:
            raise files.too_large(name, files.MAX_FILE_BYTES)

    def fits(values: np.ndarray) -> bool:
        return values.size % n == 0 and not np.isin(values, (0, 1)).all()

    values, form = arrays.read_array(bytes(data), name, kind, fits, "llr|soft")
    if values.ndim not in (1, 2, 3):
        raise InputError(f"{name} holds an array of shape {values.shape}, not blocks of {n}")
    is_vector = values.ndim == 1 or (values.ndim == 2 and 1 in values.shape)
    if values.shape[-1] != n and not is_vector:
        hint = ": transpose it" if n in values.shape else ""
        raise InputError(f"{name}, row 1: {values.shape[-1]} values, not {n}{hint}")
    messages = values if values.ndim == 3 and values.size else [values]
    return ((message.ravel(), True) for message in messages), form


def _whole_blocks(
    runs: Runs, name: str, n: int
) -> Iterator[tuple[Real[np.ndarray, "blocks n"], bool]]:
    rest, starts, found = np.zeros(0), False, False
    for run, marked in runs:
        values = np.concatenate([rest, run]) if len(rest) else run
        starts = starts or marked
        whole, rest = np.split(values, [len(values) // n * n])
        if len(whole):
            yield whole.reshape(-1, n), starts
            starts, found = False, True
    if not found:
        cause = f"{len(rest)} values, not {n}" if len(rest) else "no rows of numbers"
        raise InputError(f"{name} holds {cause}")
    if len(rest):
        files.note(
            f"{name} ends with a part block, {len(rest)} of {n} values, which is left out: if "
            "it was not cut short, check the code"
        )


def _offset(first: Real[np.ndarray, "blocks n"], name: str, form: str) -> float:
    """The value that means undecided, judged by the first blocks."""
    if first.dtype.kind == "b" or (np.isin(first, (0, 1)).all() and 0 < first.mean() < 1):
        raise InputError(f"{name} holds only 0 and 1, so bits and not LLRs: map 0 to +1, 1 to -1")
    if form.startswith("raw uint8"):
        return 128
    if first.min() < 0 or not first.any():
        return 0
    top, whole = (
        float(first[np.isfinite(first)].max(initial=0)),
        bool((first == np.round(first)).all()),
    )
    middle = 0.0
    if 128 <= top <= 255 or (first.dtype == np.uint8 and top > 127):
        middle = 128
    elif 0 < top <= 1:
        middle = 0.5
    elif whole and 0 < top < 2**16:
        middle = (2 ** int(top).bit_length() - 1) / 2
    # LLRs of the zero word are positive too, but they gather in the middle of their range.
    distance = np.abs(first.astype(float) - middle)
    two_sided = 0.05 < (first < middle).mean() < 0.95 and first.size >= 24
    if (two_sided and (whole or distance.mean() > middle / 8)) or (
        middle and first.dtype.kind == "u"
    ):
        files.note(
            f"{name} has no negative values, so they are taken as unsigned, with an offset of "
            f"{middle:g} for undecided"
        )
        return middle
    if first.size >= 24:
        files.note(
            f"{name} has no negative values, so every bit reads as the same: if they are "
            "unsigned, subtract their offset"
        )
    return 0
