"""Gathers, scatters and selections, each in the form that suits the platform it is compiled for.

A TPU gathers and scatters one index at a time, and its compiler takes seconds over every sort and
every large scatter. But it compares thousands of numbers at once. So there an index is compared
with every place that it could name. Both forms give the same result.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

# These three are estimates for a TPU, and none was timed.
_COMPARED_VALUES = 2**12  # So many comparisons are cheaper than gathering one index.
_COMPARED_PAIRS = 2**28  # So many are cheaper than a sort.
_FEW_INDICES = 256  # So few indices cost little in either form.


def _either(plain: Callable[..., Any], by_comparing: Callable[..., Any], *inputs: Any) -> Any:
    return jax.lax.platform_dependent(*inputs, tpu=by_comparing, default=plain)


def _sum_where(is_own: Array, values: Array, axis: int) -> Array:
    if values.dtype == bool:
        return (is_own & values).any(axis)
    return jnp.where(is_own, values, 0).sum(axis, values.dtype)


@jax.jit
def pick(rows: Array, index: Int[Array, "batch ..."]) -> Array:
    """`rows[b, index[b]]` for each `b` of the batch, with the index clipped to its range."""
    if math.prod(rows.shape[1:]) > _COMPARED_VALUES or index.size <= _FEW_INDICES:
        return _gather(rows, index)
    return _either(_gather, _pick_by_comparing, rows, index)


def look_up(table: ArrayLike, index: Int[ArrayLike, "..."]) -> Array:
    """`table[index]`, with the index clipped."""
    return pick(jnp.asarray(table)[None], jnp.asarray(index)[None])[0]


def _gather(rows: Array, index: Array) -> Array:
    batch, size, *rest = rows.shape
    # One flat index is quicker than a pair, which XLA would first write out.
    first = size * jax.lax.broadcasted_iota(jnp.int32, index.shape, 0)
    flat = first + jax.lax.clamp(np.int32(0), index.astype(jnp.int32), np.int32(size - 1))
    numbers = jax.lax.GatherDimensionNumbers(
        tuple(range(index.ndim, index.ndim + len(rest))), (0,), (0,)
    )
    table = rows.reshape(batch * size, *rest)
    return jax.lax.gather(table, flat[..., None], numbers, (1, *rest), mode="promise_in_bounds")


def _pick_by_comparing(rows: Array, index: Array) -> Array:
    batch, size, *rest = rows.shape
    wanted = jnp.clip(index.astype(jnp.int32), 0, size - 1).reshape(batch, 1, *index.shape[1:])
    is_own = wanted == np.arange(size, dtype=np.int32).reshape(1, size, *[1] * (index.ndim - 1))
    values = rows.reshape(batch, size, *[1] * (index.ndim - 1), *rest)
    return _sum_where(is_own.reshape(*is_own.shape, *[1] * len(rest)), values, 1)


@jax.jit
def put(rows: Array, index: Int[Array, "batch count"], values: Array) -> Array:
    """Sets `rows[b, index[b]] = values[b]`, for distinct indices. Any past the end are dropped."""
    if index.size <= _FEW_INDICES:
        return _scatter(rows, index, values)
    return _either(_scatter, _put_by_comparing, rows, index, values)


def _flat(size: int, index: Int[Array, "batch count"]) -> Int[Array, " places"]:
    flat = index + size * jax.lax.broadcasted_iota(jnp.int32, index.shape, 0)
    return jnp.where(index < size, flat, size * len(index)).ravel()


def _scatter(rows: Array, index: Array, values: Array) -> Array:
    places = jnp.ravel(rows).at[_flat(rows.shape[1], index)]
    return places.set(values.ravel(), mode="drop", wrap_negative_indices=False).reshape(rows.shape)


def _is_at(size: int, index: Int[Array, "batch count"]) -> Array:
    return index[:, :, None] == np.arange(size, dtype=np.int32)[None, None]


def _put_by_comparing(rows: Array, index: Array, values: Array) -> Array:
    is_own = _is_at(rows.shape[1], index)
    return jnp.where(is_own.any(1), _sum_where(is_own, values[:, :, None], 1), rows)


@functools.partial(jax.jit, static_argnums=0)
def add_up(size: int, index: Int[Array, "batch count"], values: Array) -> Array:
    """`bincount(index[b], values[b])` for each `b` of the batch, cut or padded to `size` bins."""
    if index.size <= _FEW_INDICES:
        return _add(size, index, values)
    return _either(*(functools.partial(f, size) for f in (_add, _add_by_comparing)), index, values)


def _add(size: int, index: Array, values: Array) -> Array:
    places = jnp.zeros(len(index) * size, values.dtype).at[_flat(size, index)]
    return places.add(values.ravel(), mode="drop", wrap_negative_indices=False).reshape(-1, size)


def _add_by_comparing(size: int, index: Array, values: Array) -> Array:
    return _sum_where(_is_at(size, index), values[:, :, None], 1)


@functools.partial(jax.jit, static_argnums=1)
def top_k(scores: Float[Array, "*batch n"], count: int) -> tuple[Array, Array]:
    """`lax.top_k`: the best scores in order, and their indices. Of equals the first comes first."""
    rows, plain = scores.reshape(-1, scores.shape[-1]), functools.partial(_top, count)
    if rows.shape[1] * count > _COMPARED_PAIRS or (len(rows) == 1 and count <= _FEW_INDICES):
        found = plain(rows)
    else:
        found = _either(plain, functools.partial(_top_by_comparing, count), rows)
    values, index = (x.reshape(*scores.shape[:-1], count) for x in found)
    return values, index


def _top(count: int, scores: Float[Array, "batch n"]) -> tuple[Array, Array]:
    """`lax.top_k` behind barriers. If its results are sliced, XLA on a CPU makes it a full sort.

    One barrier around both results crashes the compiler on several devices, so each has its own.
    """
    values, index = map(jax.lax.optimization_barrier, jax.lax.top_k(scores, count))
    return values, index


def _top_by_comparing(count: int, scores: Float[Array, "batch n"]) -> tuple[Array, Array]:
    bits = jax.lax.bitcast_convert_type(scores.astype(jnp.float32), jnp.uint32)
    keys = jnp.where(bits >> 31, ~bits, bits | np.uint32(2**31))  # In the order of the scores.
    index = jax.lax.broadcasted_iota(jnp.int32, scores.shape, 1)
    if scores.shape[1] > max(2 * count, 256):
        index = _best_unordered(count, keys)
        keys, scores = _pick_by_comparing(keys, index), _pick_by_comparing(scores, index)
    own, other = keys[:, None], keys[:, :, None]
    is_earlier = index[:, :, None] < index[:, None]
    rank = jnp.where(own == other, is_earlier, other > own).sum(1, jnp.int32)
    return _add_by_comparing(count, rank, scores), _add_by_comparing(count, rank, index)


def _best_unordered(count: int, keys: Array) -> Int[Array, "batch count"]:
    """The indices of the `count` largest keys, by a binary search for the least of those keys."""

    def one_bit(step: Array, least: Array) -> Array:
        higher = least | np.uint32(2**31) >> jnp.uint32(step)
        return jnp.where((keys >= higher).sum(1, keepdims=True) >= count, higher, least)

    least = jax.lax.fori_loop(0, 32, one_bit, jnp.zeros_like(keys[:, :1]))
    above, equal = jnp.cumsum(jnp.stack([keys > least, keys == least]), 2, jnp.int32)
    taken = above + jnp.minimum(equal, count - above[:, -1:])
    return (taken[:, :, None] <= np.arange(count, dtype=np.int32)[None, None]).sum(1, jnp.int32)


def argmin(values: Array, axis: int = -1) -> Array:
    """`jnp.argmin` as two plain minima, since XLA on a CPU does not vectorise the original."""
    index = jax.lax.broadcasted_iota(jnp.float32, values.shape, axis % values.ndim)
    is_least = values == values.min(axis, keepdims=True)
    return jnp.where(is_least, index, values.shape[axis] - 1).min(axis).astype(jnp.int32)
