"""Whether a link carries anything at all, as a Markov chain of two states.

Noise now and then fits some likely message well enough to pass for it. After a few blocks that fit
none, a block must do better than that to be believed, or learnt.
"""

import math

import numpy as np

_FALLS_SILENT, _COMES_BACK = 1e-6, 0.02  # Chances a block. Chosen by hand.
_LEAST_MATCH = math.log(9)
START = math.log(_FALLS_SILENT)  # The log odds of silence on a new link.


def log_ratio(agreement: np.ndarray) -> float:
    """A word's log likelihood ratio against random signs, from LLRs signed toward its bits."""
    return float((np.log(2) - np.logaddexp(0, -agreement)).sum())


def capped(confidence: float, match: float) -> float:
    """A block's confidence, capped so that a prior alone cannot make it believed.

    `match` is its codeword's `log_ratio`. Below 9 to 1, that is all the odds that the block gets.
    """
    if match > _LEAST_MATCH:
        return confidence
    return min(confidence, math.exp(-np.logaddexp(0, -match)))


def after(odds: float, support: float) -> np.float32:
    """The log odds of silence at the next block, given this one's log odds of signal to noise."""
    silent = math.exp(-np.logaddexp(0, support - odds))
    silent += (1 - silent) * _FALLS_SILENT - silent * _COMES_BACK
    return np.float32(math.log(silent / (1 - silent)))


def clear_lead(odds: float | np.float32) -> float:
    """The log likelihood ratio against noise that rules silence out, for each block of a run.

    Such a block leaves the odds of silence below twice those of `START`.
    """
    return max(float(odds), START + math.log(2)) - START
