"""The channel and the prior as one score (paper, section III-C)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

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


def best_values(
    scores: Float[Array, "batch bytes 256"], count: int
) -> Int[Array, "batch bytes count"]:
    """Each byte's best values in order, in half the time that `top_k` takes on a CPU.

    The sort key of a value is its score's gap to the best, as a float32 whose lowest 8 mantissa
    bits are replaced by the value itself. So one minimum finds both, and gaps that differ by
    less than 3 parts in 100,000 tie.
    """
    gap = jnp.clip(scores.max(-1, keepdims=True) - scores, 1e-30, 1e30).reshape(-1, 256)
    keys = (gap.view(jnp.int32) & ~255 | jnp.arange(256, dtype=jnp.int32)[None]).view(jnp.float32)

    def following(last: Array, _: None) -> tuple[Array, Array]:
        least = jnp.where(keys > last[:, None], keys, jnp.inf).min(1)
        return least, least.view(jnp.int32) & 255

    values = jax.lax.scan(following, jnp.zeros(len(keys), jnp.float32), length=count)[1]
    return values.T.reshape(*scores.shape[:2], count)
