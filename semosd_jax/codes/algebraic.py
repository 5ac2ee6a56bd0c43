"""Reed-Solomon, BCH and Golay codes as systematic binary codes."""

import numpy as np
from jaxtyping import UInt8, UInt16

from semosd_jax.codes.field import POLYNOMIALS, Field
from semosd_jax.codes.linear import Algebra, Code, check_dimension, check_size
from semosd_jax.errors import InputError, check_integer


def reed_solomon(n: int, k: int, first_root: int = 0) -> Code:
    """The binary image of RS(n, k) over GF(256), shortened if n < 255. Sizes are in bytes."""
    if not 0 < k < n <= 255:
        raise InputError(f"no RS code ({n}, {k}): it needs 0 < k < n <= 255, in bytes")
    check_integer("first_root", first_root, 0, 254)
    field = Field(8)
    rows = _remainders(field, field.polynomial(list(range(first_root, first_root + n - k))), k)
    per_bit = field.times(rows[:, None, :], (0x80 >> np.arange(8))[None, :, None])
    parity = np.unpackbits(per_bit.astype(np.uint8), axis=2).reshape(8 * k, -1)
    name = f"rs{n}_{k}" + (f" (first root {first_root})" if first_root else "")
    return Code(name, parity, np.arange(8 * n), Algebra(field, 8, first_root, n - k))


def bch(n: int, k: int, extended: bool = False) -> Code:
    """The primitive narrow-sense BCH code; `extended` counts an overall parity bit in n."""
    family = "eBCH" if extended else "BCH"
    check_size(f"{family}({n}, {k})", n)
    fields = {2**degree - 1 + extended: Field(degree) for degree in POLYNOMIALS}
    if n not in fields:
        nearest = min(fields, key=lambda length: abs(length - n))
        raise InputError(f"no {family} code of length {n}: the nearest length is {nearest}")
    field = fields[n]
    roots: set[int] = set()
    by_dimension = {}  # The largest t that leaves each k, and the generator's roots.
    for t in range(1, field.period // 2 + 1):
        roots |= {((2 * t - 1) << shift) % field.period for shift in range(field.degree)}
        by_dimension[field.period - len(roots)] = t, list(roots)
    check_dimension(family, n, k, by_dimension)
    t, exponents = by_dimension[k]
    parity = _remainders(field, field.polynomial(exponents), k).astype(np.uint8)
    algebra = Algebra(field, 1, 1, 2 * t, extended)
    name = f"{family.lower()}{n}_{k}"
    return Code(name, _extend(parity) if extended else parity, np.arange(n), algebra)


def golay() -> Code:
    """The extended (24, 12) Golay code, from x^11 + x^10 + x^6 + x^5 + x^4 + x^2 + 1."""
    polynomial = np.array([1, 1, 0, 0, 0, 1, 1, 1, 0, 1, 0, 1], np.uint16)
    parity = _remainders(Field(2), polynomial, 12).astype(np.uint8)
    return Code("golay24_12", _extend(parity), np.arange(24))


def _remainders(
    field: Field, polynomial: UInt16[np.ndarray, " terms"], k: int
) -> UInt16[np.ndarray, "k checks"]:
    """The parity of each unit message: its power of x modulo the generator polynomial."""
    rows = [polynomial[1:]]
    for _ in range(k - 1):
        rows.append(np.pad(rows[-1][1:], (0, 1)) ^ field.times(polynomial[1:], rows[-1][:1]))
    return np.array(rows[::-1], np.uint16)


def _extend(parity: UInt8[np.ndarray, "k checks"]) -> UInt8[np.ndarray, "k checks+1"]:
    """P with one more column, for an overall parity bit."""
    return np.hstack([parity, (1 + parity.sum(1, keepdims=True)) % 2]).astype(np.uint8)
