"""Maximum-likelihood fits of channel models to the magnitudes of soft values.

Without the sent bits only the magnitudes are informative. They are counted in bins whose edges lie
between the values that occur, and whose last is open, so quantising and clipping bias nothing.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real
from scipy import special

Edges = Float[np.ndarray, " bins"]

_MAX_VALUES = 2**20
_TAILS = np.array([0.0005, 0.002, 0.006])
_QUANTILES = np.concatenate([_TAILS, np.arange(1, 64) / 64, 1 - _TAILS])
# Below a mean over deviation of 0.35 (-12 dB), noise alone could send an estimate to zero.
_LOG_RATIO = (math.log(0.35), 12.0)
_LOG_FADED_MEAN = (math.log(0.5), math.log(100))


class Histogram(NamedTuple):
    """Counts of the magnitudes that are neither zero nor infinite.

    Attributes:
      edges: Each bin's lower end.
      counts: How many magnitudes each bin holds.
      median: The median magnitude.
      rms: The magnitudes' root mean square.
    """

    edges: Edges
    counts: Int[np.ndarray, " bins"]
    median: float
    rms: float

    @classmethod
    def of(cls, values: Real[np.ndarray, "..."]) -> "Histogram":
        """Bins the first million values. With none to count, there are no bins."""
        every = np.abs(np.ravel(values)[:_MAX_VALUES].astype(float))
        kept = np.sort(every[(every > 1e-30) & (every < 1e30)])
        if not len(kept):
            return cls(np.zeros(0), np.zeros(0, int), 0.0, 0.0)
        above = np.searchsorted(kept, kept[(_QUANTILES * len(kept)).astype(int)], "right")
        # A clipped byte ends at 127 on one side and at 128 on the other.
        clipped = kept[-1] * 0.99 if kept[0] < kept[-1] / 2 else kept[-1] * (1 - 1e-5)
        last = np.searchsorted(kept, clipped)
        cuts = np.unique(np.append(np.minimum(above, last), 0))
        edges = (kept[cuts] + kept[cuts - 1]) / 2
        # Zeros may be erasures, so the density is taken as cut off where values round to zero.
        edges[0] = kept[0] / 2 if (every == 0).any() else 0
        counts = np.diff(cuts, append=len(kept))
        return cls(edges, counts, float(np.median(kept)), float(np.sqrt(np.mean(kept**2))))


class ScaleFit(NamedTuple):
    """A channel model, fitted on a free scale.

    Attributes:
      loss: How much less likely it makes the counts than their own frequencies do, in nats.
      factor: What turns the values into LLRs under this model.
    """

    loss: float
    factor: float


def _gaussian(edges: Edges, mean: float, variance: float) -> Edges:
    """P(|x| > edge) for a Gaussian x."""
    deviation = math.sqrt(variance)
    return special.ndtr((mean - edges) / deviation) + special.ndtr((-mean - edges) / deviation)


def _faded(edges: Edges, mean: float) -> Edges:
    """P(|L| > edge) for LLRs under Rayleigh fading, whose density is exp(L/2 - b |L|)."""
    right = 2 / mean / (math.sqrt(1 + 4 / mean) + 1)  # b - 1/2
    wrong = right + 1
    return (wrong * np.exp(-right * edges) + right * np.exp(-wrong * edges)) / (right + wrong)


def _bursty(edges: Edges, mean: float, variance: float, odds: float, log_ratio: float) -> Edges:
    """P(|x| > edge) under two levels of Gaussian noise that average to `variance`."""
    bad, ratio = special.expit(odds), math.exp(log_ratio)
    good = variance / (1 - bad + bad * ratio)
    return (1 - bad) * _gaussian(edges, mean, good) + bad * _gaussian(edges, mean, good * ratio)


def _fit(
    histogram: Histogram,
    survival: Callable[..., Edges],
    starts: Sequence[Sequence[float]],
    bounds: Sequence[tuple[float, float]],
) -> tuple[float, Float[np.ndarray, " parameters"]]:
    """The least loss of `survival(edges, *parameters)`, and its parameters, from the best start."""
    counts = histogram.counts
    own = np.log(counts / counts.sum())

    def loss(parameters: np.ndarray) -> float:
        above = np.append(survival(histogram.edges, *parameters), 0)
        chance = (above[:-1] - above[1:]) / max(above[0], 1e-12)
        return float(counts @ (own - np.log(np.maximum(chance, 1e-14))))

    start = min(np.clip(starts, *np.transpose(bounds)), key=loss)
    steps = np.where(start + 0.2 < np.transpose(bounds)[1], 0.2, -0.2)
    options = {"initial_simplex": [start, *(start + np.diag(steps))], "xatol": 1e-3, "fatol": 0.01}
    from scipy import optimize  # Slow to import, and most programs never estimate a scale.

    best = optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options)
    return float(best.fun), best.x


def _around(value: float) -> tuple[float, float]:
    return math.log(value) - 12, math.log(value) + 8


def scaled_awgn(histogram: Histogram) -> ScaleFit:
    """The fit of two Gaussians at ±mean, on any scale."""
    rms = histogram.rms

    def moments(log_rms: float, log_ratio: float) -> tuple[float, float]:
        variance = math.exp(2 * log_rms) / (1 + math.exp(2 * log_ratio))
        return math.exp(log_ratio) * math.sqrt(variance), variance

    loss, best = _fit(
        histogram,
        lambda edges, *parameters: _gaussian(edges, *moments(*parameters)),
        [(math.log(size), ratio / 2) for size in (rms, histogram.median) for ratio in range(20)],
        [_around(rms), _LOG_RATIO],
    )
    mean, variance = moments(*best)
    return ScaleFit(loss, 2 * mean / variance)


def scaled_fading(histogram: Histogram) -> ScaleFit:
    """The fit of LLRs under Rayleigh fading, on any scale."""

    def factor(log_size: float, log_mean: float) -> float:
        mean = math.exp(log_mean)
        return math.sqrt(2 * mean * (1 + mean)) / math.exp(log_size)

    loss, best = _fit(
        histogram,
        lambda edges, size, mean: _faded(edges * factor(size, mean), math.exp(mean)),
        [(math.log(histogram.rms), mean) for mean in range(4)],
        [_around(histogram.rms), _LOG_FADED_MEAN],
    )
    return ScaleFit(loss, factor(*best))


def scaled_bursts(histogram: Histogram) -> ScaleFit:
    """The fit of two noise levels that the receiver does not tell apart, on any scale."""

    def survival(edges: Edges, log_mean: float, log_ratio: float, *burst: float) -> Edges:
        return _bursty(edges / math.exp(log_mean), 1, math.exp(-2 * log_ratio), *burst)

    loss, best = _fit(
        histogram,
        survival,
        [(math.log(histogram.median), r / 2, -2, b) for r in range(-1, 6) for b in (2, 4.5)],
        [_around(histogram.median), _LOG_RATIO, (-6, 2), (0, 14)],
    )
    return ScaleFit(loss, 2 * math.exp(2 * best[1] - best[0]))


def true_steady(histogram: Histogram) -> float:
    """The least loss of true LLRs: of AWGN, with a variance of twice their mean, or of fading."""
    square = histogram.rms**2
    mean = square / (math.sqrt(1 + square) + 1)
    starts, bounds = [[math.log(mean)], [math.log(mean / 2)]], [_around(mean)]
    models = (
        lambda edges, m: _gaussian(edges, math.exp(m), 2 * math.exp(m)),
        lambda edges, m: _faded(edges, math.exp(m)),
    )
    return min(_fit(histogram, model, starts, bounds)[0] for model in models)


def true_bursts(histogram: Histogram) -> float:
    """The least loss of true LLRs under two noise levels, known at each bit or only on average."""
    middle, wide = math.log(histogram.median), _around(histogram.median)

    def known(edges: Edges, first: float, second: float, odds: float) -> Edges:
        one, other = (_gaussian(edges, math.exp(m), 2 * math.exp(m)) for m in (first, second))
        return one + special.expit(odds) * (other - one)

    def averaged(edges: Edges, mean: float, odds: float, log_ratio: float) -> Edges:
        return _bursty(edges, math.exp(mean), 2 * math.exp(mean), odds, log_ratio)

    shares = (-4, -2, 0)
    edges = histogram.edges[1:]
    marks = np.log(edges[(np.array([0.04, 0.12, 0.3, 0.5, 0.7, 0.95]) * len(edges)).astype(int)])
    pairs = [*itertools.combinations(marks, 2), (middle - 5, middle), (middle - 5, middle + 0.1)]
    levels = [(high, low, share) for low, high in pairs for share in shares]
    ratios = [(middle - down, s, ratio) for down in (0, 1) for s in shares for ratio in (1.5, 4.5)]
    return min(
        _fit(histogram, known, levels, [wide, wide, (-7, 7)])[0],
        _fit(histogram, averaged, ratios, [wide, (-7, 2), (0, 14)])[0],
    )
