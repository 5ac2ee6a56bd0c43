"""Codes by name or file."""

import re
from pathlib import Path

import numpy as np

from semosd_jax.codes import algebraic, ft8, gf2, kronecker
from semosd_jax.codes.linear import Code
from semosd_jax.codes.matrices import matrix_files
from semosd_jax.codes.puncturing import Puncture
from semosd_jax.codes.standard import convolutional, nr
from semosd_jax.errors import InputError, check_choice, check_integer
from semosd_jax.io import files

_NAME = re.compile(r"(rs|bch|ebch|rm|polar|nr_ldpc|nr_polar)(\d{1,9})_(\d{1,9})(_kronecker)?")
_CONVOLUTIONAL = re.compile(r"(conv|tbcc)(\d{1,9})")
NAMES = (
    "rsN_K (in bytes), bchN_K, ebchN_K, golay24_12, rmN_K, polarN_K, nr_ldpcN_K, nr_polarN_K, "
    "convK, tbccK, ft8"
)


def get_code(
    name: files.PathLike,
    *,
    matrix: str | None = None,
    first_root: int = 0,
    systematic: bool = False,
    crc: str | int | None = None,
    shorten: int = 0,
    puncture: Puncture | None = None,
    message_at: str = "first",
    generators: str | None = None,
) -> Code:
    """A code by name, or from a matrix file.

    Args:
      name: `rsN_K` (in bytes), `bchN_K`, `ebchN_K`, `golay24_12`, `rmN_K`, `polarN_K`, 5G's
        `nr_ldpcN_K` or `nr_polarN_K`, `convK`, `tbccK`, `ft8`, or a path. `rmN_K_kronecker` and
        `polarN_K_kronecker` are the plain transforms, which are not systematic.
      matrix: What the file holds: `generator`, `parity_check` or `parity_part`.
      first_root: The exponent of an RS code's first root. reedsolo uses 0, MATLAB 1.
      systematic: Keeps only a generator's row space, as in `Code.from_generator`.
      crc: An outer CRC, as in `Code.with_crc`. It covers the message bits that are sent.
      shorten: Shortens it by this many bits, as in `Code.shortened`.
      puncture: Last of all, leaves these bits unsent, as in `Code.punctured`.
      message_at: `last` puts the message in the last independent columns, as some encoders of a
        parity-check matrix do. `first` leaves it where the name or the file has it.
      generators: Those of `convK` or `tbccK`, in octal. Default: `"133,171"`.
    """
    check_choice("--message_at", message_at, ("first", "last"))
    text, path = str(name).lower(), Path(name).expanduser()
    match = _NAME.fullmatch(text)
    family, n, k = (match[1], int(match[2]), int(match[3])) if match else ("", 0, 0)
    if first_root and family != "rs":
        raise InputError(f"first_root applies to RS codes, not to {name}")
    is_plain, is_file = text.endswith("_kronecker"), False
    if shifts := _CONVOLUTIONAL.fullmatch(text):
        generators = convolutional.DEFAULT_GENERATORS if generators is None else generators
        code = convolutional.convolutional_code(shifts[1], int(shifts[2]), generators)
    elif generators is not None:
        raise InputError(f"generators apply to convK and tbccK, not to {name}")
    elif family.startswith("nr_") and not is_plain:
        code = nr.nr_code(family, n, k)
    elif family in ("rm", "polar"):
        code = kronecker.kronecker_code(family, n, k, systematic or not is_plain)
    elif family == "rs" and not is_plain:
        code = algebraic.reed_solomon(n, k, first_root)
    elif family and not is_plain:
        code = algebraic.bch(n, k, extended=family == "ebch")
    elif text == "golay24_12":
        code = algebraic.golay()
    elif text == "ft8" and not path.is_file():  # A matrix file wins over this name; a folder not.
        code = ft8.ft8()
    elif is_file := path.exists():
        code = matrix_files.read_code(name, matrix, systematic)
    else:
        raise InputError(f"unknown code {name}: use {NAMES} or an existing file")
    if systematic and not code.is_systematic and not is_file:
        code = Code.from_generator(code.generator, f"{code.name} (systematic)", systematic=True)
    if matrix is not None and not is_file:
        raise InputError(f"--matrix applies to a matrix file, not to {name}")
    if message_at == "last":
        code = _with_message_last(code)
    if crc is None:
        code = code.shortened(shorten)
    elif (checked := code.with_crc(crc)).coset is None or not shorten:
        code = checked.shortened(shorten)
    else:  # Zeros before the message would change a register that does not start at zero.
        check_integer("shorten", shorten, 0, checked.k - 1)
        code = code.shortened(shorten).with_crc(crc)
    return code if puncture is None else code.punctured(puncture)


def _with_message_last(code: Code) -> Code:
    """The same codewords, with the message in the last independent columns."""
    positions = code.n - 1 - gf2.row_reduce(code.generator[:, ::-1])[1][::-1]
    checks = np.setdiff1d(np.arange(code.n), positions)
    parity = np.ascontiguousarray(gf2.systematic_on(code.generator, positions)[:, checks])
    # A cyclic code is only rotated, so Berlekamp-Massey still applies.
    algebra = code.algebra if np.array_equal(parity, code.parity) else None
    name, columns = f"{code.name} (message last)", np.concatenate([positions, checks])
    design = code.design if code.design and code.design.checks is not None else None
    return Code(name, parity, columns, algebra, None, code.origin, code.coset, design)
