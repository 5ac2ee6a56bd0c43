"""Rows of numbers from delimited text.

A table may have a title and a header, and be separated by commas, semicolons, tabs or spaces. A
comma is a decimal mark only where something else separates the values.
"""

import csv
import re

from semosd_jax.errors import InputError
from semosd_jax.io import files

_MAX_CHARACTERS = 2**20  # In a line.
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.I | re.ASCII)
_LIKE_A_VALUE = re.compile(r"[+-]?(\.?\d|inf$|nan$)|#|(n/?a|null|none)$", re.I)
_COMMENT = re.compile(r"(^|\s)(%|#(?!N/A|[A-Z/0]+[!?])).*")  # Not a spreadsheet's #N/A or #NUM!
_SPELLINGS = str.maketrans({"\u2212": "-", "\u221e": "inf", "\u00a0": " "})
_MAX_HEADINGS = 100


def check_line(line: str, path: files.PathLike, number: int) -> None:
    """Refuses a line of numbers that is longer than the limit."""
    if len(line) > _MAX_CHARACTERS:
        raise InputError(f"{path}, line {number}: over the limit of {_MAX_CHARACTERS:,} characters")


class RowParser:
    """Turns lines into rows of numbers one at a time, past a title, a header and comments.

    In a `binary` table, a row may be unbroken digits such as `0110`.
    """

    def __init__(self, path: files.PathLike, binary: bool = False) -> None:
        self.path, self.binary = path, binary
        self.rows = 0
        self._headings: list[tuple[list[str], str]] = []  # The cells of each, and where it is.

    def where(self, number: int) -> str:
        """For a message, the place of the next row, which is on line `number`."""
        return f"{self.path}, row {self.rows + 1} (line {number})"

    def cells(self, number: int, line: str) -> list[str]:
        """A line's cells, or none if it is blank, a comment or a heading."""
        check_line(line, self.path, number)
        if not self.binary and _NUMBER.fullmatch(line):  # For speed, at one value a line.
            return [line]
        with files.refusing(self.where(number), csv.Error):
            cells = _split(line, self.binary)
        if not any(cells):
            return []
        if not self.rows and len(self._headings) < _MAX_HEADINGS and _is_heading(cells):
            self._headings.append((cells, self.where(number)))
            return []
        return cells

    def row(self, number: int, line: str, cells: list[str], width: int) -> list[float]:
        """The values of a line's `cells`, of which there must be `width`."""
        values = _numbers(cells, self.where(number))
        if len(cells) != width:
            commas = len(cells) > width and "," in line and "." not in line
            hint = "; with decimal commas, separate values by semicolons" if commas else ""
            raise InputError(f"{self.where(number)}: {len(cells)} values, not {width}{hint}")
        for heading, where in self._headings:
            if _is_damaged_row(heading, width):
                _numbers(heading, where)  # Raises, and names the bad cell.
        self.rows, self._headings = self.rows + 1, []
        return values


def _split(line: str, binary: bool) -> list[str]:
    """A line's cells. A comma is a decimal mark only where something else separates them."""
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
    """Whether a line holds mostly words, or the column numbers that pandas writes."""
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
