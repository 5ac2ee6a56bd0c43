"""Two readings of a block's LLRs, as given and as mended for bursts, and the choice between them.

The reading that the magnitudes favour is searched first. If the confidence is then low, so is the
other. The two are compared by the probability that each gives to the received signs,

    P(signs | message, reading) = exp(log_evidence(llr) - distance(llr, codeword)) / 2^n,

which needs no model of the magnitudes. So true LLRs win, whatever channel they come from.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.map import bursts
from semosd_jax.decoders.map.cascade import Cascade, Context, Progress, Searched
from semosd_jax.decoders.search.batching import select, update_where

SURE = 0.995  # A confidence that spares the second search. Chosen by hand.
_SECOND_LOG_ODDS = -4.0  # The second reading's prior. Tuned with the constants in `bursts`.
JOIN = -1  # In place of a stage's number: the step that joins the searches of the two readings.
CONSULT = -2  # And the step after all others, in which a pretrained model is asked.


def read(
    llr: Float[Array, "*batch n"], is_first: ArrayLike, wanted: Bool[Array, "*batch"] | bool = True
) -> Float[Array, "*batch n"]:
    """The first or the second reading of the `wanted` blocks, whose LLRs are in the order sent.

    Both are the LLRs as given if the block is evidently AWGN.
    """
    given = llr.reshape(-1, llr.shape[-1])
    is_odd = bursts.is_unlike_awgn(given)  # It spares most blocks a fit before their first search.
    mended, is_evident = bursts.mend(
        given, jnp.ravel(wanted) & (is_odd | jnp.logical_not(is_first))
    )
    return select((is_evident & is_odd) == is_first, mended, given).reshape(llr.shape)


def offset(first: Float[Array, "batch n"], second: Float[Array, "batch n"]) -> Array:
    """What to add to scores under the second reading, to compare them with those of the first."""
    return log_evidence(second) - log_evidence(first) + _SECOND_LOG_ODDS


def _joined(first: Searched, second: Searched) -> Searched:
    """Both searches as one, on the scale and with the LLRs of the reading that did better."""
    shift = offset(first.block.llr, second.block.llr)
    wins = second.progress.best.score[:, 0] + shift > first.progress.best.score[:, 0]
    (own, block), (other, _) = select(wins, (second, first), (first, second))
    shift = jnp.where(wins, -shift, shift)
    listed = own.best.join(other.best._replace(score=other.best.score + shift[:, None]))
    progress = Progress(
        listed.distinct(own.best.score.shape[1]),
        jnp.logaddexp(own.untried_text, other.untried_text + shift),
        jnp.logaddexp(own.untried_uniform, other.untried_uniform + shift),
        jnp.maximum(own.stage, other.stage),
        own.patterns + other.patterns,
        own.goes_on,
    )
    return Searched(progress, block)


def search(cascade: Cascade, llr: Float[Array, "batch n"], context: Context) -> Searched:
    """Searches the readings of a batch, in a loop so that the stages are compiled once."""
    code = cascade.sent

    def begin(_: Searched, inputs: tuple[Array, Context]) -> Searched:
        return cascade.first_stage(*inputs)

    def one_reading(state: tuple[Array, Array, Searched]) -> tuple[Array, Array, Searched]:
        is_first, active, found = state
        own = code.message_first(read(code.in_code_order(llr), is_first, active))
        active &= is_first | (cascade.widened(own) != found.block.llr).any(1)
        begun = update_where(active, begin, found, (own, context), cascade.chunk(64))
        new = cascade.later_stages(begun, context, range(1, 2 + cascade.effort))
        found = select(active & ~is_first, _joined(found, new), new)
        return jnp.array(False), is_first & (jax.nn.sigmoid(cascade.log_odds(found)) < SURE), found

    shapes = jax.eval_shape(cascade.first_stage, llr, context)
    start = jnp.array(True), jnp.ones(len(llr), bool), jax.tree.map(jnp.zeros_like, shapes)
    return jax.lax.while_loop(lambda state: state[1].any(), one_reading, start)[2]


def step(cascade: Cascade, stage: int, llr: Array, context: Context, *before: Searched) -> Searched:
    """One stage of one reading, whose LLRs are in the order sent, or the `JOIN` of two."""
    if stage == JOIN:
        return _joined(*before)
    if stage == 0:
        return cascade.first_stage(cascade.sent.message_first(llr), context)
    return cascade.later_stages(before[0], context, [stage])


def search_in_steps(
    run: Callable[..., tuple[Any, Searched]],
    first: ArrayLike,
    second: Callable[[], ArrayLike],
    confidence: Callable[[Any], Any],
) -> tuple[Any, Searched]:
    """Searches one block's readings from the host, so a stage is compiled only if it is reached.

    `run(stage, llr, *before)` returns a result and what `step` gave. The last pair is returned.
    `second` makes the second reading, which most blocks never need.
    """

    def stages(llr: ArrayLike) -> tuple[Any, Searched]:
        stage, (result, found) = 0, run(0, llr)
        while np.asarray(found.progress.goes_on)[0]:
            stage += 1
            result, found = run(stage, llr, found)
        return result, found

    result, found = stages(first)
    if confidence(result) >= SURE or np.array_equal(other := second(), first):
        return result, found
    return run(JOIN, other, found, stages(other)[1])
