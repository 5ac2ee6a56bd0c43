"""Sentences from JSON: a record on each line, or one document of any shape."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.corpora import fields

MAX_DOCUMENT_BYTES = 128 * 2**20
SUFFIXES = (".json", ".jsonl", ".ndjson")

_DECODER = json.JSONDecoder(strict=False)  # A string may hold a raw tab or line break.


def read_records(lines: files.Lines, name: str, size: int, column: fields.Column) -> Iterable[str]:
    """The text field of every record in a file of `size` bytes, which is not empty."""
    lines = iter(lines)
    head = list(itertools.islice(lines, 2))
    lines = itertools.chain(head, lines)
    try:  # A file of JSON lines has a whole value on its first.
        first = json.loads(head[0][1][: 2**20])
    except (ValueError, RecursionError):
        first = None
    if _text_of(first, column) is not None:
        return _text_of_each(lines, name, column)
    files.check_limit(name, size, MAX_DOCUMENT_BYTES)
    by_line = first is not None and len(head) > 1
    document = [_parse([line], name) for line in lines] if by_line else _parse(lines, name)
    with files.refusing(f"{name} is nested too deeply", RecursionError):
        found = _strings(document, by_number=isinstance(column, int))
    if column is None and list(found) == [""]:  # An array of strings.
        return found[""]
    return found[fields.choose(found, name, "text field", column)]


def _parse(lines: files.Lines, name: str) -> Any:
    """The one JSON value that these lines hold."""
    numbers, texts = zip(*lines, strict=True)
    try:
        return _DECODER.decode("\n".join(texts))
    except (ValueError, RecursionError) as error:
        where = f"{name}, line {numbers[getattr(error, 'lineno', 1) - 1]}"
        cause = getattr(error, "msg", "it is too deep, or a number too long")
        raise InputError(f"{where}: not JSON ({cause}); --column=line sends whole lines") from None


def _text_of(record: Any, column: fields.Column) -> str | None:
    """The string at a record's top level that `column` or one of `FIRST_NAMES` names, if any."""
    if not isinstance(record, dict):
        return None
    by_number = isinstance(column, int)
    names = [key for key, value in record.items() if by_number or isinstance(value, str)]
    index = fields.find(names, column, fields.FIRST_NAMES)
    text = None if index is None else record[names[index]]
    return text if isinstance(text, str) else None


def _text_of_each(lines: files.Lines, name: str, column: fields.Column) -> Iterator[str]:
    for line in lines:
        if (text := _text_of(_parse([line], name), column)) is None:
            raise fields.missing(f"{name}, line {line[0]}", "text field", column)
        yield text


def _strings(document: Any, by_number: bool) -> dict[str, list[str]]:
    """A document's strings in order, by the name of their field or by its number in its record."""
    found = defaultdict(list)

    def visit(value: Any, key: str, place: int, in_list: bool = False) -> None:
        if isinstance(value, str):
            found[str(place) if by_number else key].append(value)
        elif isinstance(value, dict):
            # pandas writes a column as an object whose keys are row numbers.
            rows = bool(key) and all(map(str.isdigit, value))
            for number, (name, item) in enumerate(value.items(), 1):
                visit(item, key if rows else name, place if rows else number)
        elif isinstance(value, list):
            for number, item in enumerate(value, 1):  # A list in a list is a row.
                field = (f"{key}[{number}]", number) if in_list else (key, place)
                visit(item, *field, in_list=True)

    visit(document, "", 1)
    return found
