"""The code that a matrix file stands for, and warnings where another may have been meant."""

import dataclasses
import re
from pathlib import Path

import numpy as np
from jaxtyping import Int, UInt8

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code
from semosd_jax.codes.matrices.matrix_formats import read_matrix
from semosd_jax.errors import InputError, check_choice
from semosd_jax.io import files

_KINDS = {
    "generator": "a generator",
    "parity_check": "a parity-check matrix",
    "parity_part": "a parity part",
}
_ADVICE = {kind: f"if it is {words}, give --matrix={kind}" for kind, words in _KINDS.items()}
_FILE_NAMES = {
    "generator": r"(?<![a-z])(g|gen|g(en)?mat(rix)?|generator[a-z]*)(?![a-z])",
    "parity_check": r"(?<![a-z])(h|hmat(rix)?|pcm|pchk|(parity)?checks?[a-z]*)(?![a-z])",
}
# How the name of each kind of matrix starts, in a workspace that holds several.
_VARIABLES = {"generator": r"g(?![a-z])|gen", "parity_check": r"h(?![a-z])|pcm|parity|check"}


def read_code(path: files.PathLike, matrix: str | None, systematic: bool) -> Code:
    """The code of a matrix file. An alist or a `.qc` holds a parity-check matrix by default."""
    name = Path(path).name
    if matrix is not None:
        check_choice("--matrix", matrix, tuple(_KINDS))
    values, form, sent, information = read_matrix(path, _VARIABLES.get(matrix or "", "p"))
    if matrix is None and not form.startswith(("alist", "quasi-cyclic")):
        raise InputError(f"say what {path} holds: --matrix={' or --matrix='.join(_KINDS)}")
    kind = matrix or "parity_check"
    if kind != "parity_part" and _is_transposed(values, name, guess=matrix is None):
        values, form = values.T, f"{form}, transposed"
    if information is not None and not set(information) <= set(range(values.shape[1])):
        raise InputError(f"{path} lists an information bit outside 0 to {values.shape[1] - 1}")
    if matrix is None and information is not None and gf2.is_identity(values[:, information]):
        kind = "generator"
    if kind == "parity_check":
        code = Code.from_parity_check(values, name)
    elif kind == "generator":
        code = Code.from_generator(values, name, systematic=systematic)
    else:
        code = Code.from_generator(np.hstack([np.eye(values.shape[1], dtype="u1"), values.T]), name)
    if information is None:
        if why := _counterevidence(values, kind, name, code):
            files.note(f"{name} was read as {_KINDS[kind]}, of a ({code.n}, {code.k}) code, {why}")
    elif kind == "parity_check" and not systematic:
        code = dataclasses.replace(_with_message_at(code, information), design=code.design)
    origin = f"{form}, read as {_KINDS[kind]}"
    if sent is not None and not sent.all():
        code = dataclasses.replace(code.punctured(np.flatnonzero(~sent)), name=name)
        origin += f", with {np.count_nonzero(~sent)} bits not sent"
    if not code.is_systematic:
        origin += ", not systematic"
    return dataclasses.replace(code, origin=origin)


def _is_transposed(values: UInt8[np.ndarray, "rows columns"], name: str, guess: bool) -> bool:
    """Whether to transpose a tall matrix: yes, unless its rows are redundant enough for a code."""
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
    """The same codewords, with the message at `positions`."""
    generator = code.generator
    if len(positions) != code.k or gf2.rank(generator[:, positions]) < code.k:
        raise InputError(
            f"{code.name} lists {len(positions)} information bits, which do not determine a word "
            f"of its ({code.n}, {code.k}) code: if it holds a generator, give --matrix=generator"
        )
    return Code.from_generator(gf2.systematic_on(generator, positions), code.name)


def _counterevidence(
    values: UInt8[np.ndarray, "rows columns"], kind: str, name: str, code: Code
) -> str | None:
    """The end of a sentence that explains why `kind` may be wrong, or None.

    The signs are the other kind's name, such as `H.txt`; its form, [I P] for G or [P I] for H,
    where the name does not vouch for `kind`; and a generator with no identity that is sparse like
    an H, or of high rate and distance 2 or less like a parity part.
    """
    stem = re.sub(r"\dg", "", name.lower().partition(".")[0])  # The G of 5G is no generator.
    named = {other for other, pattern in _FILE_NAMES.items() if re.search(pattern, stem)}
    rows, columns = values.shape
    left = 1 < rows < columns and gf2.is_identity(values[:, :rows])
    right = 1 < rows < columns and gf2.is_identity(values[:, -rows:])
    shaped = "generator" if left and not right else "parity_check" if right and not left else kind
    if kind != "parity_part" and named and kind not in named:
        return f"but its name says otherwise: {_ADVICE[named.pop()]}"
    if shaped != kind and kind not in named:
        return f"but it has the form {'[I P]' if left else '[P I]'}: {_ADVICE[shaped]}"
    if kind != "generator" or gf2.unit_columns(values) is not None:
        return None
    # Shifts of a generator polynomial are sparse too, but each starts in a column of its own.
    if values.sum(1).max() <= min(columns // 4, 40) and len(set(values.argmax(1))) < rows:
        return f"but it is sparse and holds no identity: {_ADVICE['parity_check']}"
    # A random matrix of high rate has words of weight 1 or 2, which nobody would design in.
    weak = code.parity.sum(1).min() < 2 or len({row.tobytes() for row in code.parity}) < code.k
    high_rate = code.k >= 16 and 2 ** (code.n - code.k) < code.k**2
    if high_rate and weak and values.sum(1).min() > 2:
        return f"whose distance is at most 2: {_ADVICE['parity_part']}"
    return None
