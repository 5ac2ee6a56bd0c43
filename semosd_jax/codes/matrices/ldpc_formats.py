"""The two text formats of LDPC collections: MacKay's alist and AFF3CT's quasi-cyclic file."""

import array
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt8

from semosd_jax.codes.linear import check_size
from semosd_jax.errors import InputError
from semosd_jax.io import files, tables

MAX_BYTES = 64 * 2**20

# AFF3CT may end an alist with this comment, a count, and that many positions.
_POSITIONS = re.compile(r"\W*#\s*positions of the information bits", re.I)


class MatrixFile(NamedTuple):
    """What a matrix file holds.

    Attributes:
      values: The matrix, as the file has it.
      form: The format, in a few words.
      sent: Which columns are transmitted, if the file marks them.
      information: Where the message sits, if the file lists its positions.
    """

    values: UInt8[np.ndarray, "rows columns"]
    form: str
    sent: Bool[np.ndarray, " columns"] | None = None
    information: Int[np.ndarray, " k"] | None = None


def has_alist_header(head: bytes, path: files.PathLike) -> bool:
    """Whether a file starts with its sizes and two largest degrees, which are no row of bits."""
    try:
        rows = _rows(files.decode_lines(head, path, errors="replace"), path)
        (_, sizes), (_, degrees) = itertools.islice(rows, 2)
    except ValueError:
        return False
    return len(sizes) in (2, 3) and len(degrees) == 2 and min(max(sizes), max(degrees)) > 1


def _rows(lines: files.Lines, path: files.PathLike) -> Iterator[tuple[int, list[int]]]:
    """The number of each line that is no comment or title, and its integers. `-` stands for -1."""
    started = False
    for number, line in lines:
        tables.check_line(line, path, number)
        cells = re.findall(r'[^\s,;"]+', re.split("[#%]", line)[0].replace("\u2212", "-"))
        wrong = [cell for cell in cells if not re.fullmatch(r"[0-9]{1,9}|-1?", cell)]
        if wrong and (started or wrong[0] != cells[0]):  # Words before any numbers are a title.
            raise InputError(f"{path}, line {number}: {wrong[0][:20]!r} is not a whole number")
        if cells and not wrong:
            started = True
            yield number, [-1 if cell == "-" else int(cell) for cell in cells]


def read_quasi_cyclic(lines: files.Lines, path: files.PathLike) -> MatrixFile:
    """A lifted base matrix. A shift s is the identity with each 1 moved s places right; -1 is 0."""
    rest = _rows(lines, path)
    _, sizes = next(rest, (0, []))
    if len(sizes) != 3 or min(sizes) < 1:
        raise InputError(f"{path} must start with its block columns, block rows and lifting size")
    width, height, lifting = sizes
    check_size(str(path), *sorted((width * lifting, height * lifting)))
    rows = list(itertools.islice(rest, max(width, height) + 2))
    if rows and len(rows[0][1]) == height > width:  # Some files give the rows first.
        width, height = height, width
    for index, (number, row) in enumerate(rows):
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} values, not {width}")
        if index > height or (index == height and set(row) - {0, 1}):
            raise InputError(
                f"{path}, line {number}: after {height} rows of shifts there may only be one "
                "line of 0 and 1, which marks the block columns that are sent"
            )
    if len(rows) < height:
        raise InputError(f"{path} is cut short: it has {len(rows)} of {height} rows of shifts")
    shifts = np.array([row for _, row in rows[:height]])
    blocks = np.zeros((height, lifting, width, lifting), np.uint8)
    down, across = (index[:, None] for index in np.nonzero(shifts >= 0))
    step = np.arange(lifting)
    blocks[down, step, across, (step + shifts[down, across]) % lifting] = 1
    sent = np.repeat(np.array(rows[height][1], bool), lifting) if rows[height:] else None
    form = f"quasi-cyclic, lifted by {lifting}"
    return MatrixFile(blocks.reshape(height * lifting, -1), form, sent)


def read_alist(lines: Iterator[tuple[int, str]], path: files.PathLike) -> MatrixFile:
    """The matrix of an alist: its sizes, two largest degrees, all degrees, and lists of indices."""
    numbers, line_of = array.array("i"), array.array("i")
    body = itertools.takewhile(lambda line: not _POSITIONS.match(line[1]), lines)
    for number, row in _rows(body, path):
        if not numbers and len(row) == 3 and (field := row.pop()) > 2:
            raise InputError(f"{path} is non-binary, over GF({field}): give its binary image")
        numbers.extend(row)
        line_of.extend([number] * len(row))
    n, checks = [*numbers[:2], 0, 0][:2]
    check_size(str(path), *sorted((n, checks)))
    start = 4 + n + checks
    degrees = np.array(numbers[4:start])
    if len(degrees) < n + checks or min(n, checks) < 1 or degrees.min() < 0:
        raise InputError(f"{path} is cut short, or no alist: it must start with sizes and degrees")
    matrix = _from_lists(degrees, np.array(numbers[start:]), np.array(line_of[start:]), n, path)
    if not (positions := [value for _, row in _rows(lines, path) for value in row]):
        return MatrixFile(matrix, "alist")
    if positions[0] != len(positions) - 1:
        raise InputError(f"{path}: its list of information bits is not as long as it says")
    return MatrixFile(matrix, "alist", information=np.array(positions[1:]))


def _from_lists(
    degrees: np.ndarray, entries: np.ndarray, line_of: np.ndarray, n: int, path: files.PathLike
) -> UInt8[np.ndarray, "checks n"]:
    """The matrix whose ones `entries` lists by column, and usually again by row."""
    checks, ones, both = len(degrees) - n, int(degrees[:n].sum()), int(degrees.sum())
    real = entries > 0  # The rest is padding.
    if real.sum() not in (ones, both) and (entries >= 0).sum() in (ones, both):
        files.note(f"{path} has no room for padding, so its indices are taken to count from 0")
        real, entries = entries >= 0, entries + 1
    entries, line_of = entries[real], line_of[real]
    if np.array_equal(np.unique_counts(line_of).counts[:n], 2 * degrees[:n]):
        raise InputError(f"{path} is non-binary, with a value at each index: give its binary image")
    if len(entries) > both:
        raise InputError(f"{path}, line {line_of[both]}: more entries than its degrees say")
    if len(entries) not in (ones, both):
        raise InputError(f"{path} is cut short: it has fewer entries than its degrees say")
    by_column, by_row = np.zeros((n, checks), np.uint8), np.zeros((checks, n), np.uint8)
    lists = itertools.chain.from_iterable(map(itertools.repeat, [*by_column, *by_row], degrees))
    for bits, index, line in zip(lists, entries, line_of, strict=False):
        if index > len(bits) or bits[index - 1]:
            raise InputError(f"{path}, line {line}: index {index} is repeated or above {len(bits)}")
        bits[index - 1] = 1
    if len(entries) > ones and len(wrong := np.argwhere(by_row != by_column.T)):
        row, column = wrong[0] + 1
        raise InputError(f"{path}: its two lists disagree about row {row}, column {column}")
    if len(odd := np.flatnonzero(by_column.sum(0) != degrees[n:])):
        raise InputError(f"{path}: its lists and its degrees disagree about row {odd[0] + 1}")
    return by_column.T
