"""A beam search over the inputs of state machines, which all read the same symbols.

An encoder with its channel is one such machine, and a model of the source is another. A path's
score is the sum of the log weights that they give to its symbols. No two paths are merged, since a
language model's state never repeats.

Weights are Fano's: the source gives probabilities, and the channel its likelihood over that of
random bits. So a wrong path's weight is expected to stay as it is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from semosd_jax.runtime.indexing import pick, put, top_k


class Machine(Protocol):
    """Its state is any pytree of arrays with a row for each path, and a block's rows together."""

    def start(self, width: int) -> Any:
        """The state before any symbol, with `width` equal rows for each block."""

    def branches(self, state: Any, step: Int[Array, ""]) -> Float[Array, "rows symbols"]:
        """The log weight of each next symbol."""

    def follow(
        self, state: Any, step: Int[Array, ""], parent: Int[Array, " rows"], symbol: Array
    ) -> Any:
        """The rows `parent` of `state`, each after its symbol."""


class Paths(NamedTuple):
    """The paths that a beam kept, best first.

    Attributes:
      symbols: Their symbols, padded with -1.
      score: Their log weights. It is -inf in a place that no path filled.
      dropped: An estimate of the log weight of all others. A dropped prefix is taken to fare, on
        the later symbols, as well as those that stayed, or as chance would have it if that is more.
    """

    symbols: Int[Array, "*steps batch width length"]
    score: Float[Array, "*steps batch width"]
    dropped: Float[Array, "*steps batch"]


class Beam(NamedTuple):
    """The paths between two steps.

    Attributes:
      states: Each machine's.
      score: As in `Paths`.
      dropped: Each of the two estimates that `Paths.dropped` is the greater of.
    """

    states: list[Any]
    score: Float[Array, "batch width"]
    dropped: Float[Array, "2 batch"]


def start(machines: Sequence[Machine], width: int) -> Beam:
    """The beam that holds the empty path."""
    states = [machine.start(width) for machine in machines]
    nothing = jnp.full((len(jax.tree.leaves(states)[0]) // width, width), -jnp.inf, jnp.float32)
    return Beam(states, nothing.at[:, 0].set(0), jnp.stack([nothing[:, 0]] * 2))


def extend(
    machines: Sequence[Machine], beam: Beam, step: Array, is_last: Array | None = None
) -> tuple[Beam, Int[Array, "batch width"], Int[Array, "batch width"]]:
    """The beam one symbol later, and each path's parent and symbol. `is_last` skips `follow`."""
    (batch, width), own = beam.score.shape, list(zip(machines, beam.states, strict=True))
    weights: Any = sum(machine.branches(state, step) for machine, state in own)
    count = weights.shape[1]
    scores = (beam.score.reshape(-1, 1) + weights).reshape(batch, -1)
    score, chosen = top_k(scores, width)
    parent, symbol = chosen // count, chosen % count

    now = jax.nn.logsumexp(put(scores, chosen, jnp.full_like(score, -jnp.inf)), 1)
    growth = jnp.logaddexp(jax.nn.logsumexp(score, 1), now) - jax.nn.logsumexp(beam.score, 1)
    dropped = jnp.logaddexp(beam.dropped.at[0].add(growth), now[None])

    def followed() -> list[Any]:
        rows = (jnp.arange(batch)[:, None] * width + parent).ravel()
        return [machine.follow(state, step, rows, symbol.ravel()) for machine, state in own]

    states = followed() if is_last is None else jax.lax.cond(is_last, lambda: beam.states, followed)
    return Beam(states, score, dropped), parent, symbol


def search(machines: Sequence[Machine], length: int, width: int) -> Paths:
    """The beam after each of `length` steps, along the first axis."""

    def one_step(carry: tuple[Beam, Array], step: Array) -> tuple[tuple[Beam, Array], Paths]:
        beam, parent, symbol = extend(machines, carry[0], step, step == length - 1)
        is_new = jnp.arange(length)[None, None] == step
        symbols = jnp.where(is_new, symbol[..., None], pick(carry[1], parent))
        return (beam, symbols), Paths(symbols, beam.score, beam.dropped.max(0))

    root = start(machines, width)
    empty = jnp.full((*root.score.shape, length), -1, jnp.int32)
    return jax.lax.scan(one_step, (root, empty), jnp.arange(length, dtype=jnp.int32))[1]
