"""The probability that a search's best message is right.

    confidence = sigmoid(s_0 - log(sum over i > 0 of exp(s_0 + T (s_i - s_0)) + exp(missed)))

The s_i are the scores of the candidates, best first, T is a temperature, and `missed` is the log
mass of the messages that the search did not list.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from semosd_jax.decoders.map import source as sources

_FAMILIAR_NATS = 2.8  # The most surprisal a byte that familiar text has. Chosen by hand.


class Constants(NamedTuple):
    """The confidence's constants. `python -m training.constants map` fits them again.

    The first three were fitted on SNLI's validation split with RS(16,8), mainly on blocks with even
    odds or better, and rounded. `poor_channel` was fitted there and on five other kinds of data
    from -6 to 2 dB, then raised to suit the least familiar text. `hedges` was chosen by hand.

    Attributes:
      missed_text: For each last stage, the share of the untried text mass that it tends to miss.
      missed_uniform: Those shares of the untried uniform data, which no beam looks for.
      temperature: T. On new text a model is too sure of its choice.
      hedges: The shares that `hedged` adds on a weak code, behind familiar text and unfamiliar.
      poor_channel: The three constants of `missed_on_poor_channel`.
    """

    missed_text: Any = (0.15, 0.4, 0.1, 0.01, 0.005)
    missed_uniform: Any = (0.15, 0.4, 0.4, 0.4, 0.4)
    temperature: Any = 0.7
    hedges: Any = (0.03, 0.25)
    poor_channel: Any = (10.5, 0.42, 1.5)


def missed_on_poor_channel(
    llr: Float[Array, "batch n"], k: int, source: sources.Mixture, constants: Any
) -> Float[Array, " batch"]:
    """The log of a share of the untried text mass that is missed on top of `missed_text`.

    The less of the message the channel carries, the more often a search misses, and the further
    the model's estimate of what it missed falls short. So the share is exp(a (b - q) + c u), and
    can pass 1. q is the block's mutual information over k, and u is 1 behind unfamiliar text.
    """
    size = jnp.abs(llr)
    odds = jnp.exp(-size)
    entropy = jnp.log1p(odds) + size * odds / (1 + odds)
    (a, b, c), q = constants, (1 - entropy / math.log(2)).sum(1) / k
    return a * (b - q) + c * _is_unfamiliar(source)


def _is_unfamiliar(source: sources.Mixture) -> Float[Array, " batch"]:
    """How unfamiliar the context is: it rises from 0 to 1 as the surprisal passes a threshold."""
    return jax.nn.sigmoid(4 * (source.surprisal - _FAMILIAR_NATS))


def log_odds(score: Float[Any, "*batch count"], missed: Float[Any, "*batch"], xp: Any = jnp) -> Any:
    """The log odds of the first message against all others. `xp` is `numpy` on the host."""
    return score[..., 0] - xp.logaddexp(xp.logaddexp.reduce(score[..., 1:], -1), missed)


def tempered(score: Float[Any, "*batch count"], temperature: Any) -> Float[Any, "*batch count"]:
    """The scores, with their differences from the first scaled by `temperature`."""
    return score[..., :1] + temperature * (score - score[..., :1])


def hedged(
    missed: Float[Array, " batch"],
    score: Float[Array, "batch count"],
    distance: Float[Array, "batch count"],
    source: sources.Mixture,
    hedges: Any,
) -> Float[Array, " batch"]:
    """`missed`, raised for a weak code, whose competing candidates differ in a byte or two.

    There a model is too sure of text that it does not know. So a share of the competitors' mass
    under a prior half as sharp is added: `hedges[0]`, rising to `hedges[1]` behind unfamiliar text.
    """
    flat = (score - distance) / 2
    log_wrong = jax.nn.logsumexp(flat[:, 1:], 1) - jax.nn.logsumexp(flat, 1)
    is_text = 1 - jnp.exp(source.log_weight[:, sources.UNIFORM])
    share = hedges[0] + is_text * _is_unfamiliar(source) * (hedges[1] - hedges[0])
    return jnp.logaddexp(missed, score[:, 0] + jnp.log(share) + log_wrong)
