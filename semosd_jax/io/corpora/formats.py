"""Tells a corpus's format, and hands it to that format's reader."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path

from semosd_jax.errors import check_integer
from semosd_jax.io import files
from semosd_jax.io.corpora import archives, columns, fields, markup, records


def read_texts(
    path: files.PathLike, split: str, encoding: str | None, column: fields.Column
) -> Iterable[str]:
    """The file's sentences in order, untrimmed. See `load_corpus` for the arguments."""
    if isinstance(column, str) and re.fullmatch(r"-?[0-9]{1,9}", column):
        column = int(column)
    if column is not None and not isinstance(column, str):
        check_integer("--column", column, 1)
    column = column or None
    data, name = files.read_bytes(path), str(path)
    if data.startswith(b"PAR1"):
        return archives.parquet(data, name, column)
    if data.startswith(b"PK\x03\x04"):
        name, data = archives.zip_member(data, name, split)
    encoding = encoding or markup.declared_encoding(data)

    def lines() -> Iterable[tuple[int, str]]:
        return files.decode_lines(data, name, encoding)

    head = list(itertools.islice(lines(), fields.SAMPLE))
    if column == "line" or not head:
        return (line for _, line in lines())
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    texts = [line for _, line in head]
    if suffix in (".json", ".jsonl", ".ndjson") or _looks_like_json(texts):
        return records.read_records(lines(), name, len(data), column)
    if suffix in markup.SUFFIXES or markup.looks_marked_up(texts):
        files.check_limit(name, len(data), markup.MAX_BYTES)
        sentences, taken = markup.read_markup(lines(), name, suffix, column)
        if sentences and column is None:
            files.note(
                f"{name} was read as markup: the text of {taken} was taken, without tags; "
                "--column names a tag, and --column=line sends whole lines"
            )
        if sentences:
            return sentences
        if suffix in markup.SUFFIXES:
            raise fields.missing(name, "tag", column)
    if layout := columns.find_layout(head, name, suffix, column):
        return columns.read_column(itertools.islice(lines(), layout.skip, None), name, layout)
    return (line for _, line in lines())


def _looks_like_json(head: list[str]) -> bool:
    """A line of a log may start with a bracket, but not with a bracket and a quotation mark."""
    first, start = head[0].strip(), "".join(line.strip()[:100] for line in head[:4])
    if first.startswith('{"'):
        return True
    alone = first in ("[", "{", "[{") or (len(head) == 1 and first.endswith(("]", "}")))
    return bool(re.match(r'[\[{][\[{\s]*"', start)) and (alone or first.startswith("[{"))
