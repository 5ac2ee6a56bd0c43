"""Blocks of soft values from text, as it arrives."""

import codecs
import re
from collections.abc import Iterable, Iterator

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files, tables
from semosd_jax.io.soft_values import llr_files, symbols

_MARK = re.compile(rf'[\s"]*[#%]\s*{llr_files.MARK}\W*')


def read_blocks(pieces: Iterable[bytes], name: str, n: int) -> symbols.Runs:
    """The values of a text whose lines each hold a block or one value, or that is one line.

    A comment that names the mark starts a message. Without such comments blank lines do, once
    there are two of them, none is inside a block, and two blocks have had none between them.
    """
    table = _Table(name, n)
    count = last_blank = blanks = 0  # `last_blank` is the count of values at the last blank line.
    adjacent = inside = commented = False
    for lines, ended in _lines(pieces, name):
        values: list[float] = []
        at_comments, at_blanks = [], [0] if count == last_blank else []
        for number, line in lines:
            if _MARK.fullmatch(line):
                at_comments.append(len(values))
                commented = True
            elif line.strip():
                values += (row := table.values(number, line, ended))
                count += len(row)
                adjacent = adjacent or count - last_blank > n
            elif count > last_blank:
                at_blanks.append(len(values))
                blanks, last_blank, inside = blanks + 1, count, inside or count % n > 0
        by_blanks = blanks > 1 and adjacent and not inside and not commented
        yield from symbols.split_at(np.array(values), at_blanks if by_blanks else at_comments)
    yield np.array(table.only_row), False


class _Table:
    """Holds every row to the width of the first. A row of several blocks must be the only one."""

    def __init__(self, name: str, n: int) -> None:
        self.parser, self.n = tables.RowParser(name), n
        self.width, self.first_place = 0, ""
        self.only_row: list[float] = []

    def values(self, number: int, line: str, ended: bool) -> list[float]:
        """A line's values. Those of a row of several blocks wait in `only_row`."""
        if not (cells := self.parser.cells(number, line)):
            return []
        if self.only_row:
            raise InputError(f"{self.first_place}: {len(self.only_row)} values, not {self.n}")
        if not ended and len(cells) < self.width:
            files.note(f"{self.parser.where(number)} is cut short, so that part block is left out")
            return []
        if not self.width:
            self.width, self.first_place = self.n if cells[1:] else 1, self.parser.where(number)
            fractions = len(cells) == 2 * self.n and all(cell.isdigit() for cell in cells[1::2])
            decimal_commas = fractions and "," in line and "." not in line
            if len(cells) >= 2 * self.n and not decimal_commas:
                self.only_row = self.parser.row(number, line, cells, len(cells))
                return []
        return self.parser.row(number, line, cells, self.width)


def _lines(pieces: Iterable[bytes], name: str) -> Iterator[tuple[files.Lines, bool]]:
    """The numbered lines that each piece completes, and whether they have their line ends."""
    decoder, rest, count = None, "", 0
    for piece in pieces:
        if decoder is None:
            encoding = files.marked_encoding(piece) or "utf-8"
            decoder = codecs.getincrementaldecoder(encoding)("replace")
        text = rest + decoder.decode(piece).replace("\ufeff", "").replace("\x1a", "")
        files.check_is_text(text, name, encoding)
        # One or two last \r wait, since the next piece may start with \n.
        *lines, rest = re.split(r"\r{0,2}\n|\r(?!\r?\Z)", text)
        tables.check_line(rest, name, count + len(lines) + 1)
        yield enumerate(lines, count + 1), True
        count += len(lines)
    if rest.strip():
        yield [(count + 1, rest.rstrip("\r"))], rest.endswith("\r")
