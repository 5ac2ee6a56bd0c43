"""Hands a corpus to the reader that its own header, its suffix or `--column` names."""

import itertools
import re
from collections.abc import Iterable, Iterator

from semosd_jax.errors import InputError, check_integer
from semosd_jax.io import files
from semosd_jax.io.corpora import columns, fields, markup, records

_LINE_SUFFIXES = (".txt", ".text", ".log")
_NOT_A_CORPUS = r"^__MACOSX/|(/|Icon\r|\.DS_Store)\Z"  # A zip's folders, and what macOS adds to it.


def read_texts(
    path: files.PathLike, split: str, encoding: str | None, column: fields.Column
) -> Iterable[str]:
    """A corpus file's sentences in order, untrimmed. See `load_corpus` for the arguments."""
    if isinstance(column, str) and re.fullmatch(r"-?[0-9]{1,9}", column):
        column = int(column)
    if column is not None and not isinstance(column, str):
        check_integer("--column", column, 1)
    column = column or None
    data, name, suffix = files.read_bytes(path), str(path), files.suffix(path)
    if data.startswith(b"PAR1\x15") or suffix == ".parquet":  # Text may start with the letters.
        return columns.read_parquet(data, name, column)
    if data.startswith(b"PK\x03\x04"):
        name, suffix, data = _zip_member(data, name, split)
    rest = files.decode_lines(data, name, encoding or markup.declared_encoding(data))
    if (first := next(rest, None)) is None:
        return []
    lines = itertools.chain([first], rest)
    if column == "line":
        return (line for _, line in lines)
    if suffix in records.SUFFIXES:
        return records.read_records(lines, name, len(data), column)
    is_unknown = suffix not in (*_LINE_SUFFIXES, *columns.SUFFIXES)
    if suffix in markup.SUFFIXES or (is_unknown and markup.DECLARATION.match(first[1])):
        files.check_limit(name, len(data), markup.MAX_BYTES)
        return markup.read_markup(lines, name, suffix, column)
    if column is None and suffix not in columns.SUFFIXES:
        return _whole_lines(lines, name, suffix)
    return columns.read_column(list(lines), name, suffix, column)


def _zip_member(data: bytes, name: str, split: str) -> tuple[str, str, bytes]:
    """The name, suffix and content of the split's file in a zip, or of its only file."""
    endings = [f"_{split.replace('validation', 'dev')}{suffix}" for suffix in (".txt", ".jsonl")]
    with files.open_zip(data, name) as archive:
        members = [m for m in archive.namelist() if not re.search(_NOT_A_CORPUS, m)]
        found = [m for ending in endings for m in members if m.endswith(ending)]
        if not found and len(members) != 1:
            raise InputError(f"{name} has no member named *{endings[0]} or *{endings[1]}")
        member = (found or members)[0]
        name, size = f"{name}:{member}", archive.getinfo(member).file_size
        files.check_limit(name, size, files.MAX_FILE_BYTES)
        # The `.txt` files of SNLI and MultiNLI are tab-separated tables.
        suffix = ".tsv" if re.search(r"nli_1\.0_\w+\.txt$", member) else files.suffix(member)
        return name, suffix, archive.open(member).read(size)


def _whole_lines(lines: files.Lines, name: str, suffix: str) -> Iterator[str]:
    """Yields each line, and then warns if a table or another format may have been meant."""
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
