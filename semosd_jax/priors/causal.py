"""A causal byte model with cheap steps: one GRU layer over hashed n-gram and word embeddings."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from semosd_jax.errors import check_integer, check_range
from semosd_jax.priors.t5 import dropout
from semosd_jax.priors.trigram import StoredTrigram
from semosd_jax.text.blocks import SPACE


@dataclasses.dataclass(frozen=True)
class CausalConfig:
    """The shape of a `CausalModel`. The defaults are those of the bundled `snli`.

    Attributes:
      width: The size of the GRU's hidden state.
      embedding: The size of the GRU's input.
      table_rows: Embeddings that all hashed n-grams and words share. They cost no arithmetic.
      dropout_rate: The rate of dropout on the GRU's output.
      feature_dropout: How often training hides a hashed feature, so that unseen words still work.
    """

    width: int = 384
    embedding: int = 96
    table_rows: int = 24_576
    dropout_rate: float = 0.1
    feature_dropout: float = 0.25

    def __post_init__(self) -> None:
        for name in ("width", "embedding", "table_rows"):
            check_integer(name, getattr(self, name), 1, 2**24)
        for name in ("dropout_rate", "feature_dropout"):
            check_range(name, getattr(self, name), 0, 0.99)


class RecentText(NamedTuple):
    """The last four bytes, and hashes of the word under way and of the one before it."""

    recent: UInt32[Array, "*batch"]
    word: UInt32[Array, "*batch"]
    previous_word: UInt32[Array, "*batch"]

    def push(self, byte: Int[Array, "*batch"]) -> "RecentText":
        """The recent bytes and word hashes one byte later. Words are hashed in lower case."""
        value = byte.astype(jnp.uint32)
        ended = value == SPACE
        folded = jnp.where((value >= ord("A")) & (value <= ord("Z")), value + 32, value)
        return RecentText(
            self.recent << 8 | value,
            jnp.where(ended, 0, hash32(self.word + folded + 1)),
            jnp.where(ended, self.word, self.previous_word),
        )


class CausalState(NamedTuple):
    """All that the model keeps of the bytes so far."""

    hidden: Float[Array, "batch width"]
    text: RecentText


def hash32(x: UInt32[Array, "*batch"]) -> UInt32[Array, "*batch"]:
    """Multiply-xorshift hash. Stored tables depend on it, so it is part of the file format."""
    x = x * jnp.uint32(0x9E3779B1)
    x = (x ^ x >> 15) * jnp.uint32(0x85EBCA77)
    return x ^ x >> 13


def _gru(
    hidden: Float[Array, "batch width"],
    fed: Sequence[Float[Array, "batch width"]],
    recurrent: Float[Array, "batch gates"],
) -> Float[Array, "batch width"]:
    """A GRU's next state, from the products of the input and of `hidden` (Cho et al., 2014)."""
    kept = jnp.split(recurrent, 3, -1)
    # A sigmoid, in the form that XLA computes quicker on a CPU.
    reset, update = (0.5 + 0.5 * jnp.tanh(0.5 * (fed[i] + kept[i])) for i in (0, 1))
    return update * hidden + (1 - update) * jnp.tanh(fed[2] + reset * kept[2])


class CausalModel(nnx.Module):
    """P(next byte | bytes so far), with a trigram of the same text for a-priori LLRs."""

    half_products = False  # Training may multiply in bfloat16. It is no part of a saved model.

    def __init__(self, config: CausalConfig, rngs: nnx.Rngs) -> None:
        self.config = config
        self.embedding = nnx.Param(0.5 * jax.random.normal(rngs.params(), (256, config.embedding)))
        self.table = nnx.Param(jnp.zeros((config.table_rows, config.embedding)))
        self.inputs = nnx.Linear(config.embedding, 3 * config.width, rngs=rngs)
        self.recurrent = nnx.Linear(config.width, 3 * config.width, use_bias=False, rngs=rngs)
        self.head = nnx.Linear(config.width, 256, rngs=rngs)
        self.trigram = StoredTrigram()

    def start(self, batch: int) -> CausalState:
        """The state before any byte."""
        text = RecentText(*[jnp.zeros(batch, jnp.uint32)] * 3)
        return CausalState(jnp.zeros((batch, self.config.width), jnp.float32), text)

    def step(self, state: CausalState, byte: Int[Array, " batch"]) -> CausalState:
        """The state after one more byte."""
        return self.step_with(state, byte, self.recurrent(state.hidden))

    def step_with(
        self, state: CausalState, byte: Int[Array, " batch"], recurrent: Float[Array, "batch gates"]
    ) -> CausalState:
        """`step`, given `self.recurrent(state.hidden)`, which all next bytes can share."""
        text = state.text.push(byte)
        return CausalState(_gru(state.hidden, self._input_gates(text, None), recurrent), text)

    def steps(
        self, state: CausalState, text: Int[Array, "length batch"], key: PRNGKeyArray | None = None
    ) -> CausalState:
        """The state after each byte. The inputs' products are taken for all bytes at once."""
        _, recent = jax.lax.scan(lambda before, byte: (before.push(byte),) * 2, state.text, text)

        def cell(hidden: Array, fed: list[Array]) -> tuple[Array, Array]:
            return (_gru(hidden, fed, self._linear(self.recurrent, hidden)),) * 2

        _, hidden = jax.lax.scan(cell, state.hidden, self._input_gates(recent, key))
        return CausalState(hidden, recent)

    def log_probs(self, state: CausalState) -> Float[Array, "batch 256"]:
        """The log probability of each value of the next byte."""
        return jax.nn.log_softmax(self.head(state.hidden))

    def __call__(
        self, text: Int[Array, "batch length"], key: PRNGKeyArray | None = None
    ) -> Float[Array, "batch length 256"]:
        """The log probabilities of every byte given those before it. A key turns dropout on."""
        start = self.start(len(text))
        hidden = jnp.concatenate([start.hidden[None], self.steps(start, text.T[:-1], key).hidden])
        logits = self._linear(self.head, dropout(hidden, self.config.dropout_rate, key, 0))
        return jax.nn.log_softmax(logits).swapaxes(0, 1)

    def _input_gates(self, text: RecentText, key: PRNGKeyArray | None) -> list[Array]:
        """The input's term in each of the three gates. A scan vectorises only separate arrays."""
        recent, word, previous_word = text
        x = self.embedding[...][recent & 0xFF]
        features = (recent & 0xFFFF, recent & 0xFFFFFF, recent, word, previous_word)
        for site, feature in enumerate(features, 1):
            row = hash32(hash32(feature) + site) % self.config.table_rows
            gain = dropout(jnp.ones(row.shape, jnp.float32), self.config.feature_dropout, key, site)
            x += self.table[...][row] * gain[..., None]
        return jnp.split(self._linear(self.inputs, x), 3, -1)

    def _linear(self, layer: Any, x: Array) -> Array:
        if not self.half_products:
            return layer(x)
        factors = (own.astype(jnp.bfloat16) for own in (x, layer.kernel[...]))
        y = jnp.matmul(*factors, preferred_element_type=jnp.float32)
        return y if layer.bias is None else y + layer.bias[...][None, None]
