"""Sentences from JSON: a record on each line, or one document of any shape."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.io.corpora import fields

MAX_DOCUMENT_BYTES = 128 * 2**20

Lines = Iterable[tuple[int, str]]


def _is_json(text: str) -> bool:
    """Whether `text` is one whole value."""
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def read_records(lines: Lines, name: str, size: int, column: fields.Column) -> Iterable[str]:
    """The text field of every record. `size` is the file's, in bytes."""
    lines = iter(lines)
    head = list(itertools.islice(lines, 2))
    lines = itertools.chain(head, lines)
    by_line = bool(head) and len(head[0][1]) < 2**20 and _is_json(head[0][1])
    if by_line and _text_of(json.loads(head[0][1]), column) is not None:
        return _flat(lines, name, column)
    if size > MAX_DOCUMENT_BYTES:
        raise files.too_large(name, MAX_DOCUMENT_BYTES)
    if by_line and len(head) > 1:
        return _search([_parse(line, name, number) for number, line in lines], name, column)
    numbers, texts = zip(*lines, strict=True) if head else ((1,), ("[]",))
    try:
        return _search(json.loads("\n".join(texts), strict=False), name, column)
    except json.JSONDecodeError as error:
        where = f"{name}, line {numbers[error.lineno - 1]}"
        raise InputError(
            f"{where}: not JSON ({error.msg}); --column=line sends whole lines"
        ) from None
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not JSON: {summary(error)}") from None


def _parse(line: str, name: str, number: int) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        raise InputError(
            f"{name}, line {number}: not JSON; the file needs one whole object a line"
        ) from None


def _text_of(record: Any, column: fields.Column) -> str | None:
    if not isinstance(record, dict):
        return None
    names = [
        key for key, value in record.items() if isinstance(column, int) or isinstance(value, str)
    ]
    index = fields.find(names, column, weak=False)
    text = None if index is None else record[names[index]]
    return text if isinstance(text, str) else None


def _flat(lines: Lines, name: str, column: fields.Column) -> Iterator[str]:
    for number, line in lines:
        if (text := _text_of(_parse(line, name, number), column)) is None:
            raise fields.missing(f"{name}, line {number}", "text field", column)
        yield text


def _strings(document: Any) -> Iterator[tuple[str, int, str]]:
    """Each string in order, with the name of its field and that field's number in its record."""
    stack: list[Iterator[tuple[str, int, Any, bool]]] = [iter([("", 1, document, False)])]
    while stack:
        for key, place, value, in_list in stack[-1]:
            if isinstance(value, str):
                yield key, place, value
            elif value and isinstance(value, dict | list):
                stack.append(_children(key, place, value, in_list))
                break
        else:
            stack.pop()


def _children(
    key: str, place: int, value: dict[str, Any] | list[Any], in_list: bool
) -> Iterator[tuple[str, int, Any, bool]]:
    if isinstance(value, dict):
        # pandas writes a column as an object whose keys are row numbers.
        rows = bool(key) and all(map(str.isdigit, value))
        for number, (name, item) in enumerate(value.items(), 1):
            yield (key, place, item, False) if rows else (name, number, item, False)
    else:
        for number, item in enumerate(value, 1):  # A list in a list is a row.
            yield (f"{key}[{number}]", number, item, True) if in_list else (key, place, item, True)


def _search(document: Any, name: str, column: fields.Column) -> list[str]:
    if isinstance(column, int):
        if texts := [text for _, place, text in _strings(document) if place == column]:
            return texts
        raise fields.missing(name, "text field", column)
    found = defaultdict(list)
    for key, _, text in _strings(document):
        found[key].append(text)
    if column is not None:
        if (index := fields.find(list(found), column)) is None:
            raise fields.missing(name, "text field", column, list(found))
        return list(found.values())[index]
    if not found or list(found) == [""]:
        return found[""]
    most = max(map(len, found.values()))
    names = [key for key, texts in found.items() if 10 * len(texts) >= most]  # Not the file's own.
    index = fields.find(names, None)
    if index is not None and (
        names[index].lower() in fields.NAMES or fields.prose_share(found[names[index]]) >= 0.3
    ):
        return found[names[index]]
    everything = [text for texts in found.values() for text in texts]
    by_id = isinstance(document, dict) and len(document) == len(found) > 2
    if by_id and fields.prose_share(everything) >= 0.8 and 2 * most < len(everything):
        files.note(f"{name}: its keys were taken as ids, and every string as a sentence")
        return everything
    if (best := fields.most_prose(found)) is None:
        raise fields.missing(name, "text field", column, list(found))
    files.note(f"{name}: the field {best[:40]!r} was taken as the text; --column names another")
    return found[best]
