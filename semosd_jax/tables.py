"""A matrix of numbers from `.npy`, `.mat` or delimited text."""

import array
import io
import math
import re
import tokenize
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Real

from semosd_jax import files
from semosd_jax.errors import InputError, summary

MAX_LINE_CHARACTERS = 2**20

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.I | re.ASCII)
_SPELLINGS = str.maketrans({"\u2212": "-", "\u221e": "inf", '"': None, "'": None})


def read_table(
    path: files.PathLike, *, binary: bool = False, width: int | None = None
) -> Real[np.ndarray, "rows columns"]:
    """Reads a matrix without running anything from the file.

    Args:
      path: A `.npy`, a `.mat` with one matrix, or text with one row a line.
      binary: A row of text may be one run of zeros and ones.
      width: The length that every row must have.
    """
    data = files.read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        values = _from_npy(data, path)
    elif data.startswith(b"MATLAB ") and b"MAT-file" in data[:32]:
        values = _from_mat(data, path)
    elif Path(path).suffix.lower() in (".npy", ".npz", ".mat", ".xlsx", ".xls", ".pkl"):
        raise InputError(f"{path} is not a .npy, a MATLAB -v7 .mat or a text file: save it as one")
    else:
        values = _from_text(files.decode_lines(data, path, errors="replace"), path, binary, width)
    if values.dtype.kind not in "biuf" or values.ndim not in (1, 2):
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}, not a real matrix")
    values = np.atleast_2d(values)
    if width is not None and values.shape[1] != width:
        hint = ": transpose it" if len(values) == width else ""
        raise InputError(f"{path}, row 1: {values.shape[1]} values, not {width}{hint}")
    return values


def _from_npy(data: bytes, path: files.PathLike) -> np.ndarray:
    """Views the bytes in place, so a header cannot make us allocate or unpickle."""
    stream, layout = io.BytesIO(data), np.lib.format
    try:
        old = layout.read_magic(stream) == (1, 0)
        header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
        shape, fortran, dtype = header(stream)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never opened")
        flat = np.frombuffer(data, dtype, offset=stream.tell())
        return flat.reshape(shape, order="F" if fortran else "C")
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise InputError(f"{path} is not a whole .npy of numbers: {summary(error)}") from None


def _from_mat(data: bytes, path: files.PathLike) -> np.ndarray:
    import scipy.io
    import scipy.sparse

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MATLAB 7.3 (HDF5) file: save it with -v7")
    try:
        listed = scipy.io.whosmat(io.BytesIO(data))
        shapes = {
            name: shape
            for name, shape, kind in listed
            if kind not in ("char", "cell", "struct", "object", "function") and math.prod(shape) > 1
        }
        if len(shapes) != 1:
            raise ValueError(f"it must hold one matrix, and has {', '.join(shapes) or 'none'}")
        ((name, shape),) = shapes.items()
        if 8 * math.prod(shape) > files.MAX_FILE_BYTES:
            raise files.too_large(name, files.MAX_FILE_BYTES)
        values = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
        if scipy.sparse.issparse(values):
            values.check_format(full_check=True)
            return values.toarray()
        return np.asarray(values)
    except Exception as error:  # SciPy raises many kinds for a damaged file.
        raise InputError(f"cannot read {path}: {summary(error)}") from None


def _cells(line: str, binary: bool) -> list[str]:
    """Splits a row. A comma is a decimal mark only where something else separates the cells."""
    if '","' in line:
        line = line.replace('","', ";")
    elif '"' in line and not re.search(r"[;\t]", line):  # Quoted decimal commas among bare cells.
        line = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", "."), line)
    line = line.translate(_SPELLINGS).strip(" []").rstrip("; \t")
    if binary and re.fullmatch(r"[01]+", line):
        return list(line)
    mark = next((mark for mark in ";|\t" if mark in line), None)
    if mark and not re.search(r",\s", line):
        cells = [cell.strip() for cell in line.split(mark)]
        if mark == "\t" and any(" " in cell for cell in cells):
            cells = line.split()
    elif "," in line and not re.search(r"[^,\s]\s+[^,\s]", line):
        return [cell.strip() for cell in line.rstrip(", ").split(",")]
    else:
        cells = re.split(r",?\s+", line.rstrip(","))
    return [cell.replace(",", ".") for cell in cells]


def _is_heading(cells: list[str]) -> bool:
    """Mostly words, or the column numbers that pandas writes. A row with a typo is neither."""
    numeric = sum(bool(re.match(r"[+-]?(\.?\d|inf$|nan$)", cell, re.I)) for cell in cells)
    if numeric < len(cells) and (2 * numeric <= len(cells) or len(cells) < 4):
        return True
    counted = [[str(i + first) for i in range(len(cells))] for first in (0, 1)]
    return len(cells) > 2 and cells in counted


def _from_text(
    lines: Iterable[tuple[int, str]], path: files.PathLike, binary: bool, width: int | None
) -> np.ndarray:
    values, rows = array.array("d"), 0
    for number, line in lines:
        where = f"{path}, row {rows + 1} (line {number})"
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(f"{where}: over the limit of {MAX_LINE_CHARACTERS:,} characters")
        cells = _cells(
            re.split(r"(?:^|\s)(?:#(?:\s|#|$)|%)|^\s*#(?![A-Z/0]+[!?,;\t])", line)[0], binary
        )
        if not any(cells) or (not rows and _is_heading(cells) and not _is_data(cells, width)):
            continue
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                raise InputError(f"{where}, column {column}: {cell[:20]!r} is not a number")
        width = width or len(cells)
        if len(cells) != width:
            hint = ""
            if len(cells) > width and "," in line and "." not in line:
                hint = "; with decimal commas, separate values by semicolons"
            raise InputError(f"{where}: {len(cells)} values, not {width}{hint}")
        values.extend(map(float, cells))
        rows += 1
        if 8 * len(values) > files.MAX_FILE_BYTES:
            raise files.too_large(path, files.MAX_FILE_BYTES)
    if not rows:
        raise InputError(f"{path} holds no rows of numbers")
    return np.frombuffer(values).reshape(rows, -1)


def _is_data(cells: list[str], width: int | None) -> bool:
    """A full-width row with both numbers and words is damaged data, which must not be skipped."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return len(cells) == width and 0 < numbers < len(cells)
