"""Intervals and read-outs of error-rate curves."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

MIN_ERRORS_FOR_GAIN = 30  # At each of the two points that a reading in dB rests on.


def clopper_pearson(errors: int, trials: int) -> tuple[float, float]:
    """The exact two-sided 95% interval of a binomial rate."""
    low = special.betaincinv(errors, trials - errors + 1, 0.025) if errors else 0.0
    high = special.betaincinv(errors + 1, trials - errors, 0.975) if errors < trials else 1.0
    return float(low), float(high)


def resampled(errors: list[float], sentences: int) -> tuple[float, float]:
    """The middle 95% of the sum of `errors` when the sentences are drawn again, as factors.

    The sentences that are not in the list had none.
    """
    scale, some = max(errors), np.array(errors)
    # Nearly equal values are drawn as one kind, which makes a large corpus quick.
    _, kind, count = np.unique(np.round(30 * np.sqrt(some / scale)), False, True, True)
    shares = np.append(count, sentences - len(some)) / sentences
    drawn = np.random.default_rng(0).multinomial(sentences, shares, 2000)[:, :-1]
    low, high = np.quantile(drawn @ (np.bincount(kind, some) / count), [0.025, 0.975]) / some.sum()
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
