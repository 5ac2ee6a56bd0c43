"""The two networks of a demodulator: one finds the clock, and one weighs the symbols.

FM noise is coloured and comes in clicks, and every radio filters the signal in its own way. A
convolutional network learns all of that from simulated radios. It gives a weight to each run of
five symbols, and the posterior of a whole sequence is the normalised product of those weights: a
conditional random field. Trained on uniform symbols, that posterior is the channel's likelihood.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from semosd_jax.modes.packet.protocol import Modem
from semosd_jax.priors import weights

DATA = Path(__file__).parents[3] / "data" / "packet"
ORDER = 4  # The earlier symbols that a symbol's probability depends on.
RUNS = 2 ** (ORDER + 1)  # A run is a number, with its latest symbol in the lowest bit.

# The width, and each layer's dilation. As large as half an hour's training on one core could fit.
_CLOCK = 32, (1, 2, 3)
_SYMBOLS = {"afsk1200": (64, (1, 1, 1, 2, 3, 4, 7, 2, 1)), "g3ruh9600": (48, (1, 1, 2, 4, 1))}


def _shifted(x: Float[Array, "time width"], by: int) -> Array:
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(by, -by, 0), (0, 0, 0)])


def _local_mean(x: Float[Array, "time width"], block: int, reach: int) -> Array:
    """The mean over each step's block, and `reach` blocks to each side."""
    means = x.reshape(-1, block, x.shape[1]).mean(1)
    index = np.arange(len(means))
    window = (abs(index[None] - index[:, None]) <= reach).astype(np.float32)
    return jnp.repeat(window / window.sum(1, keepdims=True) @ means, block, 0)


class Network(nnx.Module):
    """Residual gated convolutions, with one step for each symbol. The level does not matter."""

    def __init__(
        self, samples: int, width: int, dilations: tuple[int, ...], outputs: int, rngs: nnx.Rngs
    ) -> None:
        self.dilations = dilations
        zeros = nnx.initializers.zeros
        self.first = nnx.Linear(6 * samples, width, rngs=rngs)
        self.statistics = nnx.Linear(width, width, kernel_init=zeros, rngs=rngs)
        self.gates = nnx.List([nnx.Linear(3 * width, 2 * width, rngs=rngs) for _ in dilations])
        self.back = nnx.List([nnx.Linear(width, width, rngs=rngs) for _ in dilations])
        self.head = nnx.Linear(width, outputs, kernel_init=zeros, rngs=rngs)

    def __call__(self, audio: Float[Array, "time samples"]) -> Array:
        """The outputs at each step. The steps are a multiple of 8."""

        def levelled(x: Array) -> Array:
            power = _local_mean((x**2).mean(1, keepdims=True), 4, 3)
            return x * jax.lax.rsqrt(power + 1e-20)

        def around(x: Array, step: int) -> Array:
            return jnp.concatenate([_shifted(x, step), x, _shifted(x, -step)], 1)

        earlier = jnp.concatenate([_shifted(audio, 1)[..., -1:], audio[..., :-1]], 1)
        x = self.first(around(jnp.concatenate([levelled(audio), levelled(audio - earlier)], 1), 1))
        for layer, step in enumerate(self.dilations):
            if layer == len(self.dilations) // 2:
                x += self.statistics(_local_mean(x, 8, 5))
            normed = x * jax.lax.rsqrt((x**2).mean(1, keepdims=True) + 1)
            value, gate = jnp.split(self.gates[layer](around(normed, step)), 2, 1)
            x += self.back[layer](value * gate * (1 + jnp.tanh(gate)) / 2)
        return self.head(x)


class Networks(nnx.Module):
    """A modem's two networks.

    Attributes:
      clock: On steps of the nominal symbol length, the expected cosine and sine of its phase.
      symbols: On steps that follow the clock, the log weight of each run that ends two steps later.
    """

    def __init__(self, modem: Modem, rngs: nnx.Rngs) -> None:
        self.clock = Network(modem.samples, *_CLOCK, 2, rngs)
        self.symbols = Network(modem.samples, *_SYMBOLS[modem.name], RUNS, rngs)

    def log_probs(self, audio: Float[Array, "time samples"]) -> Array:
        """For each step and run, log P(its last symbol | its others, the audio)."""

        def back(later: Array, own: Array) -> tuple[Array, Array]:
            joint = (own + jnp.tile(later, 2)).reshape(-1, 2)
            total = jnp.logaddexp(joint[..., 0], joint[..., 1])
            return total - total[0], (joint - total[..., None]).reshape(own.shape)

        runs = _shifted(self.symbols(audio), ORDER // 2)
        end = jnp.zeros(RUNS // 2, runs.dtype)
        return jax.lax.scan(back, end, runs, reverse=True)[1]


@functools.cache
def load(modem: Modem) -> Networks:
    """A modem's bundled networks."""
    path = DATA / f"{modem.name}.safetensors"
    tensors = weights.read_safetensors(path)
    return weights.from_tensors(lambda: Networks(modem, nnx.Rngs(0)), tensors, path)
