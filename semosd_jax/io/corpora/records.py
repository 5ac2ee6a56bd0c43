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

Lines = Iterable[tuple[int, str]]


def read_records(lines: Lines, name: str, size: int, column: fields.Column) -> Iterable[str]:
    """The text field of every record in one line or more. `size` is the file's, in bytes."""
    lines = iter(lines)
    head = list(itertools.islice(lines, 2))
    lines = itertools.chain(head, lines)
    by_line = len(head[0][1]) < 2**20 and _is_json(head[0][1])
    if by_line and _text_of(json.loads(head[0][1]), column) is not None:
        return _flat(lines, name, column)
    files.check_limit(name, size, MAX_DOCUMENT_BYTES)
    with files.refusing(f"{name} is not JSON", ValueError, RecursionError):
        if by_line and len(head) > 1:
            return _search([_parse(line, name, number) for number, line in lines], name, column)
        numbers, texts = zip(*lines, strict=True)
        try:
            return _search(json.loads("\n".join(texts), strict=False), name, column)
        except json.JSONDecodeError as error:
            where = f"{name}, line {numbers[error.lineno - 1]}"
            raise InputError(
                f"{where}: not JSON ({error.msg}); --column=line sends whole lines"
            ) from None


def _is_json(text: str) -> bool:
    """Whether `text` is one whole value."""
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _parse(line: str, name: str, number: int) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        raise InputError(
            f"{name}, line {number}: not JSON; give one whole object a line, or --column=line"
        ) from None


def _text_of(record: Any, column: fields.Column) -> str | None:
    if not isinstance(record, dict):
        return None
    by_number = isinstance(column, int)
    names = [key for key, value in record.items() if by_number or isinstance(value, str)]
    index = fields.find(names, column, fields.FIRST_NAMES)
    text = None if index is None else record[names[index]]
    return text if isinstance(text, str) else None


def _flat(lines: Lines, name: str, column: fields.Column) -> Iterator[str]:
    for number, line in lines:
        if (text := _text_of(_parse(line, name, number), column)) is None:
            raise fields.missing(f"{name}, line {number}", "text field", column)
        yield text


def _strings(document: Any, by_number: bool) -> dict[str, list[str]]:
    """The strings in order, under the name of their field, or under its number in its record."""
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


def _search(document: Any, name: str, column: fields.Column) -> list[str]:
    found = _strings(document, by_number=isinstance(column, int))
    if column is None and list(found) == [""]:  # An array of strings.
        return found[""]
    return found[fields.choose(found, name, "text field", column)]
