"""The text column of a delimited file, with a header or without."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.corpora import fields

Lines = Iterable[tuple[int, str]]
Head = Sequence[tuple[int, str]]

_DELIMITERS = "\t;,|"
_MAX_TITLES = 10
_MEDIA = r"\S{1,200}\.(jpe?g|png|gif|bmp|webp|wav|flac|mp[34]|avi)(#\w+)?"
# Not a date or a time, with which a line of a log starts.
_ID = re.compile(rf'"?({_MEDIA}|(?!\d{{4}}[-/.]\d\d[-/.]\d)(?=\S*\d)[\w#/-]{{1,64}})"?', re.I)
_SPACED_ID = re.compile(rf"{_MEDIA}|(?=\S*\d{{3}})(?!\d{{4}}-\d\d-\d)[^\W_]+([-_][^\W_]+)+", re.I)


class Layout(NamedTuple):
    """Where the text is.

    Attributes:
      delimiter: Between cells.
      quoted: Quotation marks are CSV's, and not part of the text.
      width: Cells in a row.
      column: The text's, from 0.
      skip: Lines of title and header.
      named: A header gave the column, so every row must fit it.
    """

    delimiter: str
    quoted: bool
    width: int
    column: int
    skip: int
    named: bool


def find_layout(head: Head, name: str, suffix: str, column: fields.Column) -> Layout | None:
    """The layout that the first lines show, or None for a file of plain lines."""
    tabular = suffix in (".csv", ".tsv")
    if layout := _by_header(head, suffix, column):
        return layout
    if isinstance(column, str):
        raise fields.missing(name, "column", column)
    layout = _by_content(head, tabular, column)
    if layout and column is None and layout.width > 1:
        files.note(
            f"{name}: column {layout.column + 1} of {layout.width} was taken as the text"
            + (f", from line {head[layout.skip][0]}" if layout.skip else "")
            + "; --column names another, and --column=line sends whole lines"
        )
    tabbed = len(head) > 1 and all(line.strip().count("\t") > 1 for _, line in head[:10])
    if not layout and (tabbed or (column or 1) > 1):
        raise fields.missing(name, "column", column)
    if not layout and tabular and not column and fields.prose_share([t for _, t in head]) < 0.5:
        raise fields.missing(name, "column", column)
    return layout


def read_column(lines: Lines, name: str, layout: Layout) -> Iterator[str]:
    """The text of each row of `lines`, which start after the header."""
    delimiter, quoted, width, column, _, named = layout
    short = []
    for number, cells in _rows(lines, name, delimiter, quoted):
        if not named and column == width - 1 < len(cells):
            yield delimiter.join(cells[column:]).rstrip(delimiter)
        elif len(cells) <= column and not named:
            short.append(number)
        elif len(cells) <= column or any(cell.strip() for cell in cells[width:]):
            raise InputError(f"{name}, line {number}: {len(cells)} cells, not {width}")
        else:
            yield cells[column]
    if short:
        files.note(
            f"{name}: {len(short):,} rows without a column {column + 1} were left out, the first "
            f"on line {short[0]}"
        )


def _rows(lines: Lines, name: str, delimiter: str, quoted: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its first line's number. A cell's line break is a space."""
    if not quoted:
        rows = ((number, line.split(delimiter)) for number, line in lines)
        yield from ((number, cells) for number, cells in rows if "".join(cells).strip())
        return
    taken: list[tuple[int, str]] = []

    def texts() -> Iterator[str]:
        for number, line in lines:
            taken.append((number, line))
            yield line.rstrip(" ") + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=True):
            number, line = taken[0]
            taken.clear()
            if '"' in line:
                cells = [" ".join(map(str.strip, cell.split("\n"))) for cell in cells]
            else:
                cells = line.split(delimiter)  # With its spaces, in case cells are joined again.
            if "".join(cells).strip():
                yield number, cells
    except csv.Error as error:
        raise InputError(f"{name}, line {taken[0][0]}: bad quoting ({error})") from None


def _sample(head: Head, delimiter: str, quoted: bool) -> list[tuple[int, list[str]]]:
    """The rows before any bad quoting, which the end of `head` may be the cause of."""
    rows: list[tuple[int, list[str]]] = []
    try:
        rows.extend(_rows(head, "", delimiter, quoted))
    except InputError:
        return rows if rows and rows[-1][0] >= head[-min(len(head), 20)][0] > head[0][0] else []
    return rows


def _is_quoted(head: Head, delimiter: str, usual: bool) -> bool:
    """SNLI's tab-separated files have quotation marks that are part of the text."""
    rows = _sample(head, delimiter, True)
    if not rows or usual:
        return bool(rows)
    widths = [{len(cells) for _, cells in each} for each in (rows, _sample(head, delimiter, False))]
    doubled = any(re.search(r'"""|\w""|""\w', line) for _, line in head)
    return doubled or len(widths[0]) < len(widths[1]) or all(t.startswith('"') for _, t in head)


