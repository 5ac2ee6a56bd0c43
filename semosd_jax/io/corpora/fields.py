"""Which of a record's fields holds the sentence: the one asked for, or one with a known name."""

from collections.abc import Mapping, Sequence

from semosd_jax.errors import InputError

# A name, a number from 1, or None for a known name.
Column = str | int | None

# In order of preference. A record with one of the first four is evidently a sentence's.
FIRST_NAMES = ("sentence2", "hypothesis", "sentence", "text")
NAMES = (
    *FIRST_NAMES, "caption", "captions", "sentences", "message", "utterance", "transcript",
    "transcription", "comment", "content", "body", "review", "tweet", "sms",
)  # fmt: skip


class NoTextError(InputError):
    """Neither a corpus file nor `--column` says which field holds the text."""


def find(names: Sequence[str], column: Column, known: Sequence[str] = NAMES) -> int | None:
    """The index of the field asked for, or else of the one with the first `known` name."""
    if isinstance(column, int):
        return column - 1 if column <= len(names) else None
    if column in names:
        return names.index(column)
    folded = [name.strip(' \t"').lower() for name in names]
    wanted = [column.lower()] if column else known
    return next((folded.index(name) for name in wanted if name in folded), None)


def choose(texts: Mapping[str, Sequence[str]], name: str, noun: str, column: Column) -> str:
    """The field asked for, or else one with a known name, among a document's texts by field.

    A field that is ten times rarer than another describes the document, as a title does.
    """
    most = 0 if column else max(map(len, texts.values()), default=0)
    names = [key for key, own in texts.items() if 10 * len(own) >= most]
    if (index := find(names, None if column is None else str(column))) is None:
        raise missing(name, noun, column, [key for key in texts if key])
    return names[index]


def missing(name: str, noun: str, column: Column, names: Sequence[str] = ()) -> InputError:
    """The error for a file without the wanted field. `noun` is its format's word for a field."""
    has = f" (it has {', '.join(repr(each[:20]) for each in names[:8])})" if names else ""
    if column is not None:
        return InputError(f"{name} has no {noun} {column!r}{has}")
    return NoTextError(
        f"{name} has no {noun} with a known name, such as text or sentence{has}: choose one with "
        "--column, or send whole lines with --column=line"
    )
