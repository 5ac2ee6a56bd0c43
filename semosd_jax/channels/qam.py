"""Square QAM with Gray mapping and exact bit LLRs, and block fading for it and for BPSK."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt8

from semosd_jax.bits import BYTE_BITS
from semosd_jax.channels.bpsk import AWGN, with_fading
from semosd_jax.errors import InputError, check_integer


def _levels(bits: Float[Array, "*batch half"]) -> Float[Array, "*batch"]:
    """The odd integer that Gray-coded bits give on one axis (3GPP TS 38.211, section 5.1)."""
    signs = 1 - 2 * bits
    level = signs[..., -1]
    for depth in range(1, bits.shape[-1]):
        level = signs[..., -1 - depth] * (2**depth - level)
    return level


@dataclasses.dataclass(frozen=True)
class QAM:
    """Square QAM on AWGN, mapped as in 5G. A symbol takes the next bits, with no interleaver.

    Random bits fill a block's last symbol, as the next block's would. Eb/N0 does not count them.

    Attributes:
      points: 4 for QPSK, 16, 64 or 256.
    """

    points: int

    def __post_init__(self) -> None:
        if self.points not in (4, 16, 64, 256):
            raise InputError(f"square QAM has 4, 16, 64 or 256 points, not {self.points!r}")

    @property
    def bits_per_symbol(self) -> int:
        """log2 of `points`."""
        return int(self.points).bit_length() - 1

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, "..."]
    ) -> Float[Array, "*batch n"]:
        """See `Channel`. `variance` may have a value for each bit, alike within a symbol."""
        (*batch, n), size = bits.shape, self.bits_per_symbol
        fill_key, noise_key = jax.random.split(key)
        fill = jax.random.bernoulli(fill_key, 0.5, (*batch, -n % size))
        # The last axes are the symbol, I or Q, and the bits on that axis.
        sent = jnp.concatenate([bits, fill], -1, jnp.float32)
        sent = sent.reshape(*batch, -(-n // size), size // 2, 2).swapaxes(-1, -2)
        # Levels are odd integers, whose energy a bit scales the noise.
        noise = jnp.broadcast_to(variance, bits.shape)[..., ::size, None]
        noise *= 2 * (self.points - 1) / 3 / size
        received = jnp.sqrt(noise) * jax.random.normal(noise_key, sent.shape[:-1], jnp.float32)
        llr = self._demap(_levels(sent) + received, noise)
        return llr.swapaxes(-1, -2).reshape(*batch, n + fill.shape[-1])[..., :n]

    def _demap(self, received: Array, noise: Array) -> Float[Array, "*batch symbols 2 half"]:
        """Each bit's LLR, summed over all the levels of its axis."""
        half = self.bits_per_symbol // 2
        labels = np.expand_dims(BYTE_BITS[: 2**half, -half:], tuple(range(received.ndim)))
        level = _levels(jnp.asarray(labels, jnp.float32))
        # The term in received^2 is the same for all levels.
        density = (level * (received[..., None] - level / 2) / noise[..., None])[..., None]
        zero, one = (jax.nn.logsumexp(density, -2, where=labels == bit) for bit in (0, 1))
        return zero - one


@dataclasses.dataclass(frozen=True)
class BlockFading:
    """Rayleigh fading, whose gain the receiver knows. It is drawn afresh at each block's start.

    Attributes:
      coherence: And again after every so many symbols. Default: one gain for the whole block.
      modulation: `AWGN()` for BPSK, or a `QAM`.
    """

    coherence: int | None = None
    modulation: AWGN | QAM = AWGN()

    def __post_init__(self) -> None:
        if self.coherence is not None:
            check_integer("coherence", self.coherence, 1, 10**9)
        if type(self.modulation) not in (AWGN, QAM):
            raise InputError(f"a modulation is so.AWGN() or a so.QAM, not {self.modulation!r}")

    @property
    def bits_per_symbol(self) -> int:
        """That of the modulation."""
        return self.modulation.bits_per_symbol

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """See `Channel`."""
        n = bits.shape[-1]
        span = min(n, (self.coherence or n) * self.bits_per_symbol)
        return with_fading(self.modulation, span, key, bits, variance)
