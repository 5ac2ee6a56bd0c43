"""Soft values from a file or a pipe, as they arrive."""

import contextlib
import io
import itertools
import sys
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from semosd_jax.errors import InputError, check_choice, check_integer
from semosd_jax.io import arrays, files
from semosd_jax.io.soft_values import llr_files, samples, sigmf_files, soft_text, sound, symbols
from semosd_jax.io.soft_values.symbols import Runs

SAMPLE_FORMATS = (*samples.FORMATS, "text")

_PIECE_BYTES = 2**20
_GZIP_MARK = b"\x1f\x8b\x08"  # With its method, since raw samples can start with any two bytes.
_HEADER_BYTES = 64  # Enough to tell every format that has a header.


class Chunk(NamedTuple):
    """The values that have arrived since the last chunk.

    Attributes:
      values: Centred on zero, with the scale and the sign of the source.
      starts_message: The format marks the start of a message at the first of them.
      description: The source's format, such as `text` or `raw int8`. All its chunks have the same.
    """

    values: Float[np.ndarray, " values"]
    starts_message: bool
    description: str


class _Source(NamedTuple):
    """Samples, their format in a few words, and whether their type says if they are signed."""

    runs: Runs
    description: str
    is_typed: bool = True


def read_capture(
    source: files.PathLike, n: int, *, sample_format: str | None = None, row: int | None = None
) -> Iterator[Chunk]:
    """Yields at least `n` values, or raises. Errors and warnings come as the values do.

    Args:
      source: A path, or `-` for standard input.
      n: The values in a block.
      sample_format: One of `SAMPLE_FORMATS`. A file's own header wins over it, and it over the
        suffix. A source with none of the three is refused.
      row: The values in a row, where the format has rows. Default: `n`.
    """
    check_integer("n", n, 2)
    if sample_format is not None:
        check_choice("--sample_format", sample_format, SAMPLE_FORMATS)
    name = "standard input" if source == "-" else str(source)
    with contextlib.closing(_pieces(source, name)) as pieces:
        if sigmf_files.is_sigmf(name, sample_format):
            runs, form, is_typed = _Source(sigmf_files.read_sigmf(source), "SigMF")
        else:
            runs, form, is_typed = _decode(pieces, name, row or n, sample_format)
        for values, starts in symbols.soft_values(runs, name, n, is_typed):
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


def _decode(pieces: Iterator[bytes], name: str, n: int, chosen: str | None) -> _Source:
    head, wanted = b"", _HEADER_BYTES if chosen is None else min(n, _HEADER_BYTES)
    while len(head) < wanted and (piece := next(pieces, b"")):  # A pipe's first block may not wait.
        head += piece
    every = itertools.chain([head], pieces)
    if head.startswith(_GZIP_MARK):
        raise InputError(f"{name} is gzipped: unpack it, as with zcat")
    if sound.is_sound(head):
        whole = files.join_pieces(every, name, files.MAX_FILE_BYTES)
        return _Source(sound.read_sound(whole, name), "sound")
    if llr_files.has_text_header(head):
        chosen = "text"
    suffix = "" if chosen else files.suffix(name)
    if kind := arrays.kind_of(head, name, suffix):
        return _from_array(files.join_pieces(every, name, files.MAX_FILE_BYTES), name, n, kind)
    if chosen == "text" or suffix in (*llr_files.TEXT_SUFFIXES, ".mat"):  # As from `save -ascii`.
        return _Source(soft_text.read_blocks(every, name, n), "text", is_typed=False)
    if not (chosen := chosen or samples.SUFFIXES.get(suffix)):
        raise InputError(
            f"no header or suffix names the format of {name}: give --sample_format, one of "
            + ", ".join(SAMPLE_FORMATS)
        )
    return _Source(samples.read_raw(every, name, chosen), f"raw {chosen}")


def _from_array(data: bytes, name: str, n: int, kind: str) -> _Source:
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
    # NumPy and MATLAB keep any numbers in wide types, such as levels from 0 to 255 in doubles.
    is_typed = values.dtype in (np.int8, "<i2", ">i2") or bool((values.real < 0).any())
    return _Source(((part, index > 0) for index, part in enumerate(parts)), form, is_typed)
