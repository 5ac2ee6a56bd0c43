"""Named arrays in a `.npz` file, and the library's own such files, which have a version."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.arrays import from_npz

Arrays = dict[str, np.ndarray]


def save(path: Path, version: int, arrays: Mapping[str, Any], *, private: bool = False) -> None:
    """Replaces the file in one step. A `private` one is readable by its owner alone."""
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
    """Read-only views of what `save` wrote, of at most `limit` bytes.

    `kind` is for messages. For each `older` version, a function turns its arrays into this one's.
    """
    data = files.read_bytes(path, limit)
    try:
        arrays = from_npz(data, path, limit)
    except InputError as error:
        raise InputError(
            f"not a whole {kind} file, so name another or delete it: {error}"
        ) from None
    if "version" not in arrays:
        raise InputError(f"{path} is not a semosd-jax {kind} file")
    found = str(arrays.pop("version"))
    for number, migrate in (older or {}).items():
        if found == str(number):
            return migrate(arrays)
    if found != str(version):
        raise InputError(
            f"{path} has format version {found} and this release reads version {version}: "
            "upgrade semosd-jax"
        )
    return arrays
