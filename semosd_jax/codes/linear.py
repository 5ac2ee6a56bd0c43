"""A binary linear code with its encoder, from a generator or a parity-check matrix."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt8

from semosd_jax.bits import multiply_mod2
from semosd_jax.codes import crc, encoders, gf2, puncturing
from semosd_jax.codes.field import Field
from semosd_jax.errors import InputError, check_integer
from semosd_jax.io import files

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
        """The number of wrong symbols that can be corrected."""
        return self.roots // 2


class Design(NamedTuple):
    """What the decoder of a code's own family needs, and [I | P] does not show.

    Attributes:
      family: `nr_ldpc`, `nr_polar`, `conv`, `tbcc` or `parity_check`.
      generators: A convolutional code's, in binary digits.
      checks: The parity-check matrix as it was given.
    """

    family: str
    generators: tuple[str, ...] = ()
    checks: UInt8[np.ndarray, "rows n"] | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Code:
    """A binary linear code. Two are equal when they encode and decode alike.

    Decoders work on [I | P], whose first k bits are the information bits. They are the message
    itself unless the encoder is not systematic.

    Attributes:
      name: For display.
      parity: P of [I | P].
      columns: The place in a codeword of each column of [I | P].
      algebra: Present for RS and BCH codes.
      mixing: The invertible matrix that takes a message to its information bits, or None if
        they are the same.
      origin: For display: how the file was read, or how the code was built.
      coset: The codeword of the zero message, which is added to all, or None if it is zero. A CRC
        with an initial value or a final XOR has one.
      design: Its family, for Sionna's decoders, or None. A CRC, shortening or puncturing drops it.
      inner: For a code with a CRC, the code that encodes the message and CRC together.
      crc_bits: For such an inner code, how many of its message's last bits are the CRC.
    """

    name: str
    parity: UInt8[np.ndarray, "k checks"]
    columns: Int[np.ndarray, " n"]
    algebra: Algebra | None = None
    mixing: UInt8[np.ndarray, "k k"] | None = None
    origin: str | None = None
    coset: UInt8[np.ndarray, " n"] | None = None
    design: Design | None = None
    inner: "Code | None" = None
    crc_bits: int = 0

    def __post_init__(self) -> None:
        for array in (self.parity, self.columns, self.mixing, self.coset):
            if array is not None:
                array.flags.writeable = False

    @classmethod
    def from_generator(
        cls, generator: ArrayLike, name: str = "custom", *, systematic: bool = False
    ) -> "Code":
        """The code whose encoder sends u G.

        Args:
          generator: G, of zeros and ones. With dependent rows it is no encoder, and is read as
            if `systematic` were set.
          name: For display.
          systematic: Keeps only G's row space, with the message in its first independent columns.
        """
        matrix = _checked(generator, name)
        reduced, pivots, others = gf2.row_reduce(matrix)
        row_space = cls._of(name, reduced[:, others], pivots, others)
        if systematic or np.array_equal(reduced, matrix):
            return row_space
        if len(reduced) < len(matrix):
            files.note(
                f"{name} has {len(matrix)} rows of rank {len(reduced)}, so it is no encoder: "
                f"the message is taken to be in its first {len(reduced)} independent columns"
            )
            return row_space
        if (units := gf2.unit_columns(matrix)) is None:
            return dataclasses.replace(row_space, mixing=np.ascontiguousarray(matrix[:, pivots]))
        others = np.setdiff1d(np.arange(matrix.shape[1]), units)
        return cls._of(name, matrix[:, others], units, others)

    @classmethod
    def from_parity_check(cls, parity_check: ArrayLike, name: str = "custom") -> "Code":
        """The null space of a 0/1 matrix, whose rows may be redundant."""
        matrix = _checked(parity_check, name)
        # Checks take their pivots from the right, which leaves the message as far left as can be.
        reduced, pivots, others = gf2.row_reduce(matrix[:, ::-1])
        last = matrix.shape[1] - 1
        parity = reduced[::-1, others[::-1]].T
        code = cls._of(name, parity, last - others[::-1], last - pivots[::-1])
        return dataclasses.replace(code, design=Design("parity_check", checks=matrix))

    @classmethod
    def from_encoder(cls, encode: encoders.Encoder, k: int, name: str = "custom") -> "Code":
        """The code of any affine encoder, such as Sionna's or komm's. Any other is refused.

        Args:
          encode: From a NumPy array of k integer bits to its codeword. It is called on the zero
            message and on each unit message, and then checked on 128 random ones.
          k: The number of bits in a message.
          name: For display.
        """
        check_integer("k", k, 1, MAX_LENGTH - 1)
        generator, coset = encoders.affine_form(encode, k, name)
        code = cls.from_generator(generator, name)
        return dataclasses.replace(code, coset=coset if coset.any() else None)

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
        """The number of bits in a message."""
        return self.parity.shape[0]

    @property
    def n(self) -> int:
        """The number of bits in a codeword."""
        return len(self.columns)

    @property
    def rate(self) -> float:
        """The code rate, k / n."""
        return self.k / self.n

    @property
    def generator(self) -> UInt8[np.ndarray, "k n"]:
        """The matrix that `encode` multiplies by, before it adds any `coset`."""
        rows = np.hstack([np.eye(self.k, dtype=np.uint8), self.parity])[:, np.argsort(self.columns)]
        return rows if self.mixing is None else gf2.multiply(self.mixing, rows)

    @property
    def is_systematic(self) -> bool:
        """Whether a codeword holds the message as it is, at `columns[:k]`."""
        return self.mixing is None

    @functools.cached_property
    def unmixing(self) -> UInt8[np.ndarray, "k k"] | None:
        """The matrix that takes information bits to the message, or None if they are the same."""
        return None if self.mixing is None else gf2.inverse(self.mixing)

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
                "whose k is a multiple of 8, shorten it with for_text(), or send random bits"
            )

    def for_text(self) -> "Code":
        """This code, shortened if need be until k is whole bytes."""
        if self.k < 8:
            raise InputError(
                f"text needs whole bytes, and {self.name} has k = {self.k} bits: use a code "
                "with k of 8 or more, or send random bits"
            )
        return self.shortened(self.k % 8)

    def shortened(self, bits: int) -> "Code":
        """The (n - bits, k - bits) code whose first information bits are 0 and are not sent."""
        check_integer("shorten", bits, 0, self.k - 1)
        if not bits:
            return self
        dropped = self.columns[:bits]
        allowed = gf2.multiply(gf2.null_space(self.generator[:, dropped].T), self.generator)
        # Leading zeros change no syndrome, so whole symbols leave the algebra as it is.
        algebra = self.algebra if self.algebra and bits % self.algebra.symbol_bits == 0 else None
        sent, coset = np.delete(allowed, dropped, 1), np.delete(self._zero_word, dropped)
        inner = self.inner if self.inner and self.inner.is_systematic else None
        inner = inner.shortened(bits) if inner and (inner.columns[:bits] == dropped).all() else None
        return self._derived(sent, coset, f"shortened by {bits}", algebra, inner)

    def punctured(self, bits: puncturing.Puncture) -> "Code":
        """The code that leaves some bits unsent.

        Args:
          bits: A count, which drops the last parity bits, or positions that count from 0, as a
            sequence or as in `"0:15,127"`. A range includes both ends.
        """
        dropped = puncturing.positions(bits, self.n, self.columns[self.k :])
        if not len(dropped):
            return self
        sent = np.delete(self.generator, dropped, 1)
        if gf2.rank(sent) < self.k:
            raise InputError(
                f"without those {len(dropped)} bits, two messages of {self.name} have the same "
                "codeword: puncture fewer or others"
            )
        coset, inner = np.delete(self._zero_word, dropped), None
        with contextlib.suppress(InputError):  # Only the CRC may still tell its messages apart.
            inner = self.inner and self.inner.punctured(dropped)
        return self._derived(sent, coset, f"punctured by {len(dropped)}", None, inner)

    def with_crc(self, polynomial: str | int) -> "Code":
        """The code whose message is followed by its CRC, and then encoded by this one.

        Args:
          polynomial: A name such as `crc16`, its width alone, `"0x11021"` or `"16:0x1021"`; or
            a catalogue name such as `CRC-32` or `crc-16/ibm-3740`.
        """
        check = crc.named(polynomial)
        if (width := check.width) >= self.k:
            raise InputError(f"a CRC of {width} bits leaves no message in {self.name}'s {self.k}")
        generator, coset = (gf2.multiply(x, self.generator) for x in check.encoder(self.k - width))
        inner = dataclasses.replace(self, crc_bits=width)
        return self._derived(generator, coset ^ self._zero_word, check.name, self.algebra, inner)

    @property
    def _zero_word(self) -> UInt8[np.ndarray, " n"]:
        return np.zeros(self.n, np.uint8) if self.coset is None else self.coset

    def _derived(
        self,
        generator: np.ndarray,
        coset: np.ndarray,
        change: str,
        algebra: Algebra | None,
        inner: "Code | None",
    ) -> "Code":
        """The code u G + `coset`, named after this one and the `change` that made it."""
        code = Code.from_generator(generator, f"{self.name} ({change})")
        kept: dict[str, Any] = {"origin": self.origin, "crc_bits": self.crc_bits, "inner": inner}
        return dataclasses.replace(
            code, algebra=algebra, coset=coset if coset.any() else None, **kept
        )

    def encode(self, message: ArrayLike) -> UInt8[Array, "*batch n"]:
        """Codewords for messages of k bits."""
        bits = check_bits(message, self.k, f"a message of {self.name}")
        return self.in_code_order(self.append_parity(self.information_of(bits)))

    def information_of(self, message: UInt8[Array, "*batch k"]) -> UInt8[Array, "*batch k"]:
        """The bits that the message's codeword has at `columns[:k]`."""
        return message if self.mixing is None else multiply_mod2(message, self.mixing)

    def message_of(self, information: UInt8[Array, "*batch k"]) -> UInt8[Array, "*batch k"]:
        """The message whose codeword has these bits at `columns[:k]`."""
        return information if self.unmixing is None else multiply_mod2(information, self.unmixing)

    def append_parity(self, message: UInt8[Array, "*batch k"]) -> UInt8[Array, "*batch n"]:
        """Codewords from their information bits, which come first: the order decoders work in."""
        return jnp.concatenate([message, multiply_mod2(message, self.parity)], -1)

    def message_first(self, word: Array) -> Array:
        """Reorders the last axis from the code's order to [I | P], and takes off any `coset`.

        Floats are taken as LLRs, and other types as bits.
        """
        word = self._plus_coset(word)
        return word if self._in_order else word[..., self.columns]

    def in_code_order(self, word: Array) -> Array:
        """Reorders the last axis from [I | P] to the code's column order, and adds any `coset`."""
        return self._plus_coset(word if self._in_order else word[..., np.argsort(self.columns)])

    def _plus_coset(self, word: Array) -> Array:
        if self.coset is None:
            return word
        coset = self.coset.reshape(*[1] * (word.ndim - 1), -1).astype(word.dtype)
        return word * (1 - 2 * coset) if jnp.issubdtype(word.dtype, jnp.floating) else word ^ coset

    @property
    def _in_order(self) -> bool:
        return bool((self.columns == np.arange(self.n)).all())

    @functools.cached_property
    def digest(self) -> str:
        """Identifies the code and its encoder by content."""
        algebra = self.algebra and (self.algebra.field.degree, *self.algebra[1:])
        content = f"{self.k} {self.columns.tolist()} {algebra}".encode() + self.parity.tobytes()
        if self.mixing is not None:
            content += b" mixing " + self.mixing.tobytes()
        if self.coset is not None:
            content += b" coset " + self.coset.tobytes()
        if self.crc_bits:
            content += f" crc {self.crc_bits}".encode()
        return hashlib.sha256(content).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Code({self.name}, n={self.n}, k={self.k})"


