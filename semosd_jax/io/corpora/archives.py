"""Corpora in binary files: parquet and zip."""

import io
import zipfile
import zlib

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.io.corpora import fields

_OFFICIAL_SPLITS = {"train": "train", "validation": "dev", "test": "test"}


def parquet(data: bytes, name: str, column: fields.Column) -> list[str]:
    """The text column."""
    import pyarrow
    import pyarrow.parquet

    texts: list[str] = []
    size = 0
    try:
        table = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        names = table.schema_arrow.names
        if (index := fields.find(names, column)) is None:
            raise fields.missing(name, "column", column, names)
        for batch in table.iter_batches(1024, columns=[names[index]]):
            size += batch.nbytes
            if size > files.MAX_FILE_BYTES:
                raise files.too_large(name, files.MAX_FILE_BYTES)
            texts += batch[0].cast(pyarrow.string()).drop_null().to_pylist()
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name} is not a whole parquet file: {summary(error)}") from None
    return texts


def zip_member(data: bytes, name: str, split: str) -> tuple[str, bytes]:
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
