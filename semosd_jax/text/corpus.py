"""Sentences from the bundled demo, SNLI or a file."""

import csv
import dataclasses
import hashlib
import io
import itertools
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from semosd_jax import files, hub
from semosd_jax.errors import InputError, summary

MAX_SENTENCE_BYTES = 65_536

_DEMO = Path(__file__).parents[1] / "data" / "demo.txt"
_COLUMNS = ("sentence2", "hypothesis", "sentence", "text")
_OFFICIAL_SPLITS = {"train": "train", "validation": "dev", "test": "test"}


@dataclasses.dataclass(frozen=True)
class Corpus:
    """Distinct trimmed sentences as UTF-8, and how many there were before the length filter."""

    name: str
    sentences: tuple[bytes, ...]
    total: int

    @property
    def digest(self) -> str:
        """Identifies the content, wherever the file is."""
        return hashlib.sha256(b"\n".join(self.sentences)).hexdigest()[:16]

    def __str__(self) -> str:
        return f"{self.name}, {len(self.sentences):,} of {self.total:,} sentences kept"


def load_corpus(
    source: files.PathLike = "demo",
    *,
    split: str = "test",
    sentence_bytes: tuple[int, int] | None = None,
    encoding: str | None = None,
) -> Corpus:
    """Loads `demo`, `snli` or a file.

    Args:
      source: `demo`, `snli`, or a file of lines, JSON lines, a table, parquet or SNLI's zip.
      split: `train`, `validation` or `test`, for sources that hold all three.
      sentence_bytes: Keeps sentences of this length, both ends included.
      encoding: The code page of a file that is neither UTF-8 nor UTF-16.
    """
    name, path = str(source), source
    if source == "demo":
        name, path = "demo (bundled, model-written)", _DEMO
    elif source == "snli":
        name = f"snli ({split} split)"
        path = hub.download(
            "stanfordnlp/snli",
            (f"plain_text/{split}-00000-of-00001.parquet",),
            "dataset",
            "offline, use --corpus=demo or --corpus=FILE (lines, .jsonl, parquet or snli_1.0.zip)",
        )
    elif not Path(source).expanduser().exists():
        raise InputError(f"no corpus {source}: give demo, snli or the path of a file")
    try:
        texts = _read(path, split, None if source == "demo" else encoding)
        sentences = [s for s in dict.fromkeys(text.strip().encode() for text in texts) if s]
    except (UnicodeEncodeError, csv.Error) as error:
        raise InputError(f"cannot read {name}: {summary(error)}") from None
    if not sentences:
        raise InputError(f"corpus {name} holds no text")
    low, high = sentence_bytes or (1, files.MAX_FILE_BYTES)
    kept = tuple(sentence for sentence in sentences if low <= len(sentence) <= high)
    if not kept:
        raise InputError(
            f"corpus {name} has no sentence of {low} to {high} bytes (its lengths run from "
            f"{min(map(len, sentences))} to {max(map(len, sentences))}): try --sentence_bytes=all"
        )
    if (longest := max(map(len, kept))) > MAX_SENTENCE_BYTES:
        raise InputError(
            f"corpus {name} has a line of {longest:,} bytes, over the limit of "
            f"{MAX_SENTENCE_BYTES:,}: put one sentence on each line"
        )
    return Corpus(name, kept, len(sentences))


def _read(path: files.PathLike, split: str, encoding: str | None) -> Iterable[str]:
    data = files.read_bytes(path)
    name = str(path)
    if data.startswith(b"PAR1"):
        return _parquet(data, name)
    if data.startswith(b"PK\x03\x04"):
        name, data = _zip_member(data, name, split)
    lines = files.decode_lines(data, name, encoding)
    head = list(itertools.islice(lines, 10))
    lines = itertools.chain(head, lines)
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    if suffix in (".jsonl", ".json") or (head and head[0][1].lstrip().startswith('{"')):
        return (_json_sentence(line, f"{name}, line {number}") for number, line in lines)
    tabular = suffix in (".csv", ".tsv")
    for row, (_, line) in enumerate(head):  # A title may stand above the header.
        for delimiter in "\t;,|":
            header = [cell.strip(' "').lower() for cell in line.split(delimiter)]
            column = next((header.index(c) for c in _COLUMNS if c in header), None)
            is_prose = not tabular and delimiter != "\t" and " " in line.strip()
            if column is not None and not is_prose and (len(header) > 1 or row == 0):
                rows = itertools.islice(lines, row + 1, None)
                quoted = suffix == ".csv" or delimiter != "\t" or line.startswith('"')
                return _column(rows, name, delimiter, column, len(header), quoted)
    if tabular or (len(head) > 1 and all(line.strip().count("\t") > 1 for _, line in head)):
        raise InputError(f"{name} is a table with no column named {' or '.join(_COLUMNS)}")
    return (line for _, line in lines)


def _column(
    lines: Iterable[tuple[int, str]],
    name: str,
    delimiter: str,
    column: int,
    width: int,
    quoted: bool,
) -> Iterator[str]:
    for number, line in lines:
        if not line.replace(delimiter, "").strip():
            continue
        # SNLI's tab-separated files have quotation marks that are part of the text.
        cells = line.split(delimiter)
        if quoted:
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                cells = next(reader)
            except csv.Error as error:
                raise InputError(f"{name}, line {number}: bad quoting ({error})") from None
        if len(cells) <= column or any(cell.strip() for cell in cells[width:]):
            raise InputError(f"{name}, line {number}: {len(cells)} cells under {width} headings")
        yield cells[column]


def _json_sentence(line: str, where: str) -> str:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        raise InputError(f"{where}: not JSON; the file needs one whole object a line") from None
    for column in _COLUMNS:
        if isinstance(record, dict) and isinstance(record.get(column), str):
            return record[column]
    raise InputError(f"{where}: no text field named {' or '.join(_COLUMNS)}")


def _parquet(data: bytes, name: str) -> list[str]:
    import pyarrow
    import pyarrow.parquet

    texts: list[str] = []
    size = 0
    try:
        table = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        column = next((c for c in _COLUMNS if c in table.schema_arrow.names), None)
        if column is None:
            raise InputError(f"{name} has no column named {' or '.join(_COLUMNS)}")
        for batch in table.iter_batches(1024, columns=[column]):
            size += batch.nbytes
            if size > files.MAX_FILE_BYTES:
                raise files.too_large(name, files.MAX_FILE_BYTES)
            texts += batch[0].cast(pyarrow.string()).drop_null().to_pylist()
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name} is not a whole parquet file: {summary(error)}") from None
    return texts


def _zip_member(data: bytes, name: str, split: str) -> tuple[str, bytes]:
    """The split's file in the official archive, or the only file in any other."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [
                member
                for member in archive.namelist()
                if not member.startswith("__MACOSX/")
                and not member.endswith(("/", "Icon\r", ".DS_Store"))
            ]
            endings = [f"_{_OFFICIAL_SPLITS[split]}{suffix}" for suffix in (".txt", ".jsonl")]
            found = [m for ending in endings for m in members if m.endswith(ending)]
            if not found and len(members) != 1:
                raise InputError(f"{name} has no member named *{endings[0]} or *{endings[1]}")
            member = (found or members)[0]
            label = f"{name}:{member}"
            with archive.open(member) as stream:
                return label, files.read_stream(stream, label, files.MAX_FILE_BYTES)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise InputError(f"{name} is not a whole zip file: {summary(error)}") from None
