"""Soft values from a file or a pipe, as they arrive."""

import contextlib
import io
import itertools
import re
import sys
from collections.abc import Generator, Iterator
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from semosd_jax.errors import InputError, check_choice, check_integer
from semosd_jax.io import arrays, files
from semosd_jax.io.soft_values import llr_files, samples, sigmf_files, soft_text, symbols

SAMPLE_FORMATS = (*samples.FORMATS, "text")

_HEADER_BYTES = 64  # Enough to tell every format that has a header.
# A source's samples, its format in a few words, and `is_typed` of `symbols.soft_values`.
_Samples = tuple[symbols.Runs, str, bool]


class Chunk(NamedTuple):
    """Soft values of a capture that arrived together.

    Attributes:
      values: Centred on zero, with the scale and the sign of the source.
      starts_message: The format marks the start of a message at the first of them.
      description: The source's format, such as `text` or `raw int8`. All its chunks have the same.
    """

    values: Float[np.ndarray, " values"]
    starts_message: bool
    description: str


def read_capture(
    source: files.PathLike,
    n: int,
    *,
    sample_format: str | None = None,
    row: int | None = None,
    bits: bool = False,
) -> Iterator[Chunk]:
    """Yields a capture's soft values, at least `n` in all. Errors and warnings come as they do.

    Args:
      source: A path, or `-` for standard input.
      n: The values in a block.
      sample_format: One of `SAMPLE_FORMATS`. A file's own header wins over it, and it over the
        suffix. A source with none of the three is refused.
      row: The values in a row, where the format has rows. Default: `n`.
      bits: Values of 0 and 1 are taken too, by a reader that does not mind their polarity.
    """
    check_integer("n", n, 2)
    if sample_format is not None:
        check_choice("--sample_format", sample_format, SAMPLE_FORMATS)
    if source == "-":
        name, pieces = "standard input", _standard_input()
    else:
        name, advice = str(source), "split it, or pipe it in"
        pieces = files.read_pieces(source, files.MAX_FILE_BYTES, advice)
    with contextlib.closing(pieces):
        if sigmf_files.is_sigmf(name, sample_format):
            runs, form, is_typed = sigmf_files.read_sigmf(source), "SigMF", True
        else:
            runs, form, is_typed = _samples(pieces, name, row or n, sample_format)
        for values, starts in symbols.soft_values(runs, name, n, is_typed, bits):
            yield Chunk(values, starts, form)


def _standard_input() -> Generator[bytes, None, None]:
    """Yields the bytes that have come on standard input, without waiting for more."""
    with files.refusing("cannot read standard input", OSError):
        while piece := cast(io.BufferedIOBase, sys.stdin.buffer).read1(files.PIECE_BYTES):
            yield piece


def _samples(pieces: Iterator[bytes], name: str, n: int, chosen: str | None) -> _Samples:
    """Reads a source in the format that its header names, or else `chosen`, or else its suffix."""
    head, wanted = b"", _HEADER_BYTES if chosen is None else min(n, _HEADER_BYTES)
    while len(head) < wanted and (piece := next(pieces, b"")):  # A pipe's first block may not wait.
        head += piece
    pieces = itertools.chain([head], pieces)
    if head.startswith(files.GZIP_MARK):
        raise InputError(f"{name} is gzipped: unpack it, as with zcat")
    if re.match(samples.SOUND_HEADER, head):
        data = files.join_pieces(pieces, name, files.MAX_FILE_BYTES)
        return list(samples.read_sound(data, name)), "sound", True  # Damage is refused at once.
    if llr_files.has_text_header(head):
        chosen = "text"
    suffix = "" if chosen else files.suffix(name)
    if kind := arrays.kind_of(head, name, suffix):
        return _from_array(files.join_pieces(pieces, name, files.MAX_FILE_BYTES), name, n, kind)
    if chosen == "text" or suffix in (*llr_files.TEXT_SUFFIXES, ".mat"):  # As from `save -ascii`.
        return soft_text.read_blocks(pieces, name, n), "text", False
    if not (chosen := chosen or samples.SUFFIXES.get(suffix)):
        raise InputError(
            f"no header or suffix names the format of {name}: give --sample_format, one of "
            + ", ".join(SAMPLE_FORMATS)
        )
    return samples.read_raw(pieces, name, chosen), f"raw {chosen}", True


def _from_array(data: bytes, name: str, n: int, kind: str) -> _Samples:
    """Reads a vector, or an array of [blocks, n] or [messages, blocks, n]."""

    def fits(values: np.ndarray) -> bool:
        return values.size % n == 0 and not np.isin(values, (0, 1)).all()

    found = arrays.read_arrays(data, name, kind)
    marks = found.pop(llr_files.MARK, None)
    values, form = arrays.choose(found, name, kind, fits, "llr|soft")
    if values.ndim not in (1, 2, 3):
        raise InputError(f"{name} holds an array of shape {values.shape}, not blocks of {n}")
    is_vector = values.ndim == 1 or (values.ndim == 2 and 1 in values.shape)
    if values.shape[-1] != n and not is_vector:
        hint = ": transpose it" if n in values.shape else ""
        raise InputError(f"{name}, row 1: {values.shape[-1]} values, not {n}{hint}")
    if marks is None:
        marks = np.arange(len(values) if values.ndim == 3 else 0) * values[:1].size
    starts = marks.ravel().tolist()
    whole = marks.dtype.kind in "iuf" and (marks == np.round(marks)).all()
    if not (whole and (np.diff([-1, *starts, values.size]) > 0).all()):
        raise InputError(f"{name} is damaged: {llr_files.MARK} must rise within the values")
    # NumPy and MATLAB keep any numbers in wide types, such as levels from 0 to 255 in doubles.
    is_typed = values.dtype in (np.int8, "<i2", ">i2") or bool((values.real < 0).any())
    return symbols.split_at(values.ravel(), starts), form, is_typed
