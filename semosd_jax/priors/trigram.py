"""A class trigram, small enough for exact inference over every message of a block."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.text.blocks import SPACE

CLASSES = 32


class Trigram(nnx.Module):
    """P(byte | two before) = P(class | two classes before) P(byte | class).

    The 31 commonest bytes have a class each and the others share the last. A new one is uniform.
    """

    def __init__(self) -> None:
        self.classes = nnx.Variable(jnp.arange(256, dtype=jnp.int32) % CLASSES)
        self.log_emission = nnx.Variable(jnp.full(256, np.log(CLASSES / 256), jnp.float32))
        self.log_transition = nnx.Variable(jnp.full((CLASSES,) * 3, -np.log(CLASSES), jnp.float32))

    def fit(self, text: UInt8[np.ndarray, " bytes"]) -> None:
        """Counts `text`, smoothed toward shorter histories so that nothing is impossible."""
        frequency = np.bincount(text, minlength=256).astype(float)
        classes = np.full(256, CLASSES - 1, np.int32)
        classes[np.argsort(-frequency, kind="stable")[: CLASSES - 1]] = np.arange(CLASSES - 1)
        frequency += 1 + 0.05 * frequency[classes == CLASSES - 1].mean()
        emission = frequency / np.bincount(classes, frequency)[classes]
        c = classes[text]
        counts = np.bincount((c[:-2] * CLASSES + c[1:-1]) * CLASSES + c[2:], minlength=CLASSES**3)
        triples = counts.reshape((CLASSES,) * 3)
        transition = np.full(CLASSES, 1 / CLASSES)
        for table in (triples.sum((0, 1)), triples.sum(0), triples):
            total = table.sum(-1, keepdims=True)
            # The share that grows with the total guards against text unlike the corpus.
            backoff = 10 + 0.02 * total
            transition = (table + backoff * transition) / (total + backoff)
        self.classes.set_value(jnp.asarray(classes))
        self.log_emission.set_value(jnp.log(jnp.asarray(emission, jnp.float32)))
        self.log_transition.set_value(jnp.log(jnp.asarray(transition, jnp.float32)))

    def _classes(self, data: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        return self.classes[...][jnp.where(data < 0, SPACE, data)]

    def log_probs(self, text: Int[Array, "*batch length"]) -> Float[Array, "*batch length-2"]:
        """log P of each byte after the first two. A missing byte (-1) reads as a space."""
        c = self._classes(text)
        transition = self.log_transition[...][c[..., :-2], c[..., 1:-1], c[..., 2:]]
        return transition + self.log_emission[...][jnp.maximum(text[..., 2:], 0)]

    def posterior(
        self, context: Int[Array, "batch context"], likelihood: Float[Array, "batch bytes 256"]
    ) -> tuple[Float[Array, "batch bytes 256"], Float[Array, " batch"]]:
        """Forward-backward: each byte's posterior, and log sum of P(message) x likelihood."""
        transition = jnp.exp(self.log_transition[...])
        member = jax.nn.one_hot(self.classes[...], CLASSES, dtype=jnp.float32)
        weighted = likelihood * jnp.exp(self.log_emission[...])[None, None]
        evidence = (weighted @ member).transpose(1, 2, 0)
        # States are [class before, class, batch]: each step is one product per middle class.
        a, b = jax.nn.one_hot(self._classes(context[:, -2:]).T, CLASSES, axis=1, dtype=jnp.float32)

        def forward(state: Array, seen: Array) -> tuple[Array, Any]:
            predicted = jnp.einsum("abc,abn->bcn", transition, state)
            total = (predicted.sum(0) * seen).sum(0)
            predicted /= total[None, None]
            return predicted * seen[None], (predicted, total)

        def backward(later: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            predicted, total, seen = step
            earlier = jnp.einsum("abc,bcn->abn", transition, later * (seen / total[None])[None])
            return earlier, (predicted * later).sum(0)

        first = a[:, None] * b[None]
        _, (predicted, totals) = jax.lax.scan(forward, first, evidence)
        steps = (predicted, totals, evidence)
        _, extrinsic = jax.lax.scan(backward, jnp.ones_like(first), steps, reverse=True)
        return weighted * (extrinsic.transpose(2, 0, 1) @ member.T), jnp.log(totals).sum(0)
