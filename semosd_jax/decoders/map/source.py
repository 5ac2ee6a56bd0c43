"""P(message | context) for the MAP decoder: a mixture of three sources.

The causal model knows the training text best. The trigram gives more to rare words, and
the uniform source to anything at all. Each is weighted by how well it explains the context.
The constants were chosen by hand, with errors counted on SNLI's validation split.

With L_j the probability that source j gives to the end of the context, a_j its prior and f_j a
floor, which lets the kind of data change at any block, its weight is

    w_j = f_j + (1 - sum of f) a_j L_j / sum of a L.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from semosd_jax.bits import bit_llrs, byte_costs
from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.search.batching import select, take_rows, update_where
from semosd_jax.priors.causal import CausalModel
from semosd_jax.priors.protocols import LanguageModel, checked_log_probs
from semosd_jax.priors.trigram import Trigram
from semosd_jax.runtime import devices
from semosd_jax.runtime.indexing import look_up, pick

MODEL, TRIGRAM, UNIFORM = range(3)

JUDGED_BYTES = 24  # The end of the context that the sources are judged on.
_PRIOR_WEIGHTS = np.array([0.96, 0.02, 0.02], np.float32)
# The kind of data can change at any block, so no context takes a weight below these.
_FLOOR = np.array([0.1, 0.01, 0.001], np.float32)
_UNKNOWN_NATS = 2.8  # The surprisal that is assumed with no context.
LOG_UNIFORM = -math.log(256)
_FEW_ROWS = 16  # Chosen by hand. With so few, a matrix product mostly waits for the weights.


class Mixture(NamedTuple):
    """The mixture of sources after each block's context.

    Attributes:
      log_weight: The log weights of the model, the trigram and the uniform source.
      recent: The context's last two bytes, for the trigram.
      state: The causal model's state, or None if the trigram stands in for it.
      surprisal: The trigram's -log P of the end of the context, in nats a byte.
    """

    log_weight: Float[Array, "batch 3"]
    recent: Int[Array, "batch 2"]
    state: Any
    surprisal: Float[Array, " batch"]


def next_log_probs(model: LanguageModel, state: Any) -> Float[Array, "batch 256"]:
    """The model's log probabilities of the next byte, checked for their shape and finite."""
    return checked_log_probs(model.log_probs(state), (len(jax.tree.leaves(state)[0]), 256))


@functools.singledispatch
def fork(
    model: LanguageModel, state: Any, parent: Int[Array, " rows"], byte: Int[Array, " rows"]
) -> Any:
    """The rows `parent` of `state`, each after its byte. Siblings share what work they can."""
    own = take_rows(state, parent)
    # Finding the parents costs more than the product, for a few rows or on an accelerator.
    if type(model) is not CausalModel or len(parent) <= _FEW_ROWS or devices.backend() != "cpu":
        return model.step(own, byte)
    is_parent = (parent[:, None] == np.arange(len(state.hidden), dtype=np.int32)[None]).any(0)
    shared = jnp.zeros((len(is_parent), model.recurrent.out_features), jnp.float32)
    chunk = 12 if len(parent) > 48 else 6  # By timing: larger chunks are mostly spare rows.
    shared = update_where(is_parent, lambda _, x: model.recurrent(x), shared, state.hidden, chunk)
    return model.step_with(own, byte, take_rows(shared, parent))


@functools.singledispatch
def walk(model: LanguageModel, state: Any, text: Int[Array, "length batch"]) -> Any:
    """The state after each byte, with the length as the first axis."""
    if type(model) is CausalModel:
        return model.steps(state, text)
    return jax.lax.scan(lambda at, byte: (model.step(at, byte),) * 2, state, text)[1]


