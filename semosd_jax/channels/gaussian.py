"""The values of `jax.random.normal`, drawn faster on a CPU.

There JAX runs the rounds of its generator, Threefry-2x32 (Salmon et al., 2011), as a loop that
writes every word to memory in each pass. Written out, they fuse into one vectorised kernel.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def _bits(key: UInt32[Array, " 2"], width: int, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """Each word's index, enciphered, with the two halves of the result joined by XOR."""
    assert width == 32
    schedule = key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    x, y = schedule[0], index + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + group
    return x ^ y


_UNROLLED = define_prng_impl(
    key_shape=threefry_prng_impl.key_shape,
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_bits,
    name="unrolled_threefry",
)


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Standard Gaussians in float32. Any other generator, or way to count, is left to JAX."""
    is_usual = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    if is_usual and jax.default_backend() == "cpu" and math.prod(shape) < 2**32:
        key = jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)
    return jax.random.normal(key, shape, jnp.float32)
