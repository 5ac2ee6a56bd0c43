"""The column of a table that `--column` or the table's header names.

Cells are separated by tabs, semicolons, bars or commas, and may be quoted as in CSV. The header may
stand under up to nine lines of title. One without a known name is read as data, unless `--column`
gives one of its names. Without a header, the last column may hold the separator.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.corpora import fields

SUFFIXES = (".csv", ".tsv")

Lines = Sequence[tuple[int, str]]

_SEPARATORS = "\t;|,"  # The comma is last, since sentences hold it too.
_MAX_TITLES = 10  # Lines in which a header is looked for.
_SAMPLE = 200  # Lines that show the separator and the width of a table without a header.


def read_parquet(data: bytes, name: str, column: fields.Column) -> Iterator[str]:
    """The text in each row of a parquet file."""
    import pyarrow.parquet

    faults = pyarrow.ArrowException, OSError, UnicodeError
    with files.refusing(f"{name} is not a whole parquet file", *faults):
        table, size = pyarrow.parquet.ParquetFile(io.BytesIO(data)), 0
        names = table.schema_arrow.names
        if (index := fields.find(names, column)) is None:
            raise fields.missing(name, "column", column, names)
        for batch in table.iter_batches(1024, columns=[names[index]]):
            size += batch.nbytes
            files.check_limit(name, size, files.MAX_FILE_BYTES)
            yield from batch[0].cast(pyarrow.string()).drop_null().to_pylist()


def read_column(lines: Lines, name: str, suffix: str, column: fields.Column) -> Iterator[str]:
    """The text in each row of a delimited table. A line break in a quoted cell becomes a space."""
    if (found := _header(lines, column)) is None:
        yield from _without_header(lines, name, suffix, column)
        return
    row, separator = found
    header = lines[row][1].split(separator)
    if (index := fields.find(header, column)) is None:
        raise fields.missing(name, "column", column, header)
    quoted = suffix == ".csv" or _is_quoted(lines[row:], separator)
    for number, cells in _rows(lines[row + 1 :], name, separator, quoted):
        if len(cells) <= index or any(cell.strip() for cell in cells[len(header) :]):
            raise InputError(
                f"{name}, line {number}: {len(cells)} cells, not {len(header)} as in its header; "
                "mend the row, or send whole lines with --column=line"
            )
        yield cells[index]


def _header(lines: Lines, column: fields.Column) -> tuple[int, str] | None:
    """The index and the separator of the line with the column's name, or with a known name."""
    named = column if isinstance(column, str) else None
    for row, (_, line) in enumerate(lines[:_MAX_TITLES]):
        for separator in sorted(_SEPARATORS, key=lambda mark: mark not in line):
            header = line.split(separator)
            # Above a single column, a title would look like a sentence.
            if fields.find(header, named) is None or (len(header) == 1 and row):
                continue
            # A name that was not asked for may be a cell of data.
            if named or len(header) == 1 or _heads_a_table(lines, row, separator):
                return row, separator
    return None


def _heads_a_table(lines: Lines, row: int, separator: str) -> bool:
    """Whether a row has no numbers, only narrower titles above it, and a table below it."""
    header = lines[row][1].split(separator)
    above = (_unquoted(line).split(separator) for _, line in lines[:row])
    return (
        not any(re.fullmatch(r"\W*\d[\W\d]*", cell) for cell in header)
        and all(sum(bool(cell.strip()) for cell in cells) < len(header) for cells in above)
        and separator in _separators(lines[row : row + _SAMPLE])
    )


def _without_header(lines: Lines, name: str, suffix: str, column: fields.Column) -> Iterator[str]:
    """The text in a numbered column, or in the only one. The last one may hold the separator."""
    separator = _separators(lines[:_SAMPLE])[:1]
    filled = (_unquoted(line).rstrip(f"{separator} ") for _, line in lines)
    has_several = separator and any(separator in line for line in filled)
    if isinstance(column, str) or (has_several and column is None):
        names = next(csv.reader([lines[0][1][:1000]], delimiter=separator)) if separator else []
        error = fields.missing(name, "column", column, names)
        if suffix not in SUFFIXES:
            error = InputError(f"{error}; JSON or markup needs its suffix, such as .jsonl or .xml")
        raise error
    number, separator, is_single = column or 1, separator or "\t", not separator
    quoted = (is_single and suffix == ".csv") or _is_quoted(lines, separator)
    rows = _rows(lines, name, separator, quoted)
    head = list(itertools.islice(rows, _SAMPLE))
    if not (widths := Counter(len(cells) for _, cells in head if len(cells) >= number)):
        raise fields.missing(name, "column", column)
    # Separators in the text widen a row, so the narrowest common width is the true one.
    is_last = is_single or 5 * widths[number] >= max(widths.values())
    short = []
    for line, cells in itertools.chain(head, rows):
        if len(cells) < number:
            short.append(line)
        elif is_last and len(cells) > number:
            yield separator.join(cells[number - 1 :]).rstrip(separator)
        else:
            yield cells[number - 1]
    if short:
        files.note(
            f"{name}: {len(short):,} rows without a column {number} were left out, the first "
            f"on line {short[0]}"
        )


def _separators(lines: Lines) -> str:
    """The separators that most rows hold outside quotation marks. A single column has none."""
    rows = _unquoted("\n".join(line for _, line in lines)).split("\n")
    return "".join(mark for mark in _SEPARATORS if 2 * sum(mark in r for r in rows) > len(rows))


def _unquoted(text: str) -> str:
    """The text with a letter in place of each quoted stretch."""
    return re.sub(r'"[^"]*"', "x", text)


def _is_quoted(lines: Lines, separator: str) -> bool:
    """Whether quotation marks are CSV's, and not part of the text as in SNLI's files.

    Between tabs or bars they are if each belongs to a quoted cell, and the table starts with such
    a cell or has one that needs its marks.
    """
    if separator in ",;":
        return True
    text, inner = "\n".join(line.strip(" ") for _, line in lines), f"[^{separator}\n]"
    needed = text.startswith('"')
    for match in re.finditer(f'"(?<!{inner}")((?:[^"]++|"")*+)"(?!{inner})|"', text):
        if match[1] is None:
            return False
        needed = needed or any(mark in match[1] for mark in f'"\n{separator}')
    return needed


def _rows(lines: Lines, name: str, separator: str, quoted: bool) -> Iterator[tuple[int, list[str]]]:
    """For each row that is not empty, the number of its first line and its cells."""
    texts = (line.rstrip(" ") + "\n" for _, line in lines)
    reader, taken = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True), 0
    while taken < len(lines):
        number, line = lines[taken]
        try:
            cells = next(reader) if quoted else []
        except csv.Error as error:
            raise InputError(
                f"{name}, line {number}: bad quoting ({error}); --column=line sends whole lines"
            ) from None
        taken = reader.line_num if quoted else taken + 1
        if quoted and '"' in line:
            cells = [" ".join(map(str.strip, cell.split("\n"))) for cell in cells]
        else:
            cells = line.split(separator)  # With its spaces, in case cells are joined again.
        if "".join(cells).strip():
            yield number, cells