def read_context(
    model: LanguageModel | None, trigram: Trigram, context: Int[Array, "batch context"]
) -> Mixture:
    """The mixture after each context. With no model it is cheap: the trigram takes that weight."""
    judged = context[:, -JUDGED_BYTES:] >= 0
    by_trigram = jnp.where(judged, trigram.log_probs(context[:, -JUDGED_BYTES - 2 :]), 0).sum(1)
    state, by_model = None, by_trigram
    if model is not None:
        batch, length = context.shape

        def read(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, total = carry
            byte, present = jnp.maximum(context[:, index], 0), context[:, index] >= 0
            total += jax.lax.cond(
                index >= length - JUDGED_BYTES,
                lambda: present * pick(next_log_probs(model, state), byte),
                lambda: jnp.zeros_like(total),
            )
            return select(present, model.step(state, byte), state), total

        first = ((context >= 0).any(0).cumsum() == 0).sum()
        start = (model.start(batch), jnp.zeros(batch, jnp.float32))
        state, by_model = jax.lax.fori_loop(first, length, read, start)
    fit = jnp.stack([by_model, by_trigram, judged.sum(1) * jnp.float32(LOG_UNIFORM)], 1)
    surprisal = (_UNKNOWN_NATS - by_trigram) / (judged.sum(1) + 1)
    return Mixture(log_weights(fit), context[:, -2:], state, surprisal)


def log_weights(fit: Any, xp: Any = jnp) -> Float[Array, "batch 3"]:
    """The sources' weights, from the log probability that each gave to the latest text."""
    share = xp.exp(fit - fit.max(1, keepdims=True)) * _PRIOR_WEIGHTS[None]
    return xp.log(_FLOOR[None] + (1 - _FLOOR.sum()) * share / share.sum(1, keepdims=True))


def trigram_log_probs(
    trigram: Trigram, source: Mixture, messages: Int[Array, "batch count bytes"]
) -> Float[Array, "batch count bytes"]:
    """The trigram's log probability of each byte of each message."""
    recent = jnp.broadcast_to(source.recent[:, None], (*messages.shape[:2], 2))
    return trigram.log_probs(jnp.concatenate([recent, messages], 2))


def mix(
    source: Mixture,
    by_model: Float[Array, "batch count"],
    by_trigram: Float[Array, "batch count"],
    by_uniform: Float[Array, "#batch #count"] | float,
) -> Float[Array, "batch count"]:
    """The mixture's log probability, from those of its three sources."""
    weight = source.log_weight[:, :, None]
    text = jnp.logaddexp(weight[:, MODEL] + by_model, weight[:, TRIGRAM] + by_trigram)
    return jnp.logaddexp(text, weight[:, UNIFORM] + by_uniform)


def model_log_probs(
    model: LanguageModel, state: Any, messages: Int[Array, "batch count bytes"]
) -> Float[Array, "batch count"]:
    """The model's log probability of each message, from its state after each block's context."""
    batch, count, length = messages.shape
    flat, rows = messages.reshape(batch * count, length).T, jnp.arange(batch * count)

    # A message's parent is its block's first message, for as long as their bytes agree.
    def read(carry: tuple[Any, Array], pair: tuple[Array, Array]) -> tuple[Any, Array]:
        state, parent = carry
        state = fork(model, state, parent, pair[0])
        parent = jnp.where(look_up(pair[0], parent) == pair[0], parent, rows)
        return (state, parent), pick(next_log_probs(model, state), pair[1])

    start = jax.tree.map(lambda x: jnp.repeat(x, count, 0), state)
    if len(rows) > _FEW_ROWS or length == 1:
        _, later = jax.lax.scan(read, (start, rows - rows % count), (flat[:-1], flat[1:]))
    else:  # All bytes are then predicted in one call.
        states = walk(model, start, flat[:-1])
        states = jax.tree.map(lambda x: x.reshape(flat[1:].size, *x.shape[2:]), states)
        later = pick(next_log_probs(model, states), flat[1:].ravel()).reshape(-1, len(rows))
    first = pick(next_log_probs(model, state), messages[:, :, 0])
    return first + later.sum(0).reshape(batch, count)


def log_probability(
    model: LanguageModel | None,
    trigram: Trigram,
    source: Mixture,
    messages: Int[Array, "batch count bytes"],
) -> Float[Array, "batch count"]:
    """log P(message | context), exactly."""
    by_trigram = trigram_log_probs(trigram, source, messages).sum(2)
    by_model = by_trigram if model is None else model_log_probs(model, source.state, messages)
    return mix(source, by_model, by_trigram, messages.shape[2] * LOG_UNIFORM)


def bit_marginals(
    trigram: Trigram, source: Mixture, llr: Float[Array, "batch n"], k: int
) -> tuple[Float[Array, "batch n"], Float[Array, " batch"]]:
    """LLRs whose message bits are marginals under the trigram and the uniform source.

    Also returns the trigram's log mass: the sum over all messages of P(message) times
    exp(-distance on the message bits).
    """
    likelihood = jnp.exp(-byte_costs(llr[:, :k]))
    posterior, log_mass = trigram.posterior(source.recent, likelihood)
    text = jnp.logaddexp(source.log_weight[:, MODEL], source.log_weight[:, TRIGRAM]) + log_mass
    odds = (source.log_weight[:, UNIFORM] - log_evidence(llr[:, :k]) - text)[:, None, None]
    plain = likelihood / likelihood.sum(2, keepdims=True)
    marginals = bit_llrs(jax.nn.sigmoid(-odds) * posterior + jax.nn.sigmoid(odds) * plain)
    # Past float32's range the marginal saturates, and the channel's own value says more.
    marginals = jnp.where(jnp.abs(llr[:, :k]) > 50, llr[:, :k], marginals)
    return jnp.concatenate([marginals, llr[:, k:]], 1), log_mass
