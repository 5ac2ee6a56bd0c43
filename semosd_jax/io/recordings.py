"""Soft values or symbols in a container that names their type: WAV, FLAC and SigMF."""

import json
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.symbols import Runs

MAX_METADATA_BYTES = 16 * 2**20

_PIECE = 2**18  # Samples read at once.


def is_sound(head: bytes) -> bool:
    """Whether a file with these first bytes is WAV or FLAC."""
    return bool(re.match(rb"(RIFF|RIFX|RF64)....WAVE|fLaC", head, re.DOTALL))


def read_sound(data: bytes, name: str) -> tuple[Runs, str]:
    """One channel is soft values, and two are I and Q. Whole numbers get a full scale of 1."""
    # Through a file, since in a Python stream a bad offset in a header prints a traceback.
    with tempfile.TemporaryFile() as copy:
        copy.write(data)
        copy.seek(0)
        try:
            with soundfile.SoundFile(copy.fileno(), closefd=False) as sound:
                if sound.channels > 2:
                    raise InputError(
                        f"{name} has {sound.channels} channels: keep one of soft values, or two "
                        "of I and Q"
                    )
                form, parts = f"{sound.format} ({sound.subtype})", []
                while len(part := sound.read(_PIECE, "float32", always_2d=True)):
                    parts.append((part.view(np.complex64) if part.shape[1] == 2 else part)[:, 0])
                    as_int16 = len(parts) * part.nbytes // 2
                    files.check_limit(name, as_int16, files.MAX_FILE_BYTES)
        except soundfile.LibsndfileError as error:
            raise InputError(f"{name} is damaged: {error.error_string}") from None
    return ((part, False) for part in parts), form


def is_sigmf(name: str, sample_format: str | None) -> bool:
    """Whether it is part of a SigMF recording. Samples without their metadata are raw, if named."""
    path = Path(name).expanduser()
    if path.suffix == ".sigmf-data":
        return sample_format is None or path.with_suffix(".sigmf-meta").exists()
    return path.suffix in (".sigmf-meta", ".sigmf")


def read_sigmf(path: files.PathLike) -> tuple[Runs, str]:
    """A recording of one channel, from its archive or from either of its two files."""
    file, problem = files.existing_file(path), f"cannot read {path} as SigMF"
    with files.refusing(problem, Exception):  # It raises whatever bad metadata leads to.
        with warnings.catch_warnings(action="ignore"):
            recording = _opened(file)
        if recording.num_channels != 1:
            raise ValueError(f"it has {recording.num_channels} channels: keep one")
        count, datatype = recording.sample_count, recording.get_global_field("core:datatype")

    def runs() -> Runs:
        with files.refusing(problem, Exception):
            for start in range(0, count, _PIECE):
                yield recording.read_samples(start, min(_PIECE, count - start)), False

    return runs(), f"SigMF ({datatype})"


def _opened(file: Path) -> Any:
    from sigmf import sigmffile  # Slow to import, and seldom needed.

    if file.suffix == ".sigmf":
        files.check_limit(file, file.stat().st_size, files.MAX_FILE_BYTES)
        return sigmffile.fromarchive(file, skip_checksum=True)
    meta = file.with_suffix(".sigmf-meta")
    if not meta.exists():
        raise ValueError(f"{meta.name} is missing: put it beside it, or give --sample_format")
    lines = files.decode_lines(files.read_bytes(meta, MAX_METADATA_BYTES), meta, errors="replace")
    try:
        document = json.loads("\n".join(line for _, line in lines))
    except json.JSONDecodeError as error:
        raise ValueError(f"its metadata is not JSON, from line {error.lineno}") from None
    fields = document.get("global") if isinstance(document, dict) else None
    datatype = fields.get("core:datatype") if isinstance(fields, dict) else None
    if not re.fullmatch(r"[cr](f32|f64|[iu](8|16|32))(_[lb]e)?", str(datatype)):
        raise ValueError(f"its core:datatype is {datatype!r}, and not such as cf32_le or ri8")
    document = {"captures": [], "annotations": [], **document}
    if (data := sigmffile.get_dataset_filename_from_metadata(meta, document)) is None:
        raise ValueError(f"{file.stem}.sigmf-data is missing")
    return sigmffile.SigMFFile(document, data, skip_checksum=True)
