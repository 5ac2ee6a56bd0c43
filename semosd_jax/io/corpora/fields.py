"""Which of a record's fields holds the sentence: by request, by name, or by what is in it."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

from semosd_jax.errors import InputError

# A name, a number from 1, or None to find it.
Column = str | int | None
Key = TypeVar("Key")

NAMES = ("sentence2", "hypothesis", "sentence", "text")
# These are taken for a header only where the rest of the file agrees.
WEAK_NAMES = (
    "caption", "captions", "sentences", "message", "utterance", "transcript", "transcription",
    "comment", "content", "body", "review", "tweet", "sms",
)  # fmt: skip
SAMPLE = 200  # Records that a guess looks at.

_WORD = re.compile(r"(?<!\S)\W{0,2}[^\W\d_]+(['\u2019-][^\W\d_]+)?\W{0,3}(?!\S)")


def find(names: Sequence[str], column: Column, weak: bool = True) -> int | None:
    """The index of the field asked for, or else of the one with the likeliest name."""
    if isinstance(column, int):
        return column - 1 if column <= len(names) else None
    if column in names:
        return names.index(column)
    folded = [name.strip(' \t"').lower() for name in names]
    wanted = [column.lower()] if column else NAMES + WEAK_NAMES * weak
    return next((folded.index(name) for name in wanted if name in folded), None)


def missing(name: str, noun: str, column: Column, names: Sequence[str] = ()) -> InputError:
    """The refusal of a file in which the text was not found."""
    has = f" (it has {', '.join(repr(each[:20]) for each in names[:8])})" if names else ""
    if column is not None:
        return InputError(f"{name} has no {noun} {column!r}{has}")
    return InputError(
        f"{name} has no {noun} of sentences, and none named {' or '.join(NAMES)}{has}: name one "
        "with --column, or send whole lines with --column=line"
    )


def is_prose(text: str) -> bool:
    """Whether it is mostly words and has three or more, in a script with spaces or without."""
    start = text[:200]
    words = sum(1 for _ in _WORD.finditer(start))
    if words >= 3 and 2 * words >= len(start.split()):
        return True
    return sum(letter.isalpha() and letter >= "\u0e00" for letter in start) >= 4


def prose_share(texts: Sequence[str]) -> float:
    """Among texts from all over the sequence, leaving out blank ones."""
    sample = [text for text in texts[:: len(texts) // SAMPLE + 1] if text.strip()]
    return sum(map(is_prose, sample)) / max(len(sample), 1)


def most_prose(fields: Mapping[Key, Sequence[str]]) -> Key | None:
    """The first field that is mostly sentences and has nearly as much text as any such."""
    sizes = {
        key: sum(map(len, texts)) for key, texts in fields.items() if prose_share(texts) >= 0.5
    }
    most = max(sizes.values(), default=0)
    return next((key for key, size in sizes.items() if size >= 0.6 * most), None)
