"""Soft values from a file or a pipe, as they arrive."""

import contextlib
import io
import itertools
import sys
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from semosd_jax.errors import InputError, check_choice, check_integer
from semosd_jax.io import arrays, files, llr_files, recordings, samples, soft_text, symbols
from semosd_jax.io.symbols import Runs

SAMPLE_FORMATS = (*samples.FORMATS, "text")

_PIECE_BYTES = 2**20
_GZIP_MARK = b"\x1f\x8b\x08"  # With its method, since raw samples can start with any two bytes.
_GUESS_BYTES = 64  # Fewer cannot show the format.
_MOST_SQUELCH_BYTES = 2**22  # How long a guess of the format waits for a first byte that differs.


class Chunk(NamedTuple):
    """The values that have arrived since the last chunk.

    Attributes:
      values: Centred on zero, with the scale and the sign of the source.
      starts_message: The format marks the start of a message at the first of them.
      description: How the source was read, in a few words. All its chunks have the same.
    """

    values: Float[np.ndarray, " values"]
    starts_message: bool
    description: str


def read_capture(
    source: files.PathLike, n: int, *, sample_format: str | None = None, row: int | None = None
) -> Iterator[Chunk]:
    """Yields at least `n` values, or raises. Errors and warnings come as the values do.

    Args:
      source: A path, or `-` for standard input.
      n: The values in a block.
      sample_format: One of `SAMPLE_FORMATS`. Default: by the first bytes and the suffix.
      row: The values in a row, where the format has rows. Default: `n`.
    """
    check_integer("n", n, 2)
    if sample_format is not None:
        check_choice("--sample_format", sample_format, SAMPLE_FORMATS)
    name = "standard input" if source == "-" else str(source)
    with contextlib.closing(_pieces(source, name)) as pieces:
        if recordings.is_sigmf(name, sample_format):
            runs, form = recordings.read_sigmf(source)
        else:
            runs, form = _decode(pieces, name, row or n, sample_format)
        for values, starts in symbols.soft_values(runs, name, n):
            yield Chunk(values, starts, form)


def _pieces(source: files.PathLike, name: str) -> Generator[bytes, None, None]:
    """Whatever bytes there are, without waiting for more. Only a regular file has a limit."""
    if source == "-":
        with files.refusing(f"cannot read {name}", OSError):
            yield from _as_they_arrive(cast(io.BufferedIOBase, sys.stdin.buffer))
        return
    with files.open_unpacked(source, _GZIP_MARK) as stream:
        if not (file := Path(source).expanduser()).is_file():
            yield from _as_they_arrive(stream)
            return
        size_on_disk = file.stat().st_size
        while piece := stream.read(_PIECE_BYTES):
            if max(stream.tell(), size_on_disk) > files.MAX_FILE_BYTES:
                raise InputError(f"{files.too_large(name, files.MAX_FILE_BYTES)}, or pipe it in")
            yield piece


def _as_they_arrive(pipe: io.BufferedIOBase) -> Iterator[bytes]:
    return iter(lambda: pipe.read1(_PIECE_BYTES), b"")


def _decode(pieces: Iterator[bytes], name: str, n: int, chosen: str | None) -> tuple[Runs, str]:
    wanted = max(n, _GUESS_BYTES) if chosen is None else min(n, 12)
    head, squelch = b"", 0
    while len(head) - squelch < wanted and (piece := next(pieces, b"")):
        head += piece
        if chosen is None and len(head) < _MOST_SQUELCH_BYTES:
            squelch = (len(head) - len(head.lstrip(head[:1]))) // 16 * 16
    every = itertools.chain([head], pieces)
    if head.startswith(_GZIP_MARK) and chosen is None:
        raise InputError(f"{name} is gzipped: unpack it, as with zcat")
    if recordings.is_sound(head):
        return recordings.read_sound(files.join_pieces(every, name, files.MAX_FILE_BYTES), name)
    kind = arrays.kind_of(head, name) if chosen is None or head.startswith(b"\x93NUMPY") else None
    if kind:
        return _from_array(files.join_pieces(every, name, files.MAX_FILE_BYTES), name, n, kind)
    chosen = chosen or samples.SUFFIXES.get(Path(name.lower().removesuffix(".gz")).suffix)
    form = chosen or samples.guess_format((head[squelch:] or head)[: 2**16], name)
    if form == "text":
        return soft_text.read_blocks(every, name, n), form
    return _from_raw(every, name, form), f"raw {form}" + ("" if chosen else " (by its content)")


def _from_raw(pieces: Iterable[bytes], name: str, sample_format: str) -> Runs:
    dtype, rest = np.dtype(samples.FORMATS[sample_format]), b""
    for piece in pieces:
        data = rest + piece
        whole = len(data) // dtype.itemsize
        rest, values = data[whole * dtype.itemsize :], np.frombuffer(data, dtype, whole)
        if values.ndim == 2:  # Whole numbers for I and Q, which if unsigned are centred.
            middle = np.iinfo(values.dtype).max / 2 * (values.dtype.kind == "u")
            values = (values - middle).astype(np.float32).view(np.complex64)[:, 0]
        yield values, False
    if rest:
        files.note(f"{name} ends in the middle of a {sample_format} value")


def _from_array(data: bytes, name: str, n: int, kind: str) -> tuple[Runs, str]:
    def fits(values: np.ndarray) -> bool:
        return values.size % n == 0 and not np.isin(values, (0, 1)).all()

    found = arrays.read_arrays(data, name, kind)
    starts = found.pop(llr_files.MARK, None)
    values, form = arrays.choose(found, name, kind, fits, "llr|soft")
    if values.ndim not in (1, 2, 3):
        raise InputError(f"{name} holds an array of shape {values.shape}, not blocks of {n}")
    is_vector = values.ndim == 1 or (values.ndim == 2 and 1 in values.shape)
    if values.shape[-1] != n and not is_vector:
        hint = ": transpose it" if n in values.shape else ""
        raise InputError(f"{name}, row 1: {values.shape[-1]} values, not {n}{hint}")
    if starts is None:
        starts = np.arange(len(values) if values.ndim == 3 else 0) * values[:1].size
    cuts = llr_files.checked_starts(starts, values.size, name)
    parts = np.split(values.ravel(), cuts)
    return ((part, index > 0) for index, part in enumerate(parts)), form
