"""The binary symmetric channel."""

import dataclasses

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, PRNGKeyArray, UInt8

from semosd_jax.channels.bpsk import add_noise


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
