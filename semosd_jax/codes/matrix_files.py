"""Codes from alist files and from matrices in `.npy`, `.mat` or text."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import UInt8

from semosd_jax import files, tables
from semosd_jax.codes.linear import Code, check_size
from semosd_jax.errors import InputError, check_choice

_MAX_ALIST_BYTES = 64 * 2**20


def read_code(path: files.PathLike, matrix: str | None) -> Code:
    """The code of a file. An alist holds a parity check unless `matrix` says otherwise."""
    name = Path(path).name
    if matrix is not None:
        check_choice("--matrix", matrix, ("generator", "parity_check"))
    if _is_alist(path):
        values = _read_alist(path)
    elif matrix is None:
        raise InputError(f"say what {path} holds: --matrix=generator or --matrix=parity_check")
    else:
        values = tables.read_table(path, binary=True)
    if matrix == "generator":
        return Code.from_generator(values, name)
    return Code.from_parity_check(values, name)


def _is_alist(path: files.PathLike) -> bool:
    """By its name, or by two first lines of two numbers each that are not all bits."""
    if ".alist" in Path(path).name.lower():
        return True
    try:
        rows = list(itertools.islice(_rows(path), 5))
    except InputError:
        return False
    return len(rows) > 4 and len(rows[0][1]) == len(rows[1][1]) == 2 and max(rows[0][1]) > 1


def _rows(path: files.PathLike) -> Iterator[tuple[int, list[int]]]:
    """Each line's number and its whole numbers."""
    started = False
    data = files.read_bytes(path, _MAX_ALIST_BYTES)
    for number, line in files.decode_lines(data, path, errors="replace"):
        cells = re.findall(r'[^\s,;"]+', line.partition("#")[0])
        wrong = [cell for cell in cells if not re.fullmatch(r"[0-9]{1,9}", cell)]
        if wrong and (started or wrong[0] != cells[0]):  # Words before any numbers are a title.
            raise InputError(f"{path}, line {number}: {wrong[0][:20]!r} is not a whole number")
        if cells and not wrong:
            started = True
            yield number, [int(cell) for cell in cells]


def _read_alist(path: files.PathLike) -> UInt8[np.ndarray, "checks n"]:
    """MacKay's format lists every one twice, by column and by row. The two must agree."""
    numbers = ((line, value) for line, row in _rows(path) for value in row)
    entries = (entry for entry in numbers if entry[1])  # Zeros are padding.

    def take(source: Iterator[tuple[int, int]], count: int) -> list[tuple[int, int]]:
        if len(taken := list(itertools.islice(source, count))) < count:
            raise InputError(f"{path} is cut short: it ends before its sizes and degrees say")
        return taken

    n, checks, _, _ = (value for _, value in take(numbers, 4))
    check_size(str(path), n, checks)
    by_column, by_row = np.zeros((n, checks), np.uint8), np.zeros((checks, n), np.uint8)
    for target, (_, degree) in zip([*by_column, *by_row], take(numbers, n + checks), strict=True):
        for line, index in take(entries, min(degree, len(target) + 1)):
            if index > len(target) or target[index - 1]:
                raise InputError(
                    f"{path}, line {line}: index {index} is repeated or above {len(target)}"
                )
            target[index - 1] = 1
    if extra := next(entries, None):
        raise InputError(f"{path}, line {extra[0]}: more entries than its degrees say")
    if len(wrong := np.argwhere(by_row != by_column.T)):
        row, column = wrong[0] + 1
        raise InputError(f"{path}: its two lists disagree about row {row}, column {column}")
    return by_row
