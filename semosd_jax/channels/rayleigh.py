"""Fast Rayleigh fading with a receiver that knows the gain."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt8

from semosd_jax.channels.bpsk import add_noise


@dataclasses.dataclass(frozen=True)
class Rayleigh:
    """y = h x + noise, with a gain h of mean square 1 drawn anew for each bit."""

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """See `Channel`. The LLR is 2 h y / variance."""
        gain_key, noise_key = jax.random.split(key)
        power_gain = jax.random.exponential(gain_key, bits.shape, jnp.float32)
        # Dividing by the gain leaves AWGN. The floor keeps a draw of exactly 0 finite.
        faded = variance / jnp.maximum(power_gain, 1e-9)
        return 2 * add_noise(noise_key, bits, faded) / faded
