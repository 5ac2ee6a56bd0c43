"""Intervals and read-outs of error-rate curves."""

import itertools
import math
from collections.abc import Iterable

from scipy import special


def clopper_pearson(errors: int, trials: int) -> tuple[float, float]:
    """The exact two-sided 95% interval of a binomial rate."""
    low = special.betaincinv(errors, trials - errors + 1, 0.025) if errors else 0.0
    high = special.betaincinv(errors + 1, trials - errors, 0.975) if errors < trials else 1.0
    return float(low), float(high)


def ebn0_at(curve: Iterable[tuple[float, float]], target: float) -> float | None:
    """Where a curve of (dB, BLER) first falls to `target`, linear in log BLER between points.

    None if no two points enclose it: a curve is never extrapolated.
    """
    points = sorted(point for point in curve if point[1] > 0)
    for (left, above), (right, below) in itertools.pairwise(points):
        if above >= target >= below and above > below:
            return left + (right - left) * math.log(above / target) / math.log(above / below)
    return None
