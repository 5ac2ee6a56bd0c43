"""The library's own `.npz` files, which hold named arrays and a format version."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.arrays import Arrays, from_npz


def save(path: Path, version: int, arrays: Mapping[str, Any], *, private: bool = False) -> None:
    """Replaces a file by `arrays` in one step. A `private` one is readable by its owner alone."""
    with files.replacing(path) as partial:
        partial.touch(0o600 if private else 0o666)
        with partial.open("wb") as stream:
            np.savez_compressed(stream, allow_pickle=False, version=version, **arrays)


def load(
    path: files.PathLike,
    version: int,
    kind: str,
    limit: int = files.MAX_FILE_BYTES,
    older: Mapping[int, Callable[[Arrays], Arrays]] | None = None,
) -> Arrays:
    """The arrays that `save` wrote, of at most `limit` bytes in all.

    `kind` is for messages. For each `older` version, a function turns its arrays into this one's.
    """
    data, older = files.read_bytes(path, limit), older or {}
    try:
        arrays = from_npz(data, path, limit)
    except InputError as error:
        raise InputError(
            f"not a whole {kind} file, so name another or delete it: {error}"
        ) from None
    if "version" not in arrays:
        raise InputError(f"{path} is not a semosd-jax {kind} file")
    found = arrays.pop("version").tolist()
    files.check_version(path, found, [*older, version])
    return arrays if found == version else older[found](arrays)
