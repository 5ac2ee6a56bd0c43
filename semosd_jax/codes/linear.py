"""A binary linear code in systematic form, from a generator or a parity-check matrix."""

import dataclasses
import functools
import hashlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt8

from semosd_jax.bits import multiply_mod2
from semosd_jax.codes.field import Field
from semosd_jax.errors import InputError

MAX_LENGTH = 4096


class Algebra(NamedTuple):
    """What Berlekamp-Massey needs: codewords vanish at `roots` consecutive powers of x."""

    field: Field
    symbol_bits: int
    first_root: int
    roots: int
    extended: bool = False  # An overall parity bit follows the cyclic part.

    @property
    def t(self) -> int:
        """How many wrong symbols are corrected."""
        return self.roots // 2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Code:
    """A binary linear code. Two are equal when they encode and decode alike.

    Attributes:
      name: For display.
      parity: P of the generator [I | P].
      columns: The place in a codeword of each column of [I | P]. Only a matrix whose first k
        columns are dependent has any other order than message first.
      algebra: Present for RS and BCH codes.
    """

    name: str
    parity: UInt8[np.ndarray, "k checks"]
    columns: Int[np.ndarray, " n"]
    algebra: Algebra | None = None

    def __post_init__(self) -> None:
        self.parity.flags.writeable = self.columns.flags.writeable = False

    @classmethod
    def from_generator(cls, generator: ArrayLike, name: str = "custom") -> "Code":
        """The row space of a 0/1 matrix. Messages are read from its first independent columns."""
        reduced, pivots, others = _row_reduce(_checked(generator, name))
        return cls._of(name, reduced[:, others], pivots, others)

    @classmethod
    def from_parity_check(cls, parity_check: ArrayLike, name: str = "custom") -> "Code":
        """The null space of a 0/1 matrix, whose rows may be redundant."""
        matrix = _checked(parity_check, name)
        # Checks take their pivots from the right, which leaves the message as far left as can be.
        reduced, pivots, others = _row_reduce(matrix[:, ::-1])
        last = matrix.shape[1] - 1
        parity = reduced[::-1, others[::-1]].T
        return cls._of(name, parity, last - others[::-1], last - pivots[::-1])

    @classmethod
    def _of(cls, name: str, parity: np.ndarray, message: np.ndarray, checks: np.ndarray) -> "Code":
        if not parity.size:
            raise InputError(
                f"{name} has n = {sum(parity.shape)} and k = {len(message)}: "
                "a code needs at least one message bit and one parity bit"
            )
        return cls(name, np.ascontiguousarray(parity), np.concatenate([message, checks]))

    @property
    def k(self) -> int:
        """Message bits."""
        return self.parity.shape[0]

    @property
    def n(self) -> int:
        """Codeword bits."""
        return len(self.columns)

    @property
    def rate(self) -> float:
        """k / n."""
        return self.k / self.n

    @property
    def generator(self) -> UInt8[np.ndarray, "k n"]:
        """The matrix that `encode` multiplies by."""
        return np.hstack([np.eye(self.k, dtype=np.uint8), self.parity])[:, np.argsort(self.columns)]

    @property
    def message_bytes(self) -> int:
        """Bytes of text in a block."""
        self.check_whole_bytes()
        return self.k // 8

    def check_whole_bytes(self) -> None:
        """Raises if the code cannot carry text."""
        if self.k % 8:
            raise InputError(
                f"text needs whole bytes, and {self.name} has k = {self.k} bits: use a code "
                "whose k is a multiple of 8, or bm and osd on random bits"
            )

    def encode(self, message: ArrayLike) -> UInt8[Array, "*batch n"]:
        """Codewords for messages of k bits."""
        bits = check_bits(message, self.k, f"a message of {self.name}")
        return self.in_code_order(self.append_parity(bits))

    def append_parity(self, message: UInt8[Array, "*batch k"]) -> UInt8[Array, "*batch n"]:
        """Codewords with the message first, the order in which decoders work."""
        return jnp.concatenate([message, multiply_mod2(message, self.parity)], -1)

    def message_first(self, word: Array) -> Array:
        """Reorders the last axis from the code's column order."""
        return word if self._in_order else word[..., self.columns]

    def in_code_order(self, word: Array) -> Array:
        """The inverse of `message_first`."""
        return word if self._in_order else word[..., np.argsort(self.columns)]

    @property
    def _in_order(self) -> bool:
        return bool((self.columns == np.arange(self.n)).all())

    @functools.cached_property
    def digest(self) -> str:
        """Identifies the code by content."""
        algebra = self.algebra and (self.algebra.field.degree, *self.algebra[1:])
        content = f"{self.k} {self.columns.tolist()} {algebra}".encode() + self.parity.tobytes()
        return hashlib.sha256(content).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Code({self.name}, n={self.n}, k={self.k})"


def check_bits(value: ArrayLike, count: int, what: str) -> UInt8[Array, "*batch count"]:
    """`value` as bits. Under a trace only the shape can be checked."""
    traced = isinstance(value, jax.core.Tracer)
    bits = jnp.asarray(value) if traced else np.asarray(value)
    if bits.shape[-1:] != (count,):
        raise InputError(f"{what} has {count} bits, got an array of shape {bits.shape}")
    if not traced and not np.isin(bits, (0, 1)).all():
        raise InputError(f"{what} must hold only 0 and 1")
    return jnp.asarray(bits, jnp.uint8)


def check_size(name: str, columns: int, rows: int = 0) -> None:
    """Refuses a code past the limits before anything is allocated for it."""
    if columns > MAX_LENGTH or rows > 2 * MAX_LENGTH:
        raise InputError(
            f"{name} is too large: the limits are {MAX_LENGTH} bits and {2 * MAX_LENGTH} rows"
        )


def _checked(matrix: ArrayLike, name: str) -> UInt8[np.ndarray, "rows n"]:
    array = np.asarray(matrix)
    if array.ndim != 2 or not array.size:
        raise InputError(f"{name} must be a matrix, got shape {array.shape}")
    check_size(name, array.shape[1], array.shape[0])
    if len(wrong := np.argwhere((array != 0) & (array != 1))):
        row, column = wrong[0]
        raise InputError(
            f"{name}, row {row + 1}, column {column + 1}: {array[row, column]} is not 0 or 1"
        )
    return array.astype(np.uint8)


def _row_reduce(matrix: UInt8[np.ndarray, "rows n"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The non-zero rows of the reduced echelon form, its pivot columns and its other columns."""
    n = matrix.shape[1]
    rows = np.packbits(matrix, axis=1)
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
