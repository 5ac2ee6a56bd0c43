"""The channel and the prior as one score (paper, section III-C)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from semosd_jax.bits import bit_llrs, byte_costs


def fuse_bits(
    llr: Float[Array, "batch n"], log_prior: Float[Array, "batch bytes 256"], alpha: float
) -> Float[Array, "batch n"]:
    """The fused LLR (eqs. 9 to 12 and 14). Row normalisation cancels in the difference."""
    semantic = bit_llrs(jnp.exp(log_prior - log_prior.max(-1, keepdims=True)))
    k = semantic.shape[1]
    return jnp.concatenate([alpha * llr[:, :k] + (1 - alpha) * semantic, llr[:, k:]], 1)


def fuse_bytes(
    llr: Float[Array, "batch n"], log_prior: Float[Array, "batch bytes 256"], alpha: float
) -> Float[Array, "batch bytes 256"]:
    """The fused byte score (eq. 13), up to a constant for each byte."""
    return (1 - alpha) * log_prior - alpha * byte_costs(llr[:, : 8 * log_prior.shape[1]])
