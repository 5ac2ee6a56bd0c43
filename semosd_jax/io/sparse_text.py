"""The two text formats of LDPC collections: MacKay's alist and AFF3CT's quasi-cyclic file."""

import array
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Real, UInt8

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.sizes import check_either_way, check_size
from semosd_jax.io.tables import check_line

MAX_BYTES = 64 * 2**20

_POSITIONS = re.compile(r"\W*#\s*positions of the information bits", re.I)

Rows = Iterator[tuple[int, list[int]]]


class Matrix(NamedTuple):
    """What a matrix file holds.

    Attributes:
      values: The matrix, as the file has it.
      form: The format, in a few words.
      sent: Which columns are transmitted, if the file marks them.
      information: Where the message sits, if the file lists its positions.
    """

    values: Real[np.ndarray, "rows columns"]
    form: str
    sent: Bool[np.ndarray, " columns"] | None = None
    information: Int[np.ndarray, " k"] | None = None


def read(data: bytes, path: files.PathLike) -> Matrix | None:
    """The file's matrix, or None if neither its suffix nor an alist's header names a format."""
    suffixes = Path(path).name.lower().split(".")[1:]
    if "qc" in suffixes:
        reader = _quasi_cyclic
    elif "alist" in suffixes or _has_alist_header(data, path):
        reader = _alist
    else:
        return None
    files.check_limit(path, len(data), MAX_BYTES)
    return reader(_rows(data, path), path)


def _has_alist_header(data: bytes, path: files.PathLike) -> bool:
    """A line of sizes, then a line of the two largest degrees, which is no row of 0 and 1."""
    try:
        (_, sizes), (_, degrees) = itertools.islice(_rows(data[: 2**20], path), 2)
    except ValueError:
        return False
    return len(sizes) in (2, 3) and len(degrees) == 2 and min(max(sizes), max(degrees)) > 1


def _rows(data: bytes, path: files.PathLike) -> Rows:
    """Each line's number and whole numbers. An empty row marks AFF3CT's list of positions."""
    started = False
    for number, line in files.decode_lines(data, path, errors="replace"):
        check_line(line, path, number)
        if started and _POSITIONS.match(line):
            yield number, []
        cells = re.findall(r'[^\s,;"]+', re.split("[#%]", line)[0].replace("\u2212", "-"))
        wrong = [cell for cell in cells if not re.fullmatch(r"[0-9]{1,9}|-1?", cell)]
        if wrong and (started or wrong[0] != cells[0]):  # Words before any numbers are a title.
            raise InputError(f"{path}, line {number}: {wrong[0][:20]!r} is not a whole number")
        if cells and not wrong:
            started = True
            yield number, [-1 if cell == "-" else int(cell) for cell in cells]


def _quasi_cyclic(rows: Rows, path: files.PathLike) -> Matrix:
    """A shift s stands for the identity with each row's 1 moved s places right; -1 for zeros."""
    _, sizes = next(rows, (0, []))
    if len(sizes) != 3 or min(sizes) < 1:
        raise InputError(f"{path} must start with its block columns, block rows and lifting size")
    width, height, lifting = sizes
    check_either_way(str(path), width * lifting, height * lifting)
    lines = list(itertools.islice(rows, max(width, height) + 2))
    if lines and len(lines[0][1]) == height > width:
        width, height = height, width
    check_size(str(path), width * lifting, height * lifting)
    for number, row in lines:
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} values, not {width}")
    if len(lines) < height:
        raise InputError(f"{path} is cut short: it has {len(lines)} of {height} rows of shifts")
    for index, (number, row) in enumerate(lines[height:]):
        if index or set(row) - {0, 1}:
            raise InputError(
                f"{path}, line {number}: after {height} rows of shifts there may only be one "
                "line of 0 and 1, which marks the block columns that are sent"
            )
    shifts = np.array([row for _, row in lines[:height]])
    matrix = np.zeros((height, lifting, width, lifting), np.uint8)
    down, across = (index[:, None] for index in np.nonzero(shifts >= 0))
    step = np.arange(lifting)
    matrix[down, step, across, (step + shifts[down, across]) % lifting] = 1
    sent = np.repeat(np.array(lines[height][1], bool), lifting) if lines[height:] else None
    return Matrix(matrix.reshape(height * lifting, -1), f"quasi-cyclic, lifted by {lifting}", sent)


