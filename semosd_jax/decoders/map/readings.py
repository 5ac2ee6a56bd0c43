"""Two readings of a block's LLRs, as given and as mended for bursts, and the choice between them.

The reading that the magnitudes favour is searched first. If that leaves doubt, so is the other.
The two are then compared by the probability that each gives to the received signs,

    P(signs | message, reading) = exp(log_evidence(llr) - distance(llr, codeword)) / 2^n,

which needs no model of the magnitudes. So true LLRs win, whatever channel they come from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.map import bursts
from semosd_jax.decoders.map.cascade import Cascade, Context, Progress, Search
from semosd_jax.decoders.search.batching import select

_SECOND_LOG_ODDS = -4.0  # Its prior. Tuned with the constants in `bursts`.
_SURE = 0.995  # A confidence that spares the second search. Chosen by hand.


class Readings(NamedTuple):
    """Of one block or a batch, in the order sent.

    Attributes:
      first: The LLRs to search first.
      second: The others.
      offset: Puts scores under `second` on the scale of those under `first`. It is minus infinity
        if the two are the same.
    """

    first: Float[Array, "*batch n"]
    second: Float[Array, "*batch n"]
    offset: Float[Array, "*batch"]

    def needs_second(self, confidence: Float[Array, "*batch"] | float) -> Bool[Array, "*batch"]:
        """Given the confidence that the first search ended with."""
        return (confidence < _SURE) & (self.offset > -jnp.inf)


def read(llr: Float[Array, "*batch n"]) -> Readings:
    """The readings of LLRs that are in the order sent."""
    given = llr.reshape(-1, llr.shape[-1])
    mended, is_evident = bursts.mend(given)
    first, second = select(is_evident, (mended, given), (given, mended))
    offset = log_evidence(second) - log_evidence(first) + _SECOND_LOG_ODDS
    offset = jnp.where((mended != given).any(1), offset, -jnp.inf)
    return Readings._make(x.reshape(llr.shape[:-1] + x.shape[1:]) for x in (first, second, offset))


def read_searched(code: Code, llr: Float[Array, "batch n"]) -> Readings:
    """`read` for LLRs in message-first order, in which it also gives them."""
    first, second, offset = read(code.in_code_order(llr))
    return Readings(code.message_first(first), code.message_first(second), offset)


def joined(first: Search, second: Search, offset: Float[Array, " batch"]) -> Search:
    """Both searches as one, on the scale and with the LLRs of the reading that did better."""
    wins = second.progress.best.score[:, 0] + offset > first.progress.best.score[:, 0]
    (own, block), (other, _) = select(wins, (second, first), (first, second))
    shift = jnp.where(wins, -offset, offset)
    listed = own.best.join(other.best._replace(score=other.best.score + shift[:, None]))
    progress = Progress(
        listed.distinct(own.best.score.shape[1]),
        jnp.logaddexp(own.untried_text, other.untried_text + shift),
        jnp.logaddexp(own.untried_uniform, other.untried_uniform + shift),
        jnp.maximum(own.stage, other.stage),
        own.patterns + other.patterns,
        own.goes_on,
    )
    return Search(progress, block)


def search(cascade: Cascade, llr: Float[Array, "batch n"], context: Context) -> Search:
    """Searches the readings of a batch, in a loop so that the stages are compiled once."""
    both = read_searched(cascade.sent, llr)

    def one_reading(state: tuple[Array, Array, Search]) -> tuple[Array, Array, Search]:
        is_first, active, found = state
        own = jnp.where(is_first, both.first, both.second)
        new = cascade.search(own, context, before=cascade.begin(own, context, active, found))
        found = select(active & ~is_first, joined(found, new, both.offset), new)
        again = is_first & both.needs_second(jax.nn.sigmoid(cascade.log_odds(found)))
        return jnp.array(False), again, found

    shapes = jax.eval_shape(lambda: cascade.search(llr, context, [0]))
    start = jnp.array(True), jnp.ones(len(llr), bool), jax.tree.map(jnp.zeros_like, shapes)
    return jax.lax.while_loop(lambda state: state[1].any(), one_reading, start)[2]