def _by_header(head: Head, suffix: str, column: fields.Column) -> Layout | None:
    tabular = suffix in (".csv", ".tsv")
    for weak in (False, True):
        for row, (_, line) in enumerate(head[:_MAX_TITLES]):  # A title may stand above the header.
            for delimiter in sorted(_DELIMITERS, key=lambda mark: mark not in line):
                header = line.split(delimiter)
                index = fields.find(header, column if isinstance(column, str) else None, weak)
                is_prose = not tabular and delimiter != "\t" and " " in line.strip()
                if index is None or (is_prose and not column) or (len(header) == 1 and row):
                    continue
                if weak and not _heads(header, head[row + 1 :], delimiter, tabular):
                    continue
                if isinstance(column, int) and (index := fields.find(header, column)) is None:
                    return None
                quoted = suffix == ".csv" or delimiter in ",;" or line.startswith('"')
                if not quoted:
                    quoted = _is_quoted(head[row:], delimiter, delimiter == "|")
                return Layout(delimiter, quoted, len(header), index, row + 1, True)
    return None


def _heads(header: list[str], below: Head, delimiter: str, tabular: bool) -> bool:
    """Whether a line with a word such as `message` in it is a header, and not traffic."""
    if any(re.match(r"\W*\d", cell) or fields.is_prose(cell) for cell in header):
        return False
    index = fields.find(header, None) or 0
    rows = [cells for _, cells in _sample(below, delimiter, False) if len(cells) >= len(header)]
    fits = len(header) > 1 and 2 * len(rows) > len(below)
    return tabular or (fits and fields.prose_share([cells[index] for cells in rows]) >= 0.3)


def _by_content(head: Head, tabular: bool, column: int | None) -> Layout | None:
    for delimiter in "\t|;,":
        quoted = _is_quoted(head, delimiter, delimiter in ",;")
        rows = _sample(head, delimiter, quoted)
        widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
        if len(rows) - widths.total() > max(len(rows) // 10, len(rows) > 2) or not widths:
            continue
        # The text itself may hold the delimiter, so the narrowest common row is the true one.
        width = min(w for w, count in widths.items() if 5 * count >= max(widths.values()))
        rows = [(number, cells) for number, cells in rows if len(cells) >= width]
        table = {index: [cells[index] for _, cells in rows] for index in range(min(width, 256))}
        if column is not None and column not in range(1, len(table) + 1):
            continue
        index = column - 1 if column else fields.most_prose(table)
        if index is None or not (column or _is_a_table(table, index, delimiter, tabular)):
            continue
        first = rows[_has_header(table, index)][0]
        skip = [number for number, _ in head].index(first)
        return Layout(delimiter, quoted, width, index, skip, False)
    return _one_column(head) if tabular else _after_an_id(head, column)


def _is_a_table(table: dict[int, list[str]], index: int, delimiter: str, tabular: bool) -> bool:
    """Sentences have commas too, and so does machine traffic."""
    others = [cells for other, cells in table.items() if other != index]
    if not tabular and len(table[0]) < 2:
        return False
    if delimiter == "\t":
        return tabular or all(map(str.strip, table[0][1:]))  # Not indented text.
    if tabular:
        return delimiter != "," or any(fields.prose_share(cells) < 0.1 for cells in others)
    ids = [cell.strip() for cell in table[0][1:] if _ID.fullmatch(cell.strip())]
    return index > 0 and len(ids) >= 0.9 * (len(table[0]) - 1) and 10 * len(set(ids)) >= len(ids)


def _has_header(table: dict[int, list[str]], index: int) -> bool:
    """Whether the first row is names: no sentence, and unlike every other row in each column."""

    def shape(cell: str) -> str:
        return "0" if re.match(r"\W*\d", cell) else re.sub(r"\d+", "0", cell)

    first = [cells[0].strip() for cells in table.values()]
    has_sentence = any(fields.is_prose(cell) or cell.endswith((".", "!", "?")) for cell in first)
    if has_sentence or len(table[index]) < 2:
        return False
    others = [cells for key, cells in table.items() if key != index]
    return all(shape(cells[0]) not in map(shape, cells[1:]) for cells in others)


def _one_column(head: Head) -> Layout | None:
    rows = _sample(head, ",", True)
    if rows and all(len(cells) == 1 for _, cells in rows):
        texts = [cells[0] for _, cells in rows]
        return Layout(",", True, 1, 0, 0, False) if fields.prose_share(texts) >= 0.5 else None
    return None


def _after_an_id(head: Head, column: int | None) -> Layout | None:
    """Speech transcripts and some caption sets put only a space after the id."""
    pairs = [line.partition(" ") for _, line in head]
    ids = [first for first, _, _ in pairs if _SPACED_ID.fullmatch(first)]
    if len(ids) < max(2, 0.9 * len(head)) or (column or 2) != 2:
        return None
    distinct = len(set(ids)) == len(ids) or re.fullmatch(_MEDIA, ids[0], re.I)
    is_text = fields.prose_share([rest for _, _, rest in pairs]) >= 0.5
    return Layout(" ", False, 2, 1, 0, False) if distinct and is_text else None
