"""Named arrays in a `.npz` file, and the library's own such files, which have a version."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.io.arrays import from_npy


def save(path: Path, version: int, arrays: Mapping[str, Any], *, private: bool = False) -> None:
    """Replaces the file in one step. A `private` one is readable by its owner alone."""
    with files.replacing(path) as partial:
        partial.touch(0o600 if private else 0o666)
        with partial.open("wb") as stream:
            np.savez_compressed(stream, allow_pickle=False, version=version, **arrays)


def load(
    path: files.PathLike, version: int, kind: str, limit: int = files.MAX_FILE_BYTES
) -> dict[str, np.ndarray]:
    """Read-only views of what `save` wrote, of at most `limit` bytes. `kind` is for messages."""
    data, arrays = files.read_bytes(path, limit), {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise files.too_large(path, limit)
            for name in archive.namelist():
                arrays[name.removesuffix(".npy")] = from_npy(archive.read(name), path)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise InputError(
            f"{path} is not a whole {kind} file ({summary(error)}): name another, or delete it"
        ) from None
    if "version" not in arrays:
        raise InputError(f"{path} is not a semosd-jax {kind} file")
    if (found := str(arrays.pop("version"))) != str(version):
        raise InputError(
            f"{path} has format version {found} and this release reads version {version}: "
            "upgrade semosd-jax"
        )
    return arrays
