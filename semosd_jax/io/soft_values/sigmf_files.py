"""The samples of a SigMF recording, without the headers and the trailer that its dataset holds.

The `sigmf` library converts the samples. It does not find them, since its reader passes over only
the first capture's header, and its byte boundaries ignore `core:offset`.
"""

import contextlib
import io
import json
import re
import tarfile
from collections.abc import Iterator
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, cast

from semosd_jax.io import files
from semosd_jax.io.soft_values.symbols import Runs

MAX_METADATA_BYTES = 16 * 2**20

_DATA, _META, _ARCHIVE = ".sigmf-data", ".sigmf-meta", ".sigmf"
_PIECE = 2**18  # Samples converted at once.

Metadata = dict[str, Any]


def is_sigmf(name: str, sample_format: str | None) -> bool:
    """Whether a file is part of a SigMF recording. Without metadata, `sample_format` means raw."""
    path = Path(name).expanduser()
    if path.suffix.lower() == _DATA:
        return sample_format is None or path.with_name(_partner(path, _META)).exists()
    return files.suffix(name) in (_META, _ARCHIVE)


def read_sigmf(path: files.PathLike) -> Runs:
    """The samples of one channel, from a recording's archive or either of its two files."""
    from sigmf import sigmffile  # Slow to import, and seldom needed.

    file = files.existing_file(path)
    opened = _from_archive if files.suffix(file) == _ARCHIVE else _from_files
    with (
        files.refusing(f"cannot read {path} as SigMF", Exception),  # Whatever bad metadata causes.
        opened(file) as (metadata, dataset),
    ):
        datatype = metadata["global"]["core:datatype"]
        size = sigmffile.dtype_info(datatype)["sample_size"]
        converter = sigmffile.SigMFFile(global_info={"core:datatype": datatype})
        spans = _sample_spans(metadata, size, dataset.seek(0, io.SEEK_END))
        for piece in _joined(dataset, spans, _PIECE * size):
            if len(piece) % size:
                files.note(f"{path} ends in the middle of a {datatype} sample")
            if whole := piece[: len(piece) // size * size]:
                converter.set_data_file(data_buffer=io.BytesIO(whole), skip_checksum=True)
                yield converter.read_samples(), False


def _partner(file: PurePath, suffix: str) -> str:
    """The name of the recording's other file, whose suffix is in the same case."""
    stem, own = re.split(r"(?=\.sigmf-\w+(?:\.gz)?$)", file.name, flags=re.I)
    return stem + (suffix.upper() if own.isupper() else suffix)


@contextlib.contextmanager
def _from_files(file: Path) -> Iterator[tuple[Metadata, IO[bytes]]]:
    meta = file if files.suffix(file) == _META else file.with_name(_partner(file, _META))
    if not meta.exists():
        raise ValueError(f"{meta.name} is missing: put it beside it, or give --sample_format")
    metadata = _parsed(files.read_bytes(meta, MAX_METADATA_BYTES), meta)
    data = meta.parent / (metadata["global"].get("core:dataset") or _partner(meta, _DATA))
    if not data.is_file():
        raise ValueError(f"its dataset {data.name!r} is missing")
    with data.open("rb") as dataset:
        yield metadata, dataset


@contextlib.contextmanager
def _from_archive(file: Path) -> Iterator[tuple[Metadata, IO[bytes]]]:
    with tarfile.open(file) as archive:
        members = {}
        for member in archive:
            files.check_limit(file, member.offset_data + member.size, files.MAX_FILE_BYTES)
            name = PurePosixPath(member.name)
            if member.isfile() and not name.name.startswith("._"):  # macOS adds one for each file.
                members[name] = cast(IO[bytes], archive.extractfile(member))
        metas = [name for name in members if name.suffix.lower() == _META]
        if len(metas) != 1:
            raise ValueError(f"it holds {len(metas)} recordings, not one: unpack it, and name one")
        (meta,) = metas
        metadata = _parsed(members[meta].read(MAX_METADATA_BYTES + 1), file)
        # An archiver may store the dataset under the recording's name, whatever it was called.
        names = metadata["global"].get("core:dataset") or "", _partner(meta, _DATA)
        if not (found := [meta.parent / name for name in names if meta.parent / name in members]):
            raise ValueError(f"its dataset {names[0] or names[1]!r} is missing")
        yield metadata, members[found[0]]


def _parsed(data: bytes, name: Path) -> Metadata:
    files.check_limit(name, len(data), MAX_METADATA_BYTES)
    with files.refusing(f"the metadata of {name} is not JSON", json.JSONDecodeError):
        lines = files.decode_lines(data, name, errors="replace")
        metadata = json.loads("\n".join(line for _, line in lines))
    fields = metadata.get("global") if isinstance(metadata, dict) else None
    datatype = fields.get("core:datatype") if isinstance(fields, dict) else None
    if not re.fullmatch(r"[cr](f32|f64|[iu](8|16|32))(_[lb]e)?", str(datatype)):
        raise ValueError(f"its core:datatype is {datatype!r}, and not such as cf32_le or ri8")
    if (channels := _count(metadata["global"], "core:num_channels")) > 1:
        raise ValueError(f"it has {channels} channels: keep one")
    return metadata


def _count(fields: Metadata, key: str) -> int:
    value = fields.get(key) or 0
    if not isinstance(value, int | float) or value < 0 or value % 1:
        raise ValueError(f"its {key} is {value!r}, and not a whole number of 0 or more")
    return int(value)


def _sample_spans(metadata: Metadata, size: int, total: int) -> list[tuple[int, int]]:
    """Where samples of `size` bytes start and stop, in a dataset of `total` bytes.

    A capture's header lies where its first sample would otherwise be.
    """
    listed = metadata.get("captures") or []
    headers = [_count(capture, "core:header_bytes") for capture in listed]
    firsts = [_count(capture, "core:sample_start") for capture in listed] if any(headers) else []
    captures = sorted(zip(firsts, headers, strict=False))  # Without headers, they do not matter.
    index = _count(metadata["global"], "core:offset")  # That of the dataset's first sample.
    if captures and captures[0][0] < index:  # Some writers count captures from the file's start.
        index = 0
    end = total - _count(metadata["global"], "core:trailing_bytes")
    spans, at = [], 0
    for first, header in captures:
        stop = at + (first - index) * size
        spans.append((at, stop))
        at, index = stop + header, first
    spans = [(start, min(stop, end)) for start, stop in [*spans, (at, end)]]
    if not (spans := [(start, stop) for start, stop in spans if start < stop]):
        raise ValueError(f"its dataset of {total:,} bytes holds no samples")
    return spans


def _joined(dataset: IO[bytes], spans: list[tuple[int, int]], length: int) -> Iterator[bytes]:
    """A dataset's spans end to end, in pieces of `length` bytes and a shorter last one."""
    piece = bytearray()
    for start, stop in spans:
        dataset.seek(start)
        while part := dataset.read(min(stop - dataset.tell(), length - len(piece))):
            piece += part
            if len(piece) == length:
                yield bytes(piece)
                piece.clear()
    yield bytes(piece)
