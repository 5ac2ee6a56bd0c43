"""Blocks of soft values from text, as it arrives."""

import codecs
import re
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from semosd_jax.errors import InputError
from semosd_jax.io import files, tables
from semosd_jax.io.soft_values import llr_files

_LINE_END = re.compile(r"\r{0,2}\n|\r")
_MARK = re.compile(rf'[\s"]*[#%]\s*{llr_files.MARK}\W*')


def read_blocks(
    pieces: Iterable[bytes], name: str, n: int
) -> Iterator[tuple[Float[np.ndarray, " values"], bool]]:
    """Values in order, and whether a message starts with them.

    A line holds a block or one value, or is the only line. A comment that names the mark
    starts a message. So do blank lines once there are two of them, none inside a block, and two
    blocks without one between them.
    """
    layout = _RowShape(name, n)
    count, last_gap, gaps = 0, 0, 0
    adjacent = inside = commented = False
    for lines, ended in _lines(pieces, name):
        # Each group follows a comment, a blank line, or neither.
        groups: list[tuple[list[float], str]] = [([], "blank" * (count == last_gap))]
        for number, line in lines:
            if _MARK.fullmatch(line):
                groups.append(([], "comment"))
                commented = True
            elif not line.strip():
                if count > last_gap:
                    gaps, last_gap, inside = gaps + 1, count, inside or count % n > 0
                    groups.append(([], "blank"))
            elif row := layout.values(number, line, ended):
                groups[-1][0].extend(row)
                count += len(row)
                adjacent = adjacent or count - last_gap > n
        mark = "blank" if gaps > 1 and adjacent and not inside and not commented else "comment"
        runs: list[tuple[list[float], bool]] = [([], False)]
        for values, after in groups:
            runs += [([], True)] * (after == mark)
            runs[-1][0].extend(values)
        yield from ((np.array(values), starts) for values, starts in runs if values or starts)
    if layout.only_row:
        yield np.array(layout.only_row), False


class _RowShape:
    """Holds every row to the width of the first."""

    def __init__(self, name: str, n: int) -> None:
        self.parser, self.n = tables.RowParser(name), n
        self.width = 0
        self.only_row: list[float] = []
        self.first_row = ""

    def values(self, number: int, line: str, ended: bool) -> list[float]:
        """The line's values. Those of a row of several blocks wait in `only_row`."""
        if not (cells := self.parser.cells(number, line)):
            return []
        if self.only_row:
            raise InputError(f"{self.first_row}: {len(self.only_row)} values, not {self.n}")
        if not ended and len(cells) < self.width:
            files.note(f"{self.parser.where(number)} is cut short, so that part block is left out")
            return []
        if not self.width:
            self.first_row = self.parser.where(number)
            fractions = len(cells) == 2 * self.n and all(cell.isdigit() for cell in cells[1::2])
            decimal_commas = fractions and "," in line and "." not in line
            if len(cells) >= 2 * self.n and not decimal_commas:
                self.only_row = self.parser.row(number, line, cells, len(cells))
                return []
            self.width = 1 if len(cells) == 1 else self.n
        return self.parser.row(number, line, cells, self.width)


def _lines(pieces: Iterable[bytes], name: str) -> Iterator[tuple[list[tuple[int, str]], bool]]:
    """The numbered lines that each piece completes, and whether they have their line ends."""
    decoder, rest, count = None, "", 0
    for piece in pieces:
        if decoder is None:
            encoding = files.marked_encoding(piece) or "utf-8"
            decoder = codecs.getincrementaldecoder(encoding)("replace")
        text = rest + decoder.decode(piece).replace("\ufeff", "").replace("\x1a", "")
        if "\0" in text:
            raise InputError(f"{name} holds zero bytes, so it is not text in {encoding}")
        held = min(len(text) - len(text.rstrip("\r")), 2)  # The next piece may start with \n.
        *lines, rest = _LINE_END.split(text[: len(text) - held])
        rest += "\r" * held
        tables.check_line(rest, name, count + len(lines) + 1)
        yield list(enumerate(lines, count + 1)), True
        count += len(lines)
    if rest.strip():
        yield [(count + 1, rest.rstrip("\r"))], rest.endswith("\r")
