"""The check that an output path is on this machine."""

import re
from pathlib import Path

from semosd_jax.errors import InputError
from semosd_jax.io import files


def local(path: files.PathLike) -> Path:
    """`path` with `~` expanded. A URL is refused: it would become a folder named like `gs:`."""
    if re.match(r"[A-Za-z][\w+.-]+:/", str(path)):
        raise InputError(
            f"{path} is an address, and output needs a local path: write to a local folder or a "
            "mounted bucket, and copy from there"
        )
    return Path(path).expanduser()
