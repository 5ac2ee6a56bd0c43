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


def search(machines: Sequence[Machine], length: int, width: int) -> Paths:
    """The beam after each of `length` steps, along the first axis."""
    states = [machine.start(width) for machine in machines]
    batch = len(jax.tree.leaves(states)[0]) // width

    def extend(carry: tuple[Any, ...], step: Array) -> tuple[tuple[Any, ...], Paths]:
        states, paths, dropped = carry
        own = list(zip(machines, states, strict=True))
        weights: Any = sum(machine.branches(state, step) for machine, state in own)
        count = weights.shape[1]
        scores = (paths.score.reshape(-1, 1) + weights).reshape(batch, -1)
        score, chosen = top_k(scores, width)
        parent, symbol = chosen // count, chosen % count
        is_new = jnp.arange(length)[None, None] == step
        symbols = jnp.where(is_new, symbol[..., None], pick(paths.symbols, parent))

        now = jax.nn.logsumexp(put(scores, chosen, jnp.full_like(score, -jnp.inf)), 1)
        growth = jnp.logaddexp(jax.nn.logsumexp(score, 1), now) - jax.nn.logsumexp(paths.score, 1)
        dropped = jnp.logaddexp(dropped.at[0].add(growth), now[None])
        paths = Paths(symbols, score, dropped.max(0))
        fed = step, (jnp.arange(batch)[:, None] * width + parent).ravel(), symbol.ravel()
        states = jax.lax.cond(
            step < length - 1, lambda: [m.follow(state, *fed) for m, state in own], lambda: states
        )
        return (states, paths, dropped), paths

    nothing = jnp.full((batch, width), -jnp.inf, jnp.float32)
    root = Paths(
        jnp.full((batch, width, length), -1, jnp.int32), nothing.at[:, 0].set(0), nothing[:, 0]
    )
    start = states, root, jnp.stack([root.dropped] * 2)  # By each of the two estimates.
    return jax.lax.scan(extend, start, jnp.arange(length, dtype=jnp.int32))[1]
