"""Corpora in binary files: parquet and zip."""

import io
import re

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.corpora import fields

_OFFICIAL_SPLITS = {"train": "train", "validation": "dev", "test": "test"}


def parquet(data: bytes, name: str, column: fields.Column) -> list[str]:
    """The text column."""
    import pyarrow
    import pyarrow.parquet

    texts: list[str] = []
    size = 0
    faults = pyarrow.ArrowException, OSError, UnicodeError
    with files.refusing(f"{name} is not a whole parquet file", *faults):
        table = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        names = table.schema_arrow.names
        if (index := fields.find(names, column)) is None:
            raise fields.missing(name, "column", column, names)
        for batch in table.iter_batches(1024, columns=[names[index]]):
            size += batch.nbytes
            files.check_limit(name, size, files.MAX_FILE_BYTES)
            texts += batch[0].cast(pyarrow.string()).drop_null().to_pylist()
    return texts


def zip_member(data: bytes, name: str, split: str) -> tuple[str, str, bytes]:
    """The name, format and content of the split's file, or of the archive's only file.

    The format is a suffix. The `.txt` files of SNLI and MultiNLI are tab-separated tables.
    """
    endings = [f"_{_OFFICIAL_SPLITS[split]}{suffix}" for suffix in (".txt", ".jsonl")]
    with files.open_zip(data, name) as archive:
        members = [
            member
            for member in archive.namelist()
            if not member.startswith("__MACOSX/")
            and not member.endswith(("/", "Icon\r", ".DS_Store"))
        ]
        found = [m for ending in endings for m in members if m.endswith(ending)]
        if not found and len(members) != 1:
            raise InputError(f"{name} has no member named *{endings[0]} or *{endings[1]}")
        member = (found or members)[0]
        label = f"{name}:{member}"
        suffix = ".tsv" if re.search(r"nli_1\.0_\w+\.txt$", member) else files.suffix(member)
        return label, suffix, files.read_stream(archive.open(member), label, files.MAX_FILE_BYTES)
