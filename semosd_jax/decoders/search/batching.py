"""Work on only some blocks of a batch, in bounded memory, inside one compiled program.

A `cond` under `vmap` runs both branches. Here the blocks that need work are gathered into chunks
of a fixed size instead, and a loop runs once for each chunk that is needed.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from semosd_jax.runtime.devices import for_backend

State = TypeVar("State")


def update_where(
    active: Bool[Array, " batch"],
    update: Callable[[State, Any], State],
    state: State,
    inputs: Any,
    chunk: int,
    work: Int[Array, " batch"] | None = None,
) -> State:
    """Replaces the active rows of `state` by `update(those rows, the same rows of inputs)`.

    Rows with a like amount of `work` share a chunk, which takes as long as its slowest row.
    """
    batch = len(active)
    size = min(for_backend(chunk), batch)
    order = jnp.arange(batch, dtype=jnp.int32)
    if work is not None and size < batch:
        order = jnp.argsort(-work).astype(jnp.int32)
        active = active[order]
    place = jnp.cumsum(active, dtype=jnp.int32)
    slots = batch + -batch % size
    queue = jnp.full(slots, batch, jnp.int32)
    queue = queue.at[jnp.where(active, place - 1, slots)].set(order, mode="drop")

    def one_chunk(index: Array, state: State) -> State:
        rows = jax.lax.dynamic_slice_in_dim(queue, index * size, size)
        read = jnp.where(rows < batch, rows, rows[0])  # Spare slots repeat a row and are dropped.
        own = jax.tree.map(lambda x: x[read], (state, inputs))
        if batch == 1:  # XLA would find the update the same in every pass, and hoist it out.
            _, own = jax.lax.optimization_barrier((index, own))
        new = update(*own)
        return jax.tree.map(lambda x, y: x.at[rows].set(y, mode="drop"), state, new)

    return jax.lax.fori_loop(0, -(-place[-1] // size), one_chunk, state)


def in_chunks(function: Callable[..., State], *inputs: Any, chunk: int) -> State:
    """`function(*inputs)` for a function that treats rows alike, a chunk at a time."""
    batch = len(jax.tree.leaves(inputs)[0])
    size = min(for_backend(chunk), batch)
    if size == batch:
        return function(*inputs)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -batch % size)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(len(padded) // size, size, *x.shape[1:])

    results = jax.lax.map(lambda rows: function(*rows), jax.tree.map(split, inputs))
    return jax.tree.map(lambda x: x.reshape(len(x) * size, *x.shape[2:])[:batch], results)


def select(take: Bool[Array, " batch"], new: State, old: State) -> State:
    """Row by row, `new` where `take` and `old` elsewhere."""
    return jax.tree.map(
        lambda x, y: jnp.where(take.reshape(-1, *[1] * (x.ndim - 1)), x, y), new, old
    )


def top_k(scores: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`, kept in the one form that XLA on a CPU does not turn into a full sort.

    That form is a matrix whose results are not sliced. One barrier around both results crashes
    the compiler on several devices, so each has its own.
    """
    results = jax.lax.top_k(scores.reshape(-1, scores.shape[-1]), count)
    values, index = (jax.lax.optimization_barrier(x) for x in results)
    return values.reshape(*scores.shape[:-1], count), index.reshape(*scores.shape[:-1], count)


def argmin(values: Array, axis: int = -1) -> Array:
    """As two plain minima: XLA on a CPU does not vectorise its own."""
    index = jax.lax.broadcasted_iota(jnp.float32, values.shape, axis % values.ndim)
    is_least = values == values.min(axis, keepdims=True)
    return jnp.where(is_least, index, values.shape[axis] - 1).min(axis).astype(jnp.int32)


def pick(rows: Array, index: Array) -> Array:
    """For each block, the entries `index` of its second axis."""
    batch, size, *rest = rows.shape
    # One flat index is quicker than a pair, which XLA would first write out.
    first = size * np.arange(batch, dtype=np.int32).reshape(-1, *[1] * (index.ndim - 1))
    flat = first + jnp.clip(index, 0, size - 1)
    return jnp.take(rows.reshape(batch * size, *rest), flat, 0, mode="clip")


def put(rows: Array, index: Int[Array, "batch count"], values: Array) -> Array:
    """For each block, `values` at the distinct entries `index`. Any past the end are dropped."""
    batch, size = rows.shape
    flat = index + size * np.arange(batch, dtype=np.int32)[:, None]
    flat = jnp.where(index < size, flat, rows.size).ravel()
    return rows.ravel().at[flat].set(values.ravel(), mode="drop").reshape(rows.shape)
