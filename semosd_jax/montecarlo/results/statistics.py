"""Intervals and read-outs of error-rate curves.

`measured` in `tests/montecarlo/test_sentences.py` simulates the coverage of `clustered`. With 290
sentences and 100 errors it is 95% or more if their rates are alike or follow Beta(0.5, 2), and 91%
and 73% if they are log-normal with a sigma of 2 and 3.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special


def clopper_pearson(errors: float, trials: float) -> tuple[float, float]:
    """The exact two-sided 95% interval of a binomial rate."""
    low = special.betaincinv(errors, trials - errors + 1, 0.025) if errors else 0.0
    high = special.betaincinv(errors + 1, trials - errors, 0.975) if errors < trials else 1.0
    return float(low), float(high)


def clustered(
    rate: float, variance: float, noise: float, residuals: np.ndarray
) -> tuple[float, float]:
    """A 95% interval of a rate whose trials come in clusters (Korn and Graubard, 1998).

    It is Clopper and Pearson's for as many independent trials as would have this variance. They
    are made fewer by Student's t, and on the side of a long tail by the Cornish-Fisher term for
    skewness. Both count only for the share of the variance that is due to the clusters.

    Args:
      rate: The estimate, between 0 and 1.
      variance: Its variance divided by its square, which is above `noise`.
      noise: The same if all clusters had the same rate.
      residuals: Each cluster's errors, less those expected at this rate.
    """
    z, share = special.ndtri(0.975), 1 - noise / variance
    t = special.stdtrit((len(residuals) - 1) / share**2, 0.975)
    skew = share * ((residuals / np.linalg.norm(residuals)) ** 3).sum() * (2 * z**2 + 1) / 6
    below, above = (1 / rate - 1) / variance * (z / (t + np.maximum([-skew, skew], 0))) ** 2
    return clopper_pearson(rate * below, below)[0], clopper_pearson(rate * above, above)[1]


class Crossing(NamedTuple):
    """An Eb/N0, and its 95% margin from the noise in the counts."""

    ebn0_db: float
    margin: float


def crossing(curve: Iterable[tuple[float, float, float, float]], target: float) -> Crossing | None:
    """Where points of (dB, BLER, low, high) first fall to `target`, or None: none is extrapolated.

    Log BLER is taken as linear between two points, so the margin leaves out the curve's bend.
    """
    for (left, above, *one), (right, below, *other) in itertools.pairwise(sorted(curve)):
        if above >= target >= below and above > below:
            slope = math.log(above / below)
            at = left + (right - left) * math.log(above / target) / slope
            spreads = [math.log(high / low) / 2 for low, high in (one, other)]
            pulls = (right - at) * spreads[0], (at - left) * spreads[1]
            return Crossing(at, min(math.hypot(*pulls) / slope, right - left))
    return None