def check_bits(value: ArrayLike, count: int, what: str) -> UInt8[Array, "*batch count"]:
    """`value` as bits, with `count` on its last axis. Under a trace only that is checked."""
    traced = isinstance(value, jax.core.Tracer)
    bits = jnp.asarray(value) if traced else np.asarray(value)
    if bits.shape[-1:] != (count,):
        raise InputError(f"{what} has {count} bits, got an array of shape {bits.shape}")
    if not traced and not np.isin(bits, (0, 1)).all():
        raise InputError(f"{what} must hold only 0 and 1")
    return jnp.asarray(bits, jnp.uint8)


def check_dimension(family: str, n: int, k: int, dimensions: Collection[int]) -> None:
    """Raises unless the family has an (n, k) code, and names the nearest that it has."""
    if k not in dimensions:
        below = sorted(d for d in dimensions if d < k)
        above = sorted(d for d in dimensions if d > k)
        nearest = [f"({n}, {d})" for d in below[-1:] + above[:1]]
        verb = "are" if len(nearest) > 1 else "is"
        raise InputError(f"no {family} code ({n}, {k}): the nearest {verb} {' and '.join(nearest)}")


def check_size(name: str, columns: int, rows: int = 0) -> None:
    """Refuses a code or a matrix past the limits, before anything is allocated for it."""
    if columns > MAX_LENGTH or rows > 2 * MAX_LENGTH:
        raise InputError(
            f"{name} is too large: the limits are {MAX_LENGTH} bits and {2 * MAX_LENGTH} rows"
        )


def check_binary(matrix: np.ndarray, name: str, hint: str = "") -> UInt8[np.ndarray, "rows n"]:
    """A matrix as bits. The error for any other value names its place, and ends in `hint`."""
    if (wrong := (matrix != 0) & (matrix != 1)).any():
        row, column = divmod(int(wrong.argmax()), matrix.shape[1])
        place = f"{name}, row {row + 1}, column {column + 1}"
        raise InputError(f"{place}: {matrix[row, column]} is not 0 or 1{hint}")
    return (matrix == 1).astype(np.uint8)


def _checked(matrix: ArrayLike, name: str) -> UInt8[np.ndarray, "rows n"]:
    array = np.asarray(matrix)
    if array.ndim != 2 or not array.size:
        raise InputError(f"{name} must be a matrix, got shape {array.shape}")
    check_size(name, array.shape[1], array.shape[0])
    return check_binary(array, name)
