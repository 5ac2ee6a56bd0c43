"""Codes by name or file."""

import re
from pathlib import Path

from semosd_jax import files
from semosd_jax.codes import algebraic, matrix_files
from semosd_jax.codes.linear import Code
from semosd_jax.errors import InputError


def get_code(name: files.PathLike, *, matrix: str | None = None, first_root: int = 0) -> Code:
    """`rsN_K` (in bytes), `bchN_K`, `ebchN_K`, `golay24_12`, or the path of a matrix file.

    Args:
      name: The name or path.
      matrix: What a `.npy` or text matrix is: `generator` or `parity_check`.
      first_root: The exponent of an RS code's first root. reedsolo uses 0, MATLAB 1.
    """
    match = re.fullmatch(r"(rs|bch|ebch|golay)(\d{1,9})_(\d{1,9})", str(name).lower())
    if first_root and not (match and match[1] == "rs"):
        raise InputError(f"first_root applies to RS codes, not to {name}")
    if match is None and Path(name).expanduser().exists():
        return matrix_files.read_code(name, matrix)
    if match is None or (match[1] == "golay" and match[0] != "golay24_12"):
        raise InputError(
            f"unknown code {name}: use rsN_K, bchN_K, ebchN_K, golay24_12 or an existing file"
        )
    if matrix is not None:
        raise InputError(f"--matrix applies to a matrix file, not to {name}")
    family, n, k = match[1], int(match[2]), int(match[3])
    if family == "rs":
        return algebraic.reed_solomon(n, k, first_root)
    return algebraic.golay() if family == "golay" else algebraic.bch(n, k, family == "ebch")
