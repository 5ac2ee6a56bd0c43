"""Hands a corpus to the reader that its own header, its suffix or `--column` names."""

import itertools
import re
from collections.abc import Iterable, Iterator

from semosd_jax.errors import check_integer
from semosd_jax.io import files
from semosd_jax.io.corpora import archives, columns, fields, markup, records

_LINE_SUFFIXES = (".txt", ".text", ".log")


def read_texts(
    path: files.PathLike, split: str, encoding: str | None, column: fields.Column
) -> Iterable[str]:
    """The file's sentences in order, untrimmed. See `load_corpus` for the arguments."""
    if isinstance(column, str) and re.fullmatch(r"-?[0-9]{1,9}", column):
        column = int(column)
    if column is not None and not isinstance(column, str):
        check_integer("--column", column, 1)
    column = column or None
    data, name, suffix = files.read_bytes(path), str(path), files.suffix(path)
    if data.startswith(b"PAR1\x15") or suffix == ".parquet":  # Text may start with the letters.
        return archives.parquet(data, name, column)
    if data.startswith(b"PK\x03\x04"):
        name, suffix, data = archives.zip_member(data, name, split)
    rest = files.decode_lines(data, name, encoding or markup.declared_encoding(data))
    if (first := next(rest, None)) is None:
        return []
    lines = itertools.chain([first], rest)
    if column == "line":
        return (line for _, line in lines)
    if suffix in records.SUFFIXES:
        return records.read_records(lines, name, len(data), column)
    is_open = suffix not in (*_LINE_SUFFIXES, *columns.SUFFIXES)
    if suffix in markup.SUFFIXES or (is_open and markup.declares(first[1])):
        files.check_limit(name, len(data), markup.MAX_BYTES)
        return markup.read_markup(lines, name, suffix, column)
    if column is None and suffix not in columns.SUFFIXES:
        return _whole_lines(lines, name, suffix)
    return columns.read_column(list(lines), name, suffix, column)


def _whole_lines(lines: Iterable[tuple[int, str]], name: str, suffix: str) -> Iterator[str]:
    """Each line, and then one note if a table or another format may have been meant."""
    all_hold_tabs = True
    for _, line in lines:
        all_hold_tabs = all_hold_tabs and "\t" in line.strip()
        yield line
    if all_hold_tabs:
        files.note(
            f"every line of {name} holds a tab, and is sent whole: --column=2 or --column=NAME "
            "takes one column, and --column=line drops this note"
        )
    elif suffix not in _LINE_SUFFIXES:
        files.note(
            f"every line of {name} is sent whole, since no suffix such as .csv, .jsonl or .xml "
            "names another format; --column=line drops this note"
        )
