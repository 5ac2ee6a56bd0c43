"""The training loop that the demodulators and the prior share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import safetensors.numpy
from flax import nnx

from semosd_jax.io import files
from semosd_jax.priors import weights

# Called with the step and the mean of each of the loss's terms since the last call.
Report = Callable[[int, np.ndarray], object]

_RATE, _DECAY, _REPORTS = 4e-3, 0.02, 40


def train(
    model: Any, loss: Callable[..., jax.Array], batch: Callable[[], Any], steps: int, report: Report
) -> None:
    """Minimises the terms of `loss(model, example, key)` in place, by Muon and Adam.

    A batch's examples, along its first axis, are taken one at a time, which fits a CPU's cache.
    """
    parts: Any = nnx.split(model, nnx.Param, ...)
    graph, state, rest = parts

    def rate(step: Any) -> Any:
        return _RATE * jax.numpy.minimum((step + 1) / (1 + steps // 50), 1 - step / steps)

    def label(path: Any, _: Any) -> str:
        name = jax.tree_util.keystr(path)
        return "hidden" if "kernel" in name and "head" not in name else "other"

    groups = {
        "hidden": optax.contrib.muon(rate, weight_decay=_DECAY, consistent_rms=0.2),
        "other": optax.adam(rate, b2=0.99),
    }
    by_group = optax.partition(groups, lambda own: jax.tree.map_with_path(label, own))
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), by_group)

    @jax.jit
    def update(state: Any, moments: Any, examples: Any, step: int) -> tuple[Any, Any, Any]:
        count = len(jax.tree.leaves(examples)[0])

        def share(state: Any, example: Any, key: jax.Array) -> tuple[Any, Any]:
            terms = loss(nnx.merge(graph, state, rest), example, key) / count
            return terms.sum(), terms

        def add(total: Any, given: Any) -> tuple[Any, Any]:
            gradient, terms = jax.grad(share, has_aux=True)(state, *given)
            return optax.tree.add(total, gradient), terms

        keys = jax.random.split(jax.random.key(step), count)
        gradient, terms = jax.lax.scan(add, optax.tree.zeros_like(state), (examples, keys))
        updates, moments = optimizer.update(gradient, moments, state)
        return optax.apply_updates(state, updates), moments, terms.sum(0)

    moments, losses = optimizer.init(state), []
    for step in range(steps):
        state, moments, terms = update(state, moments, batch(), step)
        losses.append(np.asarray(terms))
        if len(losses) >= steps / _REPORTS:
            report(step + 1, np.mean(losses, 0))
            losses.clear()
    nnx.update(model, state)


def save(model: nnx.Module, path: Path) -> None:
    """Stores a model's parameters as float16."""
    tensors = weights.tensors_of(model, nnx.Param)
    half = {name: np.ascontiguousarray(own, np.float16) for name, own in tensors.items()}
    files.write_bytes(path, safetensors.numpy.save(half))
