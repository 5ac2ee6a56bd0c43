"""Linear algebra over GF(2), on the host."""

import numpy as np
from jaxtyping import Int, UInt8


def row_reduce(
    matrix: UInt8[np.ndarray, "rows n"],
) -> tuple[UInt8[np.ndarray, "rank n"], Int[np.ndarray, " rank"], Int[np.ndarray, " n-rank"]]:
    """The non-zero rows of the reduced echelon form, its pivot columns and its other columns."""
    n = matrix.shape[1]
    rows = np.ascontiguousarray(np.packbits(matrix, axis=1))
    pivots: list[int] = []
    for column in range(n):
        rank = len(pivots)
        ones = rows[:, column // 8] & (0x80 >> column % 8) != 0
        if ones[rank:].any():
            source = rank + int(ones[rank:].argmax())
            ones[source] = False
            rows[ones] ^= rows[source]
            rows[[rank, source]] = rows[[source, rank]]
            pivots.append(column)
    reduced = np.unpackbits(rows[: len(pivots)], axis=1, count=n)
    return reduced, np.array(pivots, int), np.setdiff1d(np.arange(n), pivots)


def multiply(
    left: UInt8[np.ndarray, "*rows k"], right: UInt8[np.ndarray, "k n"]
) -> UInt8[np.ndarray, "*rows n"]:
    """A matrix product modulo 2, in floats for the speed of BLAS. The sums are exact up to 2^24."""
    return (left.astype(np.float32) @ right.astype(np.float32) % 2).astype(np.uint8)


def inverse(matrix: UInt8[np.ndarray, "k k"]) -> UInt8[np.ndarray, "k k"]:
    """The inverse of a square matrix of full rank."""
    k = len(matrix)
    return row_reduce(np.hstack([matrix, np.eye(k, dtype=np.uint8)]))[0][:, k:]


def is_identity(matrix: UInt8[np.ndarray, "rows n"]) -> bool:
    """Whether the matrix is I."""
    rows, columns = matrix.shape
    return rows == columns == np.count_nonzero(matrix) and bool(matrix.diagonal().all())


def unit_columns(matrix: UInt8[np.ndarray, "k n"]) -> Int[np.ndarray, " k"] | None:
    """For each row, a column whose only 1 is in that row; None if some row has none."""
    k, n = matrix.shape
    if is_identity(matrix[:, -k:]):  # [P I] keeps its bytes together even if P has unit columns.
        return np.arange(n - k, n)
    alone = (matrix == 1) & (matrix.sum(0, keepdims=True) == 1)
    return alone.argmax(1) if alone.any(1).all() else None


def rank(matrix: UInt8[np.ndarray, "rows n"]) -> int:
    """The number of independent rows."""
    return len(row_reduce(matrix)[1])


def null_space(matrix: UInt8[np.ndarray, "rows n"]) -> UInt8[np.ndarray, "free n"]:
    """A basis of the null space, which is the identity on the columns that are not pivots."""
    reduced, pivots, others = row_reduce(matrix)
    basis = np.zeros((len(others), matrix.shape[1]), np.uint8)
    basis[np.arange(len(others)), others] = 1
    basis[:, pivots] = reduced[:, others].T
    return basis


def systematic_on(
    generator: UInt8[np.ndarray, "k n"], positions: Int[np.ndarray, " k"]
) -> UInt8[np.ndarray, "k n"]:
    """The generator of the same code with the message at `positions`, which are independent."""
    return multiply(inverse(generator[:, positions]), generator)
