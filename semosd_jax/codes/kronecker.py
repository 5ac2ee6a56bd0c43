"""Reed-Muller and polar codes: rows of a Kronecker power of [[1, 0], [1, 1]]."""

import dataclasses
import itertools
import math

import numpy as np
from jaxtyping import Int, UInt8

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code, check_dimension, check_size
from semosd_jax.errors import InputError


def submatrix(
    rows: Int[np.ndarray, " k"], columns: Int[np.ndarray, " n"]
) -> UInt8[np.ndarray, "k n"]:
    """Part of the Kronecker power. Row i has a 1 in column j if every set bit of j is set in i."""
    return (columns & ~rows[:, None] == 0).view(np.uint8)


def kronecker_code(family: str, n: int, k: int, systematic: bool) -> Code:
    """The Reed-Muller (`rm`) or `polar` code of length n = 2^m.

    RM(r, m) takes the rows of weight 2^(m - r) or more. A polar code takes the k of highest
    polarisation weight, which is the sum of 2^(j/4) over the set bits j of a row's index.
    """
    title = "Reed-Muller" if family == "rm" else "polar"
    check_size(f"the {title} code ({n}, {k})", n)
    if not 0 < k < n or n & (n - 1):
        raise InputError(f"no {title} code ({n}, {k}): it needs 0 < k < n, and n a power of 2")
    name, m, index = f"{family}{n}_{k}", n.bit_length() - 1, np.arange(n, dtype=np.int16)
    if family == "rm":
        dimensions = list(itertools.accumulate(math.comb(m, order) for order in range(m)))
        check_dimension(title, n, k, dimensions)
        weight, construction = np.bitwise_count(index), f"RM({dimensions.index(k)}, {m})"
    else:
        weight = (index[:, None] >> np.arange(m) & 1) @ 2 ** (np.arange(m) / 4)
        construction = "rows by polarisation weight"
    rows = np.sort(np.argsort(weight)[-k:])
    generator = submatrix(index[rows], index)
    if systematic:
        code = Code.from_generator(gf2.systematic_on(generator, rows), name)
        encoder = f"systematic ({name}_kronecker is the plain transform)"
    else:
        code = Code.from_generator(generator, f"{name}_kronecker")
        encoder = "the plain transform, which is not systematic"
    return dataclasses.replace(code, origin=f"{construction}, {encoder}")
