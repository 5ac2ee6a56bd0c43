"""BPSK: what a channel is, the memoryless ones, and sending codewords through any."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt8

from semosd_jax.codes.linear import Code, check_bits
from semosd_jax.errors import check_range

EBN0_RANGE_DB = (-50, 100)


class Channel(Protocol):
    """A channel with its receiver. It must be hashable, as a function or frozen dataclass is.

    For an Es/N0 it needs the attribute `bits_per_symbol`, which is 1 for BPSK.
    """

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """LLRs of `bits` (positive favours 0) with an energy of 1 a bit and this mean N0 / 2."""


def add_noise(
    key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, "..."]
) -> Float[Array, "*batch n"]:
    """BPSK, with 0 sent as +1, plus Gaussian noise (paper, eq. 1)."""
    noise = jax.random.normal(key, bits.shape, jnp.float32)
    return 1 - 2 * bits.astype(jnp.float32) + jnp.sqrt(variance) * noise


@dataclasses.dataclass(frozen=True)
class AWGN:
    """Additive white Gaussian noise."""

    bits_per_symbol = 1

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """See `Channel`."""
        return 2 * add_noise(key, bits, variance) / variance


def with_fading(
    channel: Channel, span: int, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Array
) -> Float[Array, "*batch n"]:
    """The LLRs of a Gaussian `channel` under a known Rayleigh gain, new every `span` bits."""
    (*batch, n), (gain_key, noise_key) = bits.shape, jax.random.split(key)
    power_gain = jax.random.exponential(gain_key, (*batch, -(-n // span)), jnp.float32)
    # Dividing by the gain leaves AWGN. The floor keeps a draw of exactly 0 finite.
    faded = variance / jnp.maximum(jnp.repeat(power_gain, span, -1)[..., :n], 1e-9)
    return channel(noise_key, bits, faded)


@dataclasses.dataclass(frozen=True)
class Rayleigh:
    """Fast fading: y = h x + noise, with a known gain h of mean square 1, new for each bit."""

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """See `Channel`. The LLR is 2 h y / variance."""
        return with_fading(AWGN(), 1, key, bits, variance)


@dataclasses.dataclass(frozen=True)
class BSC:
    """Hard-decided BPSK: a bit flips with probability p = Q(1 / sqrt(variance))."""

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """See `Channel`. LLRs are ±log((1 - p) / p), with the signs that AWGN gives for `key`."""
        margin = 1 / jnp.sqrt(jnp.asarray(variance, jnp.float32))
        reliability = log_ndtr(margin) - log_ndtr(-margin)
        return jnp.where(add_noise(key, bits, variance) < 0, -reliability, reliability)


def noise_variance(ebn0_db: ArrayLike, rate: float) -> Float[Array, ""]:
    """The noise variance for symbols of unit energy: 1 / (2 R Eb/N0)."""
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
