"""The code that a matrix file stands for."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Int, UInt8

from semosd_jax.codes import gf2, matrix_kinds
from semosd_jax.codes.linear import Code
from semosd_jax.errors import InputError, check_choice
from semosd_jax.io import files, matrices

KINDS = {
    "generator": "a generator",
    "parity_check": "a parity-check matrix",
    "parity_part": "a parity part",
}

_VARIABLES = {"generator": r"g(?![a-z])|gen", "parity_check": r"h(?![a-z])|pcm|parity|check"}


def read_code(path: files.PathLike, matrix: str | None, systematic: bool = False) -> Code:
    """The code of a file. An alist or a `.qc` holds a parity-check matrix by default."""
    name = Path(path).name
    if matrix is not None:
        check_choice("--matrix", matrix, tuple(KINDS))
    values, form, sent, information = matrices.read_matrix(path, _VARIABLES.get(matrix or "", "p"))
    if matrix is None and not form.startswith(("alist", "quasi-cyclic")):
        raise InputError(
            f"say what {path} holds: --matrix=generator, --matrix=parity_check or "
            "--matrix=parity_part"
        )
    kind = matrix or "parity_check"
    if kind != "parity_part" and _is_transposed(values, name, guess=matrix is None):
        values, form = values.T, f"{form}, transposed"
    if information is not None and not set(information) <= set(range(values.shape[1])):
        raise InputError(f"{path} lists an information bit outside 0 to {values.shape[1] - 1}")
    if matrix is None and information is not None and gf2.is_identity(values[:, information]):
        kind = "generator"
    code = _code(values, kind, name, systematic)
    if information is None:
        if why := matrix_kinds.counterevidence(values, kind, name, code):
            files.note(f"{name} was read as {KINDS[kind]}, of a ({code.n}, {code.k}) code, {why}")
    elif kind == "parity_check" and not systematic:
        code = _with_message_at(code, information)
    origin = f"{form}, read as {KINDS[kind]}"
    if sent is not None and not sent.all():
        code = dataclasses.replace(code.punctured(np.flatnonzero(~sent)), name=name)
        origin += f", with {np.count_nonzero(~sent)} bits not sent"
    if not code.is_systematic:
        origin += ", not systematic"
    return dataclasses.replace(code, origin=origin)


def _code(
    values: UInt8[np.ndarray, "rows columns"], kind: str, name: str, systematic: bool
) -> Code:
    if kind == "parity_check":
        return Code.from_parity_check(values, name)
    if kind == "parity_part":
        values = np.hstack([np.eye(values.shape[1], dtype=np.uint8), values.T])
    return Code.from_generator(values, name, systematic=systematic)


def _is_transposed(values: UInt8[np.ndarray, "rows columns"], name: str, guess: bool) -> bool:
    """A tall matrix is transposed, unless its rows are redundant enough to leave a code."""
    rows, columns = values.shape
    if rows <= columns:
        return False
    rank = gf2.rank(values)
    # LDPC matrices have a few redundant checks: 15% in the code of 10GBASE-T.
    nearly_full = rank > 0.8 * columns
    if rank == columns or (guess and nearly_full):
        hint = "" if rank == columns else "; --matrix=parity_check reads it as it stands"
        files.note(
            f"{name} has {rows} rows of {columns} bits, so it was transposed (an alist with its "
            f"checks first is like this){hint}"
        )
        return True
    if nearly_full or guess:
        files.note(
            f"{name} has {rows} rows of {columns} bits and rank {rank}, and was read as it "
            f"stands: if the code has {rows} bits, transpose the matrix"
        )
    return False


def _with_message_at(code: Code, positions: Int[np.ndarray, " k"]) -> Code:
    generator = code.generator
    if len(positions) != code.k or gf2.rank(generator[:, positions]) < code.k:
        raise InputError(
            f"{code.name} lists {len(positions)} information bits, which do not determine a word "
            f"of its ({code.n}, {code.k}) code: if it holds a generator, give --matrix=generator"
        )
    return Code.from_generator(gf2.systematic_on(generator, positions), code.name)
