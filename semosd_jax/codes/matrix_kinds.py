"""Signs that a matrix is of another kind than it was read as. Any matrix gives some code."""

import re

import numpy as np
from jaxtyping import UInt8

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code

_NAMES = {
    "generator": re.compile(r"(?<![a-z])(g|gen|g(en)?mat(rix)?|generator[a-z]*)(?![a-z])"),
    "parity_check": re.compile(
        r"(?<![a-z])(h|hmat(rix)?|pcm|pchk|(parity)?checks?[a-z]*)(?![a-z])"
    ),
}
_ADVICE = {
    "generator": "if it is a generator, give --matrix=generator",
    "parity_check": "if it is a parity-check matrix, give --matrix=parity_check",
    "parity_part": "if it is only the parity part of a generator, give --matrix=parity_part",
}


def counterevidence(
    values: UInt8[np.ndarray, "rows columns"], kind: str, name: str, code: Code
) -> str | None:
    """The end of a sentence that explains why `kind` may be wrong, or None.

    The signs are the other kind's name, such as `H.txt`; its form, [I P] for G or [P I] for H,
    where the name does not vouch for `kind`; and a generator with no identity that is sparse like
    an H, or of high rate and distance 2 or less like a parity part.
    """
    # The G of 5G and 10G is no generator.
    stem = re.sub(r"\dg", "", name.lower().partition(".")[0])
    named = {other for other, pattern in _NAMES.items() if pattern.search(stem)}
    rows, columns = values.shape
    left = 1 < rows < columns and gf2.is_identity(values[:, :rows])
    right = 1 < rows < columns and gf2.is_identity(values[:, -rows:])
    shaped = "generator" if left and not right else "parity_check" if right and not left else kind
    if kind != "parity_part" and named and kind not in named:
        return f"but its name says otherwise: {_ADVICE[named.pop()]}"
    if shaped != kind and kind not in named:
        return f"but it has the form {'[I P]' if left else '[P I]'}: {_ADVICE[shaped]}"
    if kind == "generator" and gf2.unit_columns(values) is None:
        if _is_sparse(values):
            return f"but it is sparse and holds no identity: {_ADVICE['parity_check']}"
        if _is_needlessly_weak(values, code):
            return f"whose distance is at most 2: {_ADVICE['parity_part']}"
    return None


def _is_sparse(values: UInt8[np.ndarray, "rows n"]) -> bool:
    """Shifts of a generator polynomial are sparse too, but each starts in a column of its own."""
    rows, n = values.shape
    return values.sum(1).max() <= min(n // 4, 40) and len(set(values.argmax(1))) < rows


def _is_needlessly_weak(values: UInt8[np.ndarray, "rows n"], code: Code) -> bool:
    """A random matrix of high rate has words of weight 1 or 2, which nobody would design in."""
    weak = code.parity.sum(1).min() < 2 or len({row.tobytes() for row in code.parity}) < code.k
    high_rate = code.k >= 16 and 2 ** (code.n - code.k) < code.k**2
    return high_rate and bool(weak and values.sum(1).min() > 2)
