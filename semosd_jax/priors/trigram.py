"""A class trigram, small enough for exact inference over every message of a block."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.runtime.indexing import look_up
from semosd_jax.text.blocks import SPACE

CLASSES = 32
LAYOUTS = (1, 2, 0), (1, 0, 2)  # The order of axes in the two tables of `Trigram.transitions`.


class Trigram:
    """P(byte | two before) = P(class | two classes before) P(byte | class).

    The 31 commonest bytes have a class each and the others share the last.
    """

    classes: Any
    log_emission: Any
    log_transition: Any

    def _classes(self, data: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        return look_up(self.classes[...], jnp.where(data < 0, SPACE, data))

    def log_probs(self, text: Int[Array, "*batch length"]) -> Float[Array, "*batch length-2"]:
        """log P of each byte after the first two. A missing byte (-1) reads as a space."""
        c = self._classes(text)
        triple = (c[..., :-2] * CLASSES + c[..., 1:-1]) * CLASSES + c[..., 2:]
        transition = look_up(self.log_transition[...].ravel(), triple)
        return transition + look_up(self.log_emission[...], text[..., 2:])

    def next_log_probs(self, recent: Int[Array, "batch 2"]) -> Float[Array, "batch 256"]:
        """log P of each value of the byte after these two."""
        c = self._classes(recent)
        rows = look_up(self.log_transition[...].reshape(-1, CLASSES), c[:, 0] * CLASSES + c[:, 1])
        return look_up(rows.T, self.classes[...]).T + self.log_emission[...][None]

    def transitions(self) -> tuple[Float[Array, "b c a"], Float[Array, "b a c"]]:
        """P(c | a, b), laid out for the forward pass and for the backward one."""
        transition = jnp.exp(self.log_transition[...])
        # Behind a barrier, or XLA would transpose at every step.
        ahead, back = (jax.lax.optimization_barrier(transition.transpose(to)) for to in LAYOUTS)
        return ahead, back

    def posterior(
        self, context: Int[Array, "batch context"], likelihood: Float[Array, "batch bytes 256"]
    ) -> tuple[Float[Array, "batch bytes 256"], Float[Array, " batch"]]:
        """Forward-backward: each byte's posterior, and log sum of P(message) x likelihood."""
        ahead, back = self.transitions()
        member = jax.nn.one_hot(self.classes[...], CLASSES, dtype=jnp.float32)
        weighted = likelihood * jnp.exp(self.log_emission[...])[None, None]
        evidence = (weighted @ member).transpose(1, 2, 0)
        # States are [class, class before, batch]: each step is one product for each class.
        a, b = jax.nn.one_hot(self._classes(context[:, -2:]).T, CLASSES, axis=1, dtype=jnp.float32)

        def forward(state: Array, seen: Array) -> tuple[Array, Any]:
            predicted = ahead @ state
            total = (predicted.sum(0) * seen).sum(0)
            return predicted.swapaxes(0, 1) * (seen / total[None])[:, None], (predicted, total)

        def backward(later: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            (predicted, total, seen), later = step, later.swapaxes(0, 1)
            earlier = back @ (later * (seen / total[None])[None])
            return earlier, (predicted * later).sum(0) / total[None]

        first = b[:, None] * a[None]
        _, (predicted, totals) = jax.lax.scan(forward, first, evidence)
        steps = (predicted, totals, evidence)
        _, extrinsic = jax.lax.scan(backward, jnp.ones_like(first), steps, reverse=True)
        return weighted * (extrinsic.transpose(2, 0, 1) @ member.T), jnp.log(totals).sum(0)


def group_bytes(
    frequency: Float[np.ndarray, " 256"], least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each byte's class, and its probability within it. Every count is raised by `least`."""
    classes = np.full(256, CLASSES - 1, np.int32)
    classes[np.argsort(-frequency, kind="stable")[: CLASSES - 1]] = np.arange(CLASSES - 1)
    frequency = frequency + least + 0.05 * frequency[classes == CLASSES - 1].mean()
    return classes, frequency / np.bincount(classes, frequency)[classes]


def count_triples(c: Int[np.ndarray, " bytes"], weights: np.ndarray | None = None) -> np.ndarray:
    """How often each run of three classes occurs."""
    index = (c[:-2] * CLASSES + c[1:-1]) * CLASSES + c[2:]
    return np.bincount(index, weights, CLASSES**3).reshape((CLASSES,) * 3)


class StoredTrigram(nnx.Module, Trigram):
    """A trigram whose tables are saved with a `CausalModel`. A new one is uniform."""

    def __init__(self) -> None:
        self.classes = nnx.Variable(jnp.arange(256, dtype=jnp.int32) % CLASSES)
        self.log_emission = nnx.Variable(jnp.full(256, np.log(CLASSES / 256), jnp.float32))
        self.log_transition = nnx.Variable(jnp.full((CLASSES,) * 3, -np.log(CLASSES), jnp.float32))

    def fit(self, text: UInt8[np.ndarray, " bytes"]) -> None:
        """Estimates the tables from `text`, with back-off so that no byte is impossible."""
        classes, emission = group_bytes(np.bincount(text, minlength=256).astype(float), 1)
        triples = count_triples(classes[text])
        transition = np.full(CLASSES, 1 / CLASSES)
        for table in (triples.sum((0, 1)), triples.sum(0), triples):
            total = table.sum(-1, keepdims=True)
            # The share that grows with the total guards against text unlike the corpus.
            backoff = 10 + 0.02 * total
            transition = (table + backoff * transition) / (total + backoff)
        self.classes.set_value(jnp.asarray(classes))
        self.log_emission.set_value(jnp.log(jnp.asarray(emission, jnp.float32)))
        self.log_transition.set_value(jnp.log(jnp.asarray(transition, jnp.float32)))
