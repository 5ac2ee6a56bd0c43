"""A matrix of numbers from `.npy`, `.mat` or delimited text."""

import array
import csv
import io
import re
import subprocess
import sys
import tokenize
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Real

from semosd_jax import files
from semosd_jax.errors import InputError, summary

MAX_LINE_CHARACTERS = 2**20

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.I | re.ASCII)
_LIKE_A_VALUE = re.compile(r"[+-]?(\.?\d|inf$|nan$)|#|(n/?a|null|none)$", re.I)
_COMMENT = re.compile(r"(^|\s)(%|#(?!N/A|[A-Z/0]+[!?])).*")  # Not a spreadsheet's #N/A or #NUM!
_SPELLINGS = str.maketrans({"\u2212": "-", "\u221e": "inf", "\u00a0": " "})
_MAX_HEADINGS = 100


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
    converter = Path(__file__).with_name("mat_to_npy.py")
    command = [sys.executable, "-P", str(converter), str(files.MAX_FILE_BYTES)]
    done = subprocess.run(command, input=data, capture_output=True, check=False)
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().splitlines()[-1:]
        cause = last[0].partition(": ")[2] if last and done.returncode == 1 else ""
        raise InputError(f"cannot read {path}: {cause[:200] or 'it is cut short or damaged'}")
    return _from_npy(done.stdout, path)


def _cells(line: str, binary: bool) -> list[str]:
    """Splits a row. A comma is a decimal mark only where something else separates the cells."""
    line = _COMMENT.sub("", line).translate(_SPELLINGS).strip(" []")
    if binary and re.fullmatch(r"[01]+", line.strip()):
        return list(line.strip())
    bare, words = re.sub(r'"[^"]*"', "0", line), line.split()
    mark = next((mark for mark in ";|\t," if mark in bare.rstrip("; \t")), None)
    spaced = len(words) > 1 and not re.search(r",\s|\t\s*\t", line.strip())
    if mark is None or (spaced and all(_NUMBER.fullmatch(w.replace(",", ".")) for w in words)):
        cells = line.rstrip("; \t").split()
    else:
        cells = next(csv.reader([line.rstrip(",; \t")], delimiter=mark, skipinitialspace=True))
    return [cell.strip(' \t"').replace(",", ".") for cell in cells]


def _is_heading(cells: list[str]) -> bool:
    """Mostly words, or the column numbers that pandas writes."""
    numeric = sum(bool(_LIKE_A_VALUE.match(cell)) for cell in cells)
    if numeric < len(cells) and (2 * numeric <= len(cells) or len(cells) < 4):
        return True
    return len(cells) > 2 and cells == [str(index) for index in range(len(cells))]


def _is_damaged_row(cells: list[str], width: int) -> bool:
    """Whether what passed for a heading has the shape of a row, so must not be skipped."""
    if len(cells) == 1:
        return len(cells[0]) == width and 2 * len(re.findall("[01]", cells[0])) > width
    return len(cells) == width and 0 < sum(bool(_NUMBER.fullmatch(c)) for c in cells) < width


def _numbers(cells: list[str], where: str) -> Iterable[float]:
    for column, cell in enumerate(cells, 1):
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"{where}, column {column}: {cell[:20]!r} is not a number")
    return map(float, cells)


def _from_text(
    lines: Iterable[tuple[int, str]], path: files.PathLike, binary: bool, width: int | None
) -> np.ndarray:
    values, rows = array.array("d"), 0
    headings: list[tuple[list[str], str]] = []
    for number, line in lines:
        where = f"{path}, row {rows + 1} (line {number})"
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(f"{where}: over the limit of {MAX_LINE_CHARACTERS:,} characters")
        try:
            cells = _cells(line, binary)
        except csv.Error as error:
            raise InputError(f"{where}: {summary(error)}") from None
        if not any(cells):
            continue
        if not rows and len(headings) < _MAX_HEADINGS and _is_heading(cells):
            headings.append((cells, where))
            continue
        values.extend(_numbers(cells, where))
        width = width or len(cells)
        if len(cells) != width:
            hint = ""
            if len(cells) > width and "," in line and "." not in line:
                hint = "; with decimal commas, separate values by semicolons"
            raise InputError(f"{where}: {len(cells)} values, not {width}{hint}")
        rows += 1
        if 8 * len(values) > files.MAX_FILE_BYTES:
            raise files.too_large(path, files.MAX_FILE_BYTES)
    for cells, where in headings:
        if width and _is_damaged_row(cells, width):
            _numbers(cells, where)
    if not rows:
        raise InputError(f"{path} holds no rows of numbers")
    return np.frombuffer(values).reshape(rows, -1)
