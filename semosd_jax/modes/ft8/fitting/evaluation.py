"""How well the FT8 prior predicts a log, one slot at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.fitting.log_replay import count, replay
from semosd_jax.modes.ft8.history.memory import Memory, learn
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.prior.features import STATIONS
from semosd_jax.modes.ft8.prior.forecast import Forecast, forecast, from_features
from semosd_jax.modes.ft8.prior.prior import SignalPrior
from semosd_jax.modes.ft8.prior.weights import Weights


class Scores(NamedTuple):
    """Means over a log's messages, except those whose bits it hides as `<...>`.

    Attributes:
      messages: How many were scored.
      bits_empty: -log2 P(message) with an empty memory.
      bits_history: -log2 P(message | the earlier slots), whatever its frequency.
      bits_sender: -log2 P(message | the earlier slots, the sender or that it is a newcomer).
      known: How many came from a station of the forecast.
      listed: The share of those that are among the whole messages proposed for zero LLRs.
      expected, observed: The numbers of messages from known stations on their last frequency, from
        those elsewhere, and from newcomers.
    """

    messages: int
    bits_empty: float
    bits_history: float
    bits_sender: float
    known: int
    listed: float
    expected: tuple[float, ...]
    observed: tuple[float, ...]


@jax.jit
def _score(
    tables: Forecast, empty: Forecast, sender: int, bits: UInt8[Array, " 77"]
) -> Float[Array, " 4"]:
    """One message's `bits_empty`, `bits_history`, `bits_sender` and `listed` of `Scores`."""

    def only(row: int) -> Array:
        return jnp.log(jnp.arange(STATIONS + 1) == row)

    rates = jnp.append(tables.stays + tables.moves, tables.newcomers)
    given = SignalPrior(tables, only(sender))
    anybody = SignalPrior(tables, jnp.log(rates / rates.sum()))
    priors = SignalPrior(empty, only(STATIONS)), anybody, given
    listed = (given.propose(jnp.zeros(77)).messages == bits[None]).all(1).any()
    return jnp.stack([*(-prior.log_prob(bits[None])[0] / np.log(2) for prior in priors), listed])


def score_prior(lines: Sequence[Line], weights: Weights, earlier: Sequence[Line] = ()) -> Scores:
    """Scores `lines`, starting from a memory of the `earlier` ones."""
    empty = jax.device_put(forecast(Memory.empty(), 0, weights))
    memory = learn(Memory.empty(), earlier)
    rows, known, expected, observed = [], [], np.zeros(3), np.zeros(3)
    for features, sent in replay(lines, np.random.default_rng(0), memory=memory):
        tables = from_features(features, weights)
        expected += np.array([tables.stays.sum(), tables.moves.sum(), tables.newcomers])
        tables = jax.device_put(tables)
        counts = count(sent)
        observed += np.append(counts[:STATIONS].sum(0), counts[STATIONS:].sum())
        for (heard, _, exact), sender, *_ in sent:
            if exact:
                rows.append(np.asarray(_score(tables, empty, min(sender, STATIONS), heard.bits)))
                known.append(sender < STATIONS)
    if not rows:
        raise InputError("the log has no message to score")
    scores = np.array(rows, float)
    empty_bits, history_bits, sender_bits = scores[:, :3].mean(0).tolist()
    listed = float(scores[known, 3].sum() / max(sum(known), 1))
    totals = tuple(expected.tolist()), tuple(observed.tolist())
    return Scores(len(rows), empty_bits, history_bits, sender_bits, sum(known), listed, *totals)
