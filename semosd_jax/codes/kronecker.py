"""Reed-Muller and polar codes: rows of a Kronecker power of [[1, 0], [1, 1]]."""

import dataclasses
import itertools
import math

import numpy as np
from jaxtyping import Int

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code, check_dimension
from semosd_jax.errors import InputError
from semosd_jax.io.sizes import check_size


def reed_muller(n: int, k: int, systematic: bool = True) -> Code:
    """RM(r, m), with n = 2^m: the rows of weight 2^(m - r) or more."""
    m = _stages("Reed-Muller", n, k)
    dimensions = list(itertools.accumulate(math.comb(m, order) for order in range(m)))
    check_dimension("Reed-Muller", n, k, dimensions)
    order = dimensions.index(k)
    rows = np.flatnonzero(np.bitwise_count(np.arange(n)) >= m - order)
    return _of_rows(f"rm{n}_{k}", f"RM({order}, {m})", n, rows, systematic)


def polar(n: int, k: int, systematic: bool = True) -> Code:
    """The k rows of highest polarisation weight: the sum of 2^(j/4) over an index's set bits j."""
    stage = np.arange(_stages("polar", n, k))
    weight = (np.arange(n)[:, None] >> stage & 1) @ 2 ** (stage / 4)
    rows = np.sort(np.argsort(weight)[-k:])
    return _of_rows(f"polar{n}_{k}", "rows by polarisation weight", n, rows, systematic)


def _stages(family: str, n: int, k: int) -> int:
    check_size(f"the {family} code ({n}, {k})", n)
    if not 0 < k < n or n & (n - 1):
        raise InputError(f"no {family} code ({n}, {k}): it needs 0 < k < n, and n a power of 2")
    return n.bit_length() - 1


def _of_rows(
    name: str, construction: str, n: int, rows: Int[np.ndarray, " k"], systematic: bool
) -> Code:
    # Row i has a 1 in column j when every set bit of j is set in i.
    generator = (np.arange(n, dtype=np.int16) & ~rows[:, None].astype(np.int16) == 0).view(np.uint8)
    if systematic:
        code = Code.from_generator(gf2.systematic_on(generator, rows), name)
        encoder = f"systematic ({name}_kronecker is the plain transform)"
    else:
        code = Code.from_generator(generator, f"{name}_kronecker")
        encoder = "the plain transform, which is not systematic"
    return dataclasses.replace(code, origin=f"{construction}, {encoder}")
