"""Work on only some blocks of a batch, in bounded memory, inside one compiled program.

A `cond` under `vmap` runs both branches. Here the blocks that need work are gathered into chunks
of a fixed size instead, and a loop runs once for each chunk that is needed.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from semosd_jax.runtime.devices import chunk_size
from semosd_jax.runtime.indexing import top_k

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
    if batch == 1:
        # A loop, which `vmap` too can skip. XLA would hoist the update out, but for the barrier.
        def once(index: Array, state: State) -> State:
            new = update(*jax.lax.optimization_barrier((index, (state, inputs)))[1])
            return jax.tree.map(lambda x, y: y.astype(x.dtype), state, new)

        return jax.lax.fori_loop(0, active[0].astype(jnp.int32), once, state)
    size = min(chunk_size(chunk), batch)
    order = jnp.arange(batch, dtype=jnp.int32)
    if work is not None and size < batch:
        order = top_k(work.astype(jnp.float32), batch)[1]
        active = active[order]
    place = jnp.cumsum(active, dtype=jnp.int32)
    slots = batch + -batch % size
    queue = jnp.full(slots, batch, jnp.int32)
    queue = _set_rows(queue, jnp.where(active, place - 1, slots), order)

    def one_chunk(index: Array, state: State) -> State:
        rows = jax.lax.dynamic_slice_in_dim(queue, index * size, size)
        read = jnp.where(rows < batch, rows, rows[0])  # Spare slots repeat a row and are dropped.
        new = update(*take_rows((state, inputs), read))
        return jax.tree.map(lambda x, y: _set_rows(x, rows, y), state, new)

    return jax.lax.fori_loop(0, -(-place[-1] // size), one_chunk, state)


def take_rows(state: State, rows: Int[Array, "..."], axis: int = 0) -> State:
    """The given rows of every array. They must exist, since bounds are not checked."""
    at = (*[slice(None)] * axis, rows)
    exact: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return jax.tree.map(lambda x: jnp.asarray(x).at[at].get(**exact), state)


def _set_rows(array: Array, rows: Int[Array, " count"], values: Array) -> Array:
    return array.at[rows].set(values, mode="drop", wrap_negative_indices=False)


def in_chunks(function: Callable[..., State], *inputs: Any, chunk: int) -> State:
    """`function(*inputs)` for a function that treats rows alike, a chunk at a time."""
    batch = len(jax.tree.leaves(inputs)[0])
    size = min(chunk_size(chunk), batch)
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
