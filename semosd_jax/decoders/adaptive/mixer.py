"""The next byte's distribution from the model and the counts, by weights learnt on the link.

It is a mixture with a component for every byte that followed one of the contexts, and four whole
distributions: the model's, the counts after one byte and after any, and the uniform one. The
mixture weights are a softmax of a few features each, whose coefficients follow the gradient of the
link's own log likelihood, as in context-mixing compressors.

The constants were tuned on the validation files of the traffic in `adaptive.md`, and rounded.
`python -m training.constants mixer` fits the starting coefficients again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from semosd_jax.decoders.adaptive.contexts import CONTEXTS
from semosd_jax.decoders.adaptive.counts import SLOTS, Lookup
from semosd_jax.runtime.devices import zeros
from semosd_jax.runtime.indexing import add_up, pick

_RATE = 0.01  # RMSprop's step size.
_SHARED = 0.3  # The coefficients that all contexts share take this much of that step.
_MOMENT_RATE = 0.002
_EPSILON = 0.1  # Keeps small gradients, as from traffic that never changes, small.
_DECAY = 2e-4  # Toward the start, so that no traffic can drive a coefficient far.
_FLOOR = 2e-3  # The model and the uniform source always keep this weight.

# The starting coefficient of each feature of `_slot_features`, and of each whole distribution.
SLOT_START = np.array([-3.5, 1, -0.6, 0.3, 1, 0.7, -0.4, 0.2, -0.4, 0.3, -0.3], np.float32)
WHOLE_START = np.array([0, -4, -5, -6], np.float32)
_WHOLE_FEATURES = 5


class Coefficients(NamedTuple):
    """The mixer's coefficients, as offsets from where they start.

    Attributes:
      shared: Those of a slot's features, for all contexts.
      own: Those of a slot's features, for each kind of context.
      whole: Those of the whole distributions' features.
      bias: A bias on the model's log probability of each byte, and last one on their scale.
    """

    shared: Float[Array, " features"]
    own: Float[Array, "contexts features"]
    whole: Float[Array, "4 whole_features"]
    bias: Float[Array, " 257"]


def _spread(
    seen: Lookup, mixing: Float[Array, "batch contexts slots"]
) -> Float[Array, "batch 256"]:
    """The sum of the slots' values for each byte."""
    return add_up(256, *(x.reshape(len(mixing), -1) for x in (seen.byte, mixing)))


def _slot_features(seen: Lookup, by_model: Float[Array, "batch 256"]) -> list[Array]:
    """The features of each slot, of about unit size. They broadcast to [batch, contexts, slots]."""
    total = seen.times.sum(2, keepdims=True)
    known = total > 0
    share = seen.times / jnp.maximum(total, 1e-3)
    agreed = pick(_spread(seen, share), seen.byte)
    return [
        jnp.ones((1, 1, 1), jnp.float32),
        jnp.log(seen.times + 0.1) / 1.5,
        jnp.log(total + 1) / 1.5,
        (np.arange(SLOTS) == 0).astype(np.float32)[None, None],
        (share > 0.99).astype(jnp.float32),
        jnp.maximum(pick(by_model, seen.byte), -12) / 3 + 1,
        jnp.log(seen.age + 16)[..., None] / 2 - 3,
        jnp.log(agreed + 0.1),
        known.sum(1, keepdims=True) / 4 - 2,
        by_model.max(1)[:, None, None] + 1,
        jnp.log(np.arange(SLOTS, dtype=np.float32) + 1)[None, None],
    ]


def _mixture(
    weights: Coefficients, seen: Lookup, by_model: Float[Array, "batch 256"]
) -> tuple[Float[Array, "batch contexts slots"], Float[Array, "batch 256"]]:
    """The slots' weights, and what the whole distributions give each byte. They sum to 1."""
    own = weights.own + (SLOT_START + weights.shared)[None]
    features = _slot_features(seen, by_model)
    slots = sum(own[None, :, i, None] * feature for i, feature in enumerate(features))
    slots = jnp.where(seen.times > 0, slots, -1e4).reshape(len(by_model), -1)

    pairs, singles = seen.pairs + 1e-3, seen.singles + 1e-3
    total, best = pairs.sum(1), by_model.max(1)
    known = (seen.times[..., 0] > 0).sum(1) / 4 - 2
    surest = jnp.log((seen.times[..., 0] - 3 * seen.times[..., 1]).max(1).clip(0) + 1)
    features = [jnp.ones_like(best), best + 1, jnp.log(total + 1) / 2 - 2, known, surest]
    whole = (jnp.stack(features, 1)[:, None] * weights.whole[None]).sum(2) + WHOLE_START[None]

    mixing = (1 - _FLOOR) * jax.nn.softmax(jnp.concatenate([whole, slots], 1))
    tilted = jax.nn.softmax(by_model * jnp.exp(0.1 * weights.bias[256]) + weights.bias[None, :256])
    smooth = (
        mixing[:, :1] * tilted
        + mixing[:, 1:2] * pairs / total[:, None]
        + mixing[:, 2:3] * singles / singles.sum()
        + (mixing[:, 3:4] + _FLOOR / 8) / 256
        + 7 / 8 * _FLOOR * jnp.exp(by_model)
    )
    return mixing[:, 4:].reshape(seen.times.shape), smooth


class Mixer(NamedTuple):
    """The coefficients, and the recent mean square of their gradients."""

    weights: Coefficients
    second_moment: Coefficients

    @classmethod
    def empty(cls) -> "Mixer":
        """The mixer before any traffic."""
        count = len(SLOT_START)
        shapes = (count,), (CONTEXTS, count), (4, _WHOLE_FEATURES), (257,)
        return cls(*(Coefficients(*map(zeros, shapes)) for _ in range(2)))

    def predict(self, seen: Lookup, by_model: Float[Array, "batch 256"]) -> Array:
        """log P of each next byte, from the counts and the model's own log probabilities."""
        mixing, smooth = _mixture(self.weights, seen, by_model)
        return jnp.log(smooth + _spread(seen, mixing))

    def learn(
        self, seen: Lookup, by_model: Array, byte: Array, wanted: Bool[Array, " batch"]
    ) -> tuple["Mixer", Float[Array, " batch"]]:
        """One step of RMSprop on the wanted bytes, and each byte's log probability before it."""

        def likelihood(weights: Coefficients) -> tuple[Array, Array]:
            mixing, smooth = _mixture(weights, seen, by_model)
            chance = jnp.where(seen.byte == byte[:, None, None], mixing, 0).sum((1, 2))
            chance += jnp.where(np.arange(256)[None] == byte[:, None], smooth, 0).sum(1)
            return jnp.where(wanted, jnp.log(chance), 0).sum(), jnp.log(chance)

        def stepped(weight: Array, gradient: Array, moment: Array, rate: float) -> Array:
            return weight * (1 - on * _DECAY) + rate * gradient / (jnp.sqrt(moment) + _EPSILON)

        gradient, value = jax.grad(likelihood, has_aux=True)(self.weights)
        on = wanted.any()
        step = on * _MOMENT_RATE
        moment = jax.tree.map(lambda m, g: m + step * (g * g - m), self.second_moment, gradient)
        rates = Coefficients._make([_RATE * _SHARED, _RATE, _RATE, _RATE])
        return Mixer(jax.tree.map(stepped, self.weights, gradient, moment, rates), moment), value