def _alist(rows: Rows, path: files.PathLike) -> Matrix:
    """Every 1 is listed by column, and usually again by row. The two lists must agree."""
    number, sizes = next(rows, (0, []))
    if len(sizes) == 3 and sizes[2] > 2:
        raise InputError(
            f"{path} is a non-binary alist, over GF({sizes[2]}): give the code's binary image"
        )
    numbers = sizes[:2] if len(sizes) == 3 else sizes
    while len(numbers) < 4 or len(numbers) < 4 + numbers[0] + numbers[1]:
        if len(numbers) > 1:
            check_either_way(str(path), numbers[0], numbers[1])
        number, row = next(rows, (0, []))
        if not row:
            raise _cut_short(path)
        numbers += row
    n, checks = numbers[:2]
    check_either_way(str(path), n, checks)
    degrees, rest = np.array(numbers[4 : 4 + n + checks]), numbers[4 + n + checks :]
    if min(n, checks) < 1 or degrees.min() < 0:
        raise InputError(f"{path} is no alist: a size is below 1, or a degree below 0")
    # Room for lists that are padded to the largest degree, and hold pairs. More is refused below.
    room = 2 * (n + checks) * min(max(degrees.max(), *numbers[2:4]), max(n, checks))
    entries, line_of, positions = array.array("i", rest), array.array("i", [number] * len(rest)), []
    for number, row in rows:
        if not row:
            positions = list(itertools.islice((v for _, row in rows for v in row), n + 2))
        entries.extend(row)
        line_of.extend([number] * len(row))
        if not row or len(entries) > room:
            break
    matrix = _from_lists(degrees, np.array(entries), np.array(line_of), n, path)
    if positions and positions[0] != len(positions) - 1:
        raise InputError(f"{path}: its list of information bits is not as long as it says")
    return Matrix(matrix, "alist", information=np.array(positions[1:]) if positions else None)


def _from_lists(
    degrees: Int[np.ndarray, " lists"],
    entries: Int[np.ndarray, " entries"],
    line_of: Int[np.ndarray, " entries"],
    n: int,
    path: files.PathLike,
) -> UInt8[np.ndarray, "checks n"]:
    checks, ones, both = len(degrees) - n, int(degrees[:n].sum()), int(degrees.sum())
    real = entries > 0  # The rest is padding.
    if real.sum() not in (ones, both) and (entries >= 0).sum() in (ones, both):
        files.note(f"{path} has no room for padding, so its indices are taken to count from 0")
        real, entries = entries >= 0, entries + 1
    entries, line_of = entries[real], line_of[real]
    _, on_line = np.unique(line_of, return_counts=True)
    if np.array_equal(on_line[:n], 2 * degrees[:n]):
        raise InputError(
            f"{path} pairs each index with a value, so it is a non-binary alist: give the code's "
            "binary image"
        )
    if len(entries) > both:
        raise InputError(f"{path}, line {line_of[both]}: more entries than its degrees say")
    if len(entries) not in (ones, both):
        raise _cut_short(path)
    by_column, by_row = np.zeros((n, checks), np.uint8), np.zeros((checks, n), np.uint8)
    targets = [*by_column, *by_row] if len(entries) > ones else list(by_column)
    for target, end, degree in zip(targets, degrees.cumsum(), degrees, strict=False):
        for at in range(end - degree, end):
            if entries[at] > len(target) or target[entries[at] - 1]:
                raise InputError(
                    f"{path}, line {line_of[at]}: index {entries[at]} is repeated or above "
                    f"{len(target)}"
                )
            target[entries[at] - 1] = 1
    if len(entries) > ones and len(wrong := np.argwhere(by_row != by_column.T)):
        row, column = wrong[0] + 1
        raise InputError(f"{path}: its two lists disagree about row {row}, column {column}")
    if len(odd := np.flatnonzero(by_column.sum(0) != degrees[n:])):
        raise InputError(f"{path}: its lists and its degrees disagree about row {odd[0] + 1}")
    return by_column.T


def _cut_short(path: files.PathLike) -> InputError:
    return InputError(f"{path} is cut short: it ends before its sizes and degrees say")
