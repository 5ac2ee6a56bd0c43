"""The GRU's gates, and the bfloat16 products that shorten its training on a recent CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def gates(
    hidden: Float[Array, "batch width"],
    drive: Float[Array, "batch gates"],
    recurrent: Float[Array, "batch gates"],
) -> Float[Array, "batch width"]:
    """The next hidden state, from the products of the input and of `hidden` (Cho et al., 2014)."""
    fed, kept = jnp.split(drive, 3, -1), jnp.split(recurrent, 3, -1)
    # A sigmoid, in the form that XLA computes quicker on a CPU.
    reset, update = (0.5 + 0.5 * jnp.tanh(0.5 * (fed[i] + kept[i])) for i in (0, 1))
    return update * hidden + (1 - update) * jnp.tanh(fed[2] + reset * kept[2])


def _half(x: Array) -> Array:
    """The barrier keeps a transpose out of the product, where XLA has no quick kernel for it."""
    return jax.lax.optimization_barrier(x.astype(jnp.bfloat16))


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, preferred_element_type=jnp.float32)


def _kernel_gradient(x: Float[Array, "length batch fed"], g: Array) -> Float[Array, "fed out"]:
    """A step at a time, so that the factors stay in the cache."""

    def add(total: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _product(_half(own[0].T), _half(own[1])), None

    return jax.lax.scan(add, jnp.zeros((x.shape[2], g.shape[2]), jnp.float32), (x, g))[0]


@jax.custom_vjp
def half_linear(x: Float[Array, "length batch fed"], kernel: Float[Array, "fed out"]) -> Array:
    """A bfloat16 product whose gradients are too. JAX's own would keep one factor in float32."""
    half = _half(kernel)
    return jax.lax.map(lambda own: _product(_half(own), half), x)


half_linear.defvjp(
    lambda x, kernel: (half_linear(x, kernel), (x, kernel)),
    lambda kept, g: (half_linear(g, kept[1].T), _kernel_gradient(kept[0], g)),
)


@jax.custom_vjp
def half_recurrence(
    drive: Float[Array, "length batch gates"], kernel: Float[Array, "width gates"]
) -> Float[Array, "length batch width"]:
    """The hidden state after each step from zero."""
    return _forward(drive, kernel)[0]


def _forward(drive: Array, kernel: Array) -> tuple[Array, tuple[Array, ...]]:
    half = _half(kernel)

    def step(hidden: Array, fed: Array) -> tuple[Array, Any]:
        recurrent = _product(_half(hidden), half)
        after = gates(hidden, fed, recurrent)
        return after, (after, recurrent)

    start = jnp.zeros((drive.shape[1], len(kernel)), jnp.float32)
    _, (after, recurrent) = jax.lax.scan(step, start, drive)
    return after, (jnp.concatenate([start[None], after[:-1]]), drive, recurrent, kernel)


def _backward(kept: tuple[Array, ...], wanted: Array) -> tuple[Array, Array]:
    before, drive, recurrent, kernel = kept
    transposed = _half(kernel.T)

    def step(later: Array, own: tuple[Array, ...]) -> tuple[Array, Any]:
        to_hidden, to_drive, to_recurrent = jax.vjp(gates, *own[1:])[1](later + own[0])
        return to_hidden + _product(_half(to_recurrent), transposed), (to_drive, to_recurrent)

    steps = (wanted, before, drive, recurrent)
    _, (to_drive, to_recurrent) = jax.lax.scan(step, 0 * wanted[0], steps, reverse=True)
    return to_drive, _kernel_gradient(before, to_recurrent)


half_recurrence.defvjp(_forward, _backward)
