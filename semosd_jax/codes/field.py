"""GF(2^m): tables to build codes on the host, and table-free products for batches."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt16

# By degree, the primitive polynomials that MATLAB and galois use for BCH codes.
POLYNOMIALS = {
    2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x89,
    8: 0x11D, 9: 0x211, 10: 0x409, 11: 0x805, 12: 0x1053,
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Field:
    """The field with 2^degree elements, whose primitive element is x."""

    degree: int

    @property
    def period(self) -> int:
        """The number of non-zero elements."""
        return 2**self.degree - 1

    @functools.cached_property
    def _exp(self) -> Int[np.ndarray, " period"]:
        values = [1]
        for _ in range(self.period - 1):
            doubled = values[-1] << 1
            values.append(doubled ^ POLYNOMIALS[self.degree] * (doubled >> self.degree))
        return np.array(values, np.uint16)

    @functools.cached_property
    def _log(self) -> Int[np.ndarray, " size"]:
        return np.concatenate([[0], np.argsort(self._exp)])

    @property
    def inverses(self) -> UInt16[np.ndarray, " size"]:
        """1 / a for every a, with 1 standing in for 1 / 0."""
        return self.power(-self._log)

    def power(self, exponent: Int[np.ndarray, "*shape"] | int) -> UInt16[np.ndarray, "*shape"]:
        """The primitive element x to any whole power."""
        return self._exp[np.asarray(exponent) % self.period]

    def times(self, a: np.ndarray, b: np.ndarray) -> UInt16[np.ndarray, "..."]:
        """Elementwise products in the field, on the host."""
        return np.where((a != 0) & (b != 0), self.power(self._log[a] + self._log[b]), 0)

    def polynomial(self, roots: list[int]) -> UInt16[np.ndarray, " terms"]:
        """The monic polynomial with roots x^r, highest power first."""
        result = np.ones(1, np.uint16)
        for root in roots:
            result = np.pad(result, (0, 1)) ^ np.pad(self.times(result, self.power(root)), (1, 0))
        return result

    def multiply(self, a: ArrayLike, b: ArrayLike) -> UInt16[Array, "..."]:
        """Elementwise products in JAX, by shifts and masks, which vectorise as look-ups do not."""
        left, right = jnp.asarray(a, jnp.uint16), jnp.asarray(b, jnp.uint16)
        product = jnp.zeros_like(left)
        for bit in reversed(range(self.degree)):
            overflow = (product >> (self.degree - 1)) * POLYNOMIALS[self.degree]
            product = (product << 1) ^ overflow ^ (left * (right >> bit & 1))
        return product
