"""Reads bytes and text as people save them, and writes files that a kill cannot tear."""

import contextlib
import csv
import gzip
import io
import json
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from semosd_jax.errors import InputError, InputWarning, summary

MAX_FILE_BYTES = 512 * 2**20  # The official SNLI training file has 465 MiB.
PIECE_BYTES = 2**20  # The most that is read at once.
GZIP_MARK = b"\x1f\x8b\x08"  # With its method, since raw samples can start with any two bytes.

PathLike = str | os.PathLike[str]
Lines = Iterable[tuple[int, str]]  # Lines of text, each with its number in the file.


def existing_file(path: PathLike) -> Path:
    """`path` with `~` expanded. Raises if it is missing or a folder."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{path} is a folder: name a file in it")
    if not file.exists():
        raise InputError(f"no such file: {path}")
    return file


def suffix(name: PathLike) -> str:
    """The suffix that names a file's format: in lower case, and before any `.gz`."""
    return Path(str(name).lower().removesuffix(".gz")).suffix


def check_limit(name: PathLike, size: int, limit: int, advice: str = "split it") -> None:
    """Refuses a file of more than `limit` bytes."""
    if size > limit:
        raise InputError(f"{name} holds more than the limit of {limit // 2**20} MiB: {advice}")


@contextlib.contextmanager
def refusing(problem: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turns an exception of these kinds into an `InputError` of `problem` and its first line."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(f"{problem}: {summary(error)}") from None


def note(message: str) -> None:
    """Tells the user, in an `InputWarning` of one line, what was assumed about their input."""
    warnings.warn(message, InputWarning, stacklevel=2)


def join_pieces(pieces: Iterable[bytes], name: PathLike, limit: int) -> bytes:
    """A file's pieces end to end. It is refused as soon as they pass `limit` bytes."""
    whole = io.BytesIO()
    for piece in pieces:
        whole.write(piece)
        check_limit(name, whole.tell(), limit)
    return whole.getvalue()


def read_pieces(path: PathLike, limit: int, advice: str) -> Generator[bytes, None, None]:
    """A file's bytes, unpacked if it is gzip. A named pipe yields what has come, with no limit."""
    faults = OSError, EOFError, zlib.error
    with refusing(f"cannot read {path}", *faults), (file := existing_file(path)).open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(3).startswith(GZIP_MARK) else raw
        is_regular, size = file.is_file(), file.stat().st_size
        while piece := (stream.read if is_regular else stream.read1)(PIECE_BYTES):
            if is_regular:
                check_limit(path, max(size, stream.tell()), limit, advice)
            yield piece


@contextlib.contextmanager
def open_zip(data: bytes, name: PathLike) -> Iterator[zipfile.ZipFile]:
    """Opens a zip archive. Damage raises `InputError`, whichever decompressor meets it."""
    with refusing(f"{name} is not a whole zip file", Exception):
        yield zipfile.ZipFile(io.BytesIO(data))


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """A file's content, unpacked if it is gzip. `limit` counts unpacked bytes."""
    return join_pieces(read_pieces(path, limit, "split it"), path, limit)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark names. What JSON would guess without one is left out."""
    marked = {"utf-8-sig": "utf-8", "utf-16": "utf-16", "utf-32": "utf-32"}
    return marked.get(json.detect_encoding(data))


def check_is_text(text: str, name: PathLike, encoding: str) -> None:
    """Refuses what was decoded from a binary file, or from UTF-16 as if it were UTF-8."""
    if "\0" in text:
        raise InputError(
            f"{name} holds zero bytes, so it is not text in {encoding}; if it is UTF-16 with no "
            "byte-order mark, save it as UTF-8"
        )


def decode_lines(
    data: bytes, name: PathLike, encoding: str | None = None, errors: str = "strict"
) -> Iterator[tuple[int, str]]:
    """The lines of a text file that are not blank, with their numbers.

    Its `marked_encoding` comes first, then `encoding`, then UTF-8. Nothing is guessed.
    Readers of numbers pass `errors="replace"`, since every code page has the same digits.
    """
    encoding = marked_encoding(data) or encoding or "utf-8"
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        raise InputError(
            f"{name}, line {line}: byte 0x{data[error.start]:02X} is not {encoding}; save the "
            "file as UTF-8 or name its encoding, such as --encoding=cp1252"
        ) from None
    except (LookupError, UnicodeError):
        raise InputError(f"unknown encoding {encoding!r}: try cp1252 or latin-1") from None
    check_is_text(text, name, encoding)
    # Not str.splitlines, which also splits at form feeds and Unicode separators.
    for number, match in enumerate(re.finditer(r"([^\r\n]*)(?:\r{0,2}\n|\r|\Z)", text), 1):
        line_text = match[1].lstrip("\ufeff").rstrip("\x1a")
        if line_text.strip():
            yield number, line_text


def read_versioned(
    path: PathLike, kind: str, version: int, oldest: int | None = None
) -> dict[str, Any]:
    """A JSON document that `write_versioned` wrote, of `version` or of any from `oldest` on."""
    data = read_bytes(path, 64 * 2**20)
    with refusing(f"{path} is cut short or damaged", ValueError, RecursionError):
        document = json.loads(data)
    if not isinstance(document, dict) or document.get("format") != f"semosd-jax/{kind}":
        raise InputError(f"{path} is not a semosd-jax {kind} file")
    check_version(path, document.get("version"), range(oldest or version, version + 1))
    return document


def check_version(path: PathLike, found: Any, known: Sequence[int]) -> None:
    """Refuses a stored file whose format has none of the `known` versions."""
    if found not in known:
        raise InputError(
            f"{path} has format version {found!r} and this release reads version {max(known)}: "
            "upgrade semosd-jax"
        )


def write_versioned(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Writes `content` as JSON under a format name and version."""
    document = {"format": f"semosd-jax/{kind}", "version": version, **content}
    write_bytes(path, (json.dumps(document, indent=1) + "\n").encode())


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Replaces a file, in one step, by a CSV table under its header."""
    write_bytes(path, csv_text([header, *rows]).encode(errors="backslashreplace"))


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + value
        return f"{value:.6g}" if isinstance(value, float) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def write_bytes(path: PathLike, data: bytes) -> None:
    """Replaces a file by `data` in one step."""
    with replacing(path) as partial:
        partial.write_bytes(data)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a scratch path that takes the place of `path` once it is whole on disk."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".partial-{target.name}")
    try:
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes an output folder if need be, and keeps other runs out of it."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / ".lock", blocking=False).acquire()
    except filelock.Timeout:
        raise InputError(f"another run is writing {folder}: choose another --out") from None
    with held:
        yield


def check_same_settings(folder: PathLike, stored: Any, wanted: dict[str, Any]) -> None:
    """Refuses to continue an output folder whose `stored` settings are not the `wanted` ones."""
    if not isinstance(stored, dict):
        raise InputError(f"{folder} holds a run whose settings are damaged: choose another --out")
    for name, value in json.loads(json.dumps(wanted)).items():
        if stored.get(name) != value:
            raise InputError(
                f"{folder} holds a run with {name}={stored.get(name)}, not {value}: "
                "repeat its settings or choose another --out"
            )
