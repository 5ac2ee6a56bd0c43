"""The next byte's distribution from the model and the counts, by weights that the link teaches.

It is a mixture with a component for every byte that followed one of the contexts, and four whole
distributions: the model's, the counts after one byte and after any, and the uniform one. The
mixture weights are a softmax of a few features each, whose coefficients follow the gradient of the
link's own log likelihood, as in context-mixing compressors.

The constants were tuned on the validation files of the traffic in `docs/traffic.md`, and rounded.
`python -m training.constants mixer` fits the starting coefficients again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from semosd_jax.decoders.adaptive import contexts
from semosd_jax.decoders.adaptive.contexts import CONTEXTS
from semosd_jax.decoders.adaptive.counts import SLOTS, Counts, Seen
from semosd_jax.runtime.devices import zeros
from semosd_jax.runtime.indexing import add_up, pick

_RATE = 0.01  # Of RMSprop. The weights that all contexts share move at `_SHARED` times this.
_SHARED = 0.3
_MOMENT_RATE = 0.002
_EPSILON = 0.1  # Keeps small gradients, as from traffic that never changes, small.
_DECAY = 2e-4  # Toward the start, so that no traffic can drive a coefficient far.
_FLOOR = 2e-3  # The model and the uniform source always keep this weight.

# The starting coefficient of each feature of `_slot_features`, and of each whole distribution.
SLOT_START = np.array([-3.5, 1, -0.6, 0.3, 1, 0.7, -0.4, 0.2, -0.4, 0.3, -0.3], np.float32)
WHOLE_START = np.array([0, -4, -5, -6], np.float32)
_WHOLE_FEATURES = 5


class Weights(NamedTuple):
    """Offsets from the starting coefficients.

    Attributes:
      shared: Of a slot's features.
      own: The same, for each kind of context.
      whole: Of the whole distributions' features.
      bias: On the model's log probability of each byte, and last on their scale.
    """

    shared: Float[Array, " features"]
    own: Float[Array, "contexts features"]
    whole: Float[Array, "4 whole_features"]
    bias: Float[Array, " 257"]


class Mixer(NamedTuple):
    """The weights, and the recent mean square of their gradients."""

    weights: Weights
    second_moment: Weights

    @classmethod
    def empty(cls) -> "Mixer":
        """Before any traffic."""
        count = len(SLOT_START)
        shapes = (count,), (CONTEXTS, count), (4, _WHOLE_FEATURES), (257,)
        return cls(*(Weights(*map(zeros, shapes)) for _ in range(2)))


def _spread(seen: Seen, mixing: Float[Array, "batch contexts slots"]) -> Float[Array, "batch 256"]:
    return add_up(256, *(x.reshape(len(mixing), -1) for x in (seen.byte, mixing)))


def _slot_features(seen: Seen, by_model: Float[Array, "batch 256"]) -> list[Array]:
    """Each is [batch, contexts, slots], or broadcasts to that, and of about unit size."""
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
    weights: Weights,
    counts: Counts,
    place: contexts.Packed,
    seen: Seen,
    by_model: Float[Array, "batch 256"],
) -> tuple[Float[Array, "batch contexts slots"], Float[Array, "batch 256"]]:
    """The slots' weights, and what the whole distributions give each byte. They sum to 1."""
    own = weights.own + (SLOT_START + weights.shared)[None]
    features = _slot_features(seen, by_model)
    slots = sum(own[None, :, i, None] * feature for i, feature in enumerate(features))
    slots = jnp.where(seen.times > 0, slots, -1e4).reshape(len(place), -1)

    pairs, singles = counts.pairs[contexts.last_byte(place)] + 1e-3, counts.pairs[None, 256] + 1e-3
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


def predict(
    mixer: Mixer,
    counts: Counts,
    place: contexts.Packed,
    seen: Seen,
    by_model: Float[Array, "batch 256"],
) -> Float[Array, "batch 256"]:
    """log P(next byte), given the model's own."""
    mixing, smooth = _mixture(mixer.weights, counts, place, seen, by_model)
    return jnp.log(smooth + _spread(seen, mixing))


def learn(
    mixer: Mixer,
    counts: Counts,
    place: contexts.Packed,
    seen: Seen,
    by_model: Float[Array, "batch 256"],
    byte: Int[Array, " batch"],
    wanted: Bool[Array, " batch"],
) -> tuple[Mixer, Float[Array, " batch"]]:
    """One step of RMSprop on the wanted bytes, and each byte's log probability before it."""

    def likelihood(weights: Weights) -> tuple[Array, Array]:
        mixing, smooth = _mixture(weights, counts, place, seen, by_model)
        chance = jnp.where(seen.byte == byte[:, None, None], mixing, 0).sum((1, 2))
        chance += jnp.where(np.arange(256)[None] == byte[:, None], smooth, 0).sum(1)
        return jnp.where(wanted, jnp.log(chance), 0).sum(), jnp.log(chance)

    gradient, value = jax.grad(likelihood, has_aux=True)(mixer.weights)
    on = wanted.any()
    step = on * _MOMENT_RATE
    moment = jax.tree.map(lambda m, g: m + step * (g * g - m), mixer.second_moment, gradient)
    rates = Weights._make([_RATE * _SHARED, _RATE, _RATE, _RATE])
    weights = jax.tree.map(
        lambda w, g, e, rate: w * (1 - on * _DECAY) + rate * g / (jnp.sqrt(e) + _EPSILON),
        mixer.weights,
        gradient,
        moment,
        rates,
    )
    return Mixer(weights, moment), value
