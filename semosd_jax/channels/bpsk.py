"""The channel protocol, AWGN, and sending codewords through a channel."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt8

from semosd_jax.codes.linear import Code, check_bits
from semosd_jax.errors import check_range

EBN0_RANGE_DB = (-50, 100)


class Channel(Protocol):
    """A channel with its receiver. It must be hashable, as a function or frozen dataclass is."""

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """LLRs of `bits` (positive favours 0), sent at unit energy under this mean noise."""


def add_noise(
    key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, "..."]
) -> Float[Array, "*batch n"]:
    """BPSK, with 0 sent as +1, plus Gaussian noise (paper, eq. 1)."""
    noise = jax.random.normal(key, bits.shape, jnp.float32)
    return 1 - 2 * bits.astype(jnp.float32) + jnp.sqrt(variance) * noise


@dataclasses.dataclass(frozen=True)
class AWGN:
    """Additive white Gaussian noise."""

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """See `Channel`."""
        return 2 * add_noise(key, bits, variance) / variance


def noise_variance(ebn0_db: ArrayLike, rate: float) -> Float[Array, ""]:
    """1 / (2 R Eb/N0)."""
    return 1 / (2 * rate * 10 ** (jnp.asarray(ebn0_db, jnp.float32) / 10))


def transmit(
    key: PRNGKeyArray,
    code: Code,
    codewords: ArrayLike,
    ebn0_db: ArrayLike,
    channel: Channel = AWGN(),
) -> Float[Array, "*batch n"]:
    """The receiver's LLRs for codewords sent at one Eb/N0. A positive LLR favours 0."""
    if not isinstance(ebn0_db, jax.core.Tracer):
        check_range("ebn0_db", np.asarray(ebn0_db).tolist(), *EBN0_RANGE_DB)
    bits = check_bits(codewords, code.n, f"a codeword of {code.name}")
    return channel(key, bits, noise_variance(ebn0_db, code.rate))
