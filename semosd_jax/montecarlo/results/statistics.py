"""Intervals and read-outs of error-rate curves."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

MIN_ERRORS_FOR_GAIN = 30  # At each of the two points that a reading in dB rests on.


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


def ebn0_at(curve: Iterable[tuple[float, float]], target: float) -> float | None:
    """Where a curve of (dB, BLER) first falls to `target`, linear in log BLER between points.

    None if no two points enclose it: a curve is never extrapolated.
    """
    points = sorted(point for point in curve if point[1] > 0)
    for (left, above), (right, below) in itertools.pairwise(points):
        if above >= target >= below and above > below:
            return left + (right - left) * math.log(above / target) / math.log(above / below)
    return None


class Crossing(NamedTuple):
    """An Eb/N0, and its 95% margin from the noise in the counts."""

    ebn0_db: float
    margin: float

    def less(self, other: "Crossing") -> "Crossing":
        """The difference, as if the two were independent."""
        return Crossing(self.ebn0_db - other.ebn0_db, math.hypot(self.margin, other.margin))


def crossing(curve: Iterable[tuple[float, float, float, float]], target: float) -> Crossing | None:
    """`ebn0_at` for points of (dB, BLER, low, high). The margin leaves out the curve's bend."""
    for left, right in itertools.pairwise(sorted(curve)):
        if (at := ebn0_at([left[:2], right[:2]], target)) is not None:
            width, slope = right[0] - left[0], math.log(left[1] / right[1])
            spreads = [math.log(high / low) / 2 for *_, low, high in (left, right)]
            pulls = (right[0] - at) * spreads[0], (at - left[0]) * spreads[1]
            return Crossing(at, min(math.hypot(*pulls) / slope, width))
    return None
