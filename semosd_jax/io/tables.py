"""Rows of numbers from delimited text."""

import array
import csv
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.io.sizes import check_either_way

MAX_LINE_CHARACTERS = 2**20

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.I | re.ASCII)
_LIKE_A_VALUE = re.compile(r"[+-]?(\.?\d|inf$|nan$)|#|(n/?a|null|none)$", re.I)
_COMMENT = re.compile(r"(^|\s)(%|#(?!N/A|[A-Z/0]+[!?])).*")  # Not a spreadsheet's #N/A or #NUM!
_SPELLINGS = str.maketrans({"\u2212": "-", "\u221e": "inf", "\u00a0": " "})
_MAX_HEADINGS = 100


def check_line(line: str, path: files.PathLike, number: int) -> None:
    """Refuses a line of numbers past the limit."""
    if len(line) > MAX_LINE_CHARACTERS:
        raise InputError(
            f"{path}, line {number}: over the limit of {MAX_LINE_CHARACTERS:,} characters"
        )


class RowParser:
    """Turns lines into rows one at a time, past a title, a header and comments."""

    def __init__(self, path: files.PathLike, binary: bool = False) -> None:
        self.path, self.binary = path, binary
        self.rows = 0
        self._headings: list[tuple[list[str], str]] = []

    def where(self, number: int) -> str:
        """Names the next row, which is on line `number`."""
        return f"{self.path}, row {self.rows + 1} (line {number})"

    def cells(self, number: int, line: str) -> list[str]:
        """The line's cells, or none if it is no row."""
        check_line(line, self.path, number)
        if not self.binary and _NUMBER.fullmatch(line):
            return [line]
        try:
            cells = _cells(line, self.binary)
        except csv.Error as error:
            raise InputError(f"{self.where(number)}: {summary(error)}") from None
        if not any(cells):
            return []
        if not self.rows and len(self._headings) < _MAX_HEADINGS and _is_heading(cells):
            self._headings.append((cells, self.where(number)))
            return []
        return cells

    def row(self, number: int, line: str, cells: list[str], width: int) -> list[float]:
        """The values of `cells`, of which there must be `width`."""
        values = _numbers(cells, self.where(number))
        if len(cells) != width:
            hint = ""
            if len(cells) > width and "," in line and "." not in line:
                hint = "; with decimal commas, separate values by semicolons"
            raise InputError(f"{self.where(number)}: {len(cells)} values, not {width}{hint}")
        while self._headings:
            heading, where = self._headings.pop(0)
            if _is_damaged_row(heading, width):
                _numbers(heading, where)
        self.rows += 1
        return values


def read_bits(
    lines: Iterable[tuple[int, str]], path: files.PathLike
) -> Float[np.ndarray, "rows columns"]:
    """A matrix whose rows may be unbroken digits, and which may stand under its sizes."""
    parser, values, width = RowParser(path, binary=True), array.array("d"), 0
    sizes: list[int] = []
    for number, line in lines:
        if not (cells := parser.cells(number, line)):
            continue
        if not width and len(sizes) + len(cells) <= 3 and (found := _sizes(cells)):
            sizes += found
            continue
        width = width or len(cells)
        check_either_way(str(path), parser.rows + 1, width)
        values.extend(parser.row(number, line, cells, width))
    if not (rows := parser.rows):
        raise InputError(f"{path} holds no rows of numbers")
    # Sizes are the shape, or n and k: of a whole matrix, or of its parity part.
    meant = ({rows, width}, {width, abs(width - rows)}, {rows + width, width}, {rows + width, rows})
    if sizes and not any(set(sizes) <= pair or pair <= set(sizes) for pair in meant):
        raise InputError(
            f"{path} starts with the sizes {' '.join(map(str, sizes))}, but has {rows} rows of "
            f"{width}: it is cut short, or no matrix of 0 and 1"
        )
    return np.frombuffer(values).reshape(rows, width)


def _sizes(cells: list[str]) -> list[int]:
    whole = [int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,9}", cell)]
    return whole if len(whole) == len(cells) and max(whole) > 1 else []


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


def _numbers(cells: list[str], where: str) -> list[float]:
    for column, cell in enumerate(cells, 1):
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"{where}, column {column}: {cell[:20]!r} is not a number")
    return list(map(float, cells))
