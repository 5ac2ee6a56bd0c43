"""Whether the memory describes this slot at all.

It does not if the antenna is off, the dial was turned, or the memory is another receiver's. Dozens
of stations are then expected in vain, and sooner or later noise would pass for one of them. For a
Poisson process, the likelihood ratio of the memory against none is

    exp(-expected signals) * product over the decodes of 1 / (1 - confidence),

with both taken over the stations that the memory knows.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import UInt8
from scipy import special

from semosd_jax.modes.ft8.history import parts, records
from semosd_jax.modes.ft8.history.memory import Memory, advance
from semosd_jax.modes.ft8.prior.forecast import forecast
from semosd_jax.modes.ft8.prior.weights import Weights

# The prior odds, which fall with the square of the time for which nothing was heard.
_ODDS, _QUIET_SLOTS = 10.0, 4
# The floor of 1 - confidence. Its inverse is about what knowing the sender's call is worth.
_LEAST_ERROR = 1e-7


def probability_valid(
    memory: Memory,
    time: float,
    weights: Weights,
    decodes: Iterable[tuple[UInt8[np.ndarray, " 77"], float]],
) -> float:
    """The probability that the memory holds, given the bits and confidence of each decode."""
    memory = advance(memory, time)
    expected = forecast(memory, time, weights)
    quiet = max((memory.slot - int(memory.stations["heard"].max())) / _QUIET_SLOTS, 1)
    log_odds = np.log(_ODDS / quiet**2) - np.sum(expected.stays) - np.sum(expected.moves)
    for bits, confidence in decodes:
        sender = parts.parse(bits).sender
        repeated = (memory.stations["bits"] == bits).all(1).any()
        if repeated or records.find(memory.stations, sender) >= 0:
            log_odds -= np.log(max(1 - confidence, _LEAST_ERROR))
    return float(special.expit(log_odds))
