"""A byte model for the beam search, which follows a pretrained model as far as that was asked."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.search.batching import take_rows
from semosd_jax.priors.pretrained.tree import Reading, Tree
from semosd_jax.priors.pretrained.vocabulary import Vocabulary
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.runtime.indexing import pick


class BackoffState(NamedTuple):
    """A point in a text.

    Attributes:
      reading: The large model's tokens under way.
      rest: The log probability that it is the small model's turn.
      small: The small model's state.
      by_small: That model's log probabilities of the next byte.
    """

    reading: Reading
    rest: Float[Array, " batch"]
    small: Any
    by_small: Float[Array, "batch 256"]


class Backoff(NamedTuple):
    """The large model within its `tree`. The `small` model goes on from where a text leaves it."""

    tree: Tree
    vocabulary: Vocabulary
    small: LanguageModel

    def begin(self, reading: Reading, small: Any, weight: float) -> BackoffState:
        """The state after a context, with this `weight` on the large model."""
        reading = reading._replace(weight=reading.weight + math.log(weight))
        rest = jnp.log1p(-jnp.exp(self.tree.held(self.vocabulary, reading)))
        by_small = sources.next_log_probs(self.small, small)
        return BackoffState(reading, rest, small, by_small)

    def step(self, state: BackoffState, byte: Int[Array, " batch"]) -> BackoffState:
        """The state after one more byte."""
        return _fork(self, state, jnp.arange(len(byte), dtype=jnp.int32), byte)

    def log_probs(self, state: BackoffState) -> Float[Array, "batch 256"]:
        """The next byte's distribution."""
        every = jnp.arange(256, dtype=jnp.int32)[None]
        by_large = self.tree.next_bytes(self.vocabulary, state.reading, every)
        return jnp.logaddexp(by_large, state.rest[:, None] + state.by_small)


@sources.fork.register(Backoff)
def _fork(  # type: ignore[misc]  # It needs no `start`.
    model: Backoff, state: BackoffState, parent: Array, byte: Array
) -> BackoffState:
    reading, rest, _, by_small = take_rows(state._replace(small=None), parent)
    rest += pick(by_small, byte)
    by_large = model.tree.next_bytes(model.vocabulary, reading, byte[:, None])[:, 0]
    total = jnp.logaddexp(by_large, rest)
    reading, lost = model.tree.read(model.vocabulary, reading, byte)
    reading = reading._replace(weight=reading.weight - total[:, None])
    small = sources.fork(model.small, state.small, parent, byte)
    by_small = sources.next_log_probs(model.small, small)
    return BackoffState(reading, jnp.logaddexp(rest, lost) - total, small, by_small)
