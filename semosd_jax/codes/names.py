"""Codes by name or file."""

import re
from pathlib import Path

from semosd_jax.codes import algebraic, ft8, kronecker, matrix_files
from semosd_jax.codes.linear import Code
from semosd_jax.codes.puncturing import Puncture
from semosd_jax.errors import InputError
from semosd_jax.io import files

_NAME = re.compile(r"(rs|bch|ebch|golay|rm|polar)(\d{1,9})_(\d{1,9})(_kronecker)?")


def get_code(
    name: files.PathLike,
    *,
    matrix: str | None = None,
    first_root: int = 0,
    systematic: bool = False,
    crc: str | int | None = None,
    shorten: int = 0,
    puncture: Puncture | None = None,
) -> Code:
    """A code by name, or from a matrix file.

    Args:
      name: `rsN_K` (in bytes), `bchN_K`, `ebchN_K`, `golay24_12`, `rmN_K`, `polarN_K`, `ft8`, or
        a path. All names are systematic but `rmN_K_kronecker` and `polarN_K_kronecker`.
      matrix: What the file holds: `generator`, `parity_check` or `parity_part`.
      first_root: The exponent of an RS code's first root. reedsolo uses 0, MATLAB 1.
      systematic: Keeps only a generator's row space, as in `Code.from_generator`.
      crc: An outer CRC, as in `Code.with_crc`. It is added first.
      shorten: Then this many bits, as in `Code.shortened`.
      puncture: Then these bits, as in `Code.punctured`.
    """
    match = _NAME.fullmatch(str(name).lower())
    if first_root and not (match and match[1] == "rs"):
        raise InputError(f"first_root applies to RS codes, not to {name}")
    path = Path(name).expanduser()
    # A matrix file that is called ft8 wins over the name, but a folder of recordings does not.
    if match is None and (path.is_file() if str(name).lower() == "ft8" else path.exists()):
        code = matrix_files.read_code(name, matrix, systematic)
    else:
        code = _named(name, match, first_root, systematic)
        if matrix is not None:
            raise InputError(f"--matrix applies to a matrix file, not to {name}")
    if crc is not None:
        code = code.with_crc(crc)
    code = code.shortened(shorten)
    return code if puncture is None else code.punctured(puncture)


def _named(
    name: files.PathLike, match: re.Match[str] | None, first_root: int, systematic: bool
) -> Code:
    if str(name).lower() == "ft8":
        return ft8.ft8()
    if match:
        family, n, k, plain = match[1], int(match[2]), int(match[3]), bool(match[4])
        if family in ("rm", "polar"):
            build = kronecker.reed_muller if family == "rm" else kronecker.polar
            return build(n, k, systematic or not plain)
        if family == "rs" and not plain:
            return algebraic.reed_solomon(n, k, first_root)
        if family in ("bch", "ebch") and not plain:
            return algebraic.bch(n, k, family == "ebch")
        if match[0] == "golay24_12":
            return algebraic.golay()
    raise InputError(
        f"unknown code {name}: use rsN_K, bchN_K, ebchN_K, golay24_12, rmN_K, polarN_K, ft8 or an "
        "existing file"
    )
