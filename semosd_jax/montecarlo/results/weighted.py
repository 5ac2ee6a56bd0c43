"""The weights of the failed blocks: the estimate, its interval, and checks on both."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

_KEPT = 100  # How many of the largest weights are kept.
_MIN_EFFECTIVE = 30  # Effective errors, below which an estimate is unreliable.
_HEAVY_SHAPE = 0.7  # Of a Pareto tail (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).
_HARMLESS_SHARE = 0.02  # A tail whose largest weight is less of the sum cannot move it.
_CAUTION = 5.0  # How many times too many errors a sound confidence may expect.
_APART = 4.0  # Standard errors between two estimates that disagree.


def _pair() -> list[float]:
    return [0.0, 0.0]


@dataclasses.dataclass
class Weighted:
    """Sums over the failed blocks, each weighted by its true density over the proposal's.

    Attributes:
      total: The sum of the weights.
      squares: The sum of their squares.
      bit_errors: The sum of the weights times the wrong message bits.
      largest: The largest weights, rising.
      part_blocks: All blocks drawn by the tuned proposals, and by the others.
      part_total: `total` for each of those two, weighted as if it had been alone.
      part_squares: The same for `squares`.
      listed: The part of `total` in which one of the listed light codewords beat the sent one.
      doubted: The errors that a decoder's confidence expects among the blocks that it is sure of.
      coverage: The share of the lightest codewords that is thought to be listed.
      pilot_blocks: Decoded to tune the proposals, and not counted.
      pilot_seconds: The time that took.
    """

    total: float = 0.0
    squares: float = 0.0
    bit_errors: float = 0.0
    largest: list[float] = dataclasses.field(default_factory=list, repr=False)
    part_blocks: list[float] = dataclasses.field(default_factory=_pair, repr=False)
    part_total: list[float] = dataclasses.field(default_factory=_pair, repr=False)
    part_squares: list[float] = dataclasses.field(default_factory=_pair, repr=False)
    listed: float = 0.0
    doubted: float = 0.0
    coverage: float = 1.0
    pilot_blocks: int = 0
    pilot_seconds: float = 0.0

    def plus(
        self,
        weight: Float[np.ndarray, " blocks"],
        alone: Float[np.ndarray, " blocks"],
        is_tuned: Bool[np.ndarray, " blocks"],
        listed: Bool[np.ndarray, " blocks"],
        bit_errors: np.ndarray,
        doubted: Float[np.ndarray, " blocks"] | float = 0.0,
    ) -> "Weighted":
        """The sums with more blocks. `weight` is 0 for a right one, and `alone` is its part's."""

        def by_part(old: list[float], values: np.ndarray | None) -> list[float]:
            return (np.bincount(~is_tuned, values, 2) + np.array(old)).tolist()

        return dataclasses.replace(
            self,
            total=self.total + float(weight.sum()),
            squares=self.squares + float(weight @ weight),
            bit_errors=self.bit_errors + float(weight @ bit_errors),
            largest=np.sort(np.append(self.largest, weight[weight > 0]))[-_KEPT:].tolist(),
            part_blocks=by_part(self.part_blocks, None),
            part_total=by_part(self.part_total, alone),
            part_squares=by_part(self.part_squares, alone**2),
            doubted=self.doubted + float(np.sum(doubted)),
            listed=self.listed + float(weight @ listed),
        )

    @property
    def effective_errors(self) -> float:
        """How many plain errors would be as precise: (sum of weights)^2 / sum of their squares."""
        return self.total**2 / self.squares if self.squares else 0.0

    def interval(self, blocks: int) -> tuple[float, float]:
        """The 95% interval of the rate, from a gamma distribution (Fay and Feuer, 1997).

        The upper end allows for one more failure of the largest weight, as an exact one does for
        a count. A variance that rests on few weights widens both, as in Student's t.
        """
        if not self.squares:
            return 0.0, 1.0
        variance = max(self.squares - self.total**2 / blocks, self.squares / blocks)
        freedom = 1 / ((np.square(self.largest) / self.squares) ** 2).sum()
        tail = special.ndtr(special.stdtrit(max(freedom, 5), 0.025))

        def quantile(extra: float, level: float) -> float:
            mean, spread = self.total + extra, variance + extra**2
            return float(special.gammaincinv(mean**2 / spread, level)) * spread / mean / blocks

        return quantile(0, tail), min(quantile(self.largest[-1], 1 - tail), 1.0)

    def failed_checks(self, failures: int) -> list[str]:
        """The checks that fail, by the names that `results.csv` gives them."""
        if self.effective_errors < _MIN_EFFECTIVE:
            return ["few_errors"]
        tail = np.array(self.largest[-max(min(failures // 5, int(3 * failures**0.5)), 6) :])
        heavy = tail[-1] > _HARMLESS_SHARE * self.total and pareto_shape(tail) > _HEAVY_SHAPE
        # The unlisted words of the same weight must cause their share of the failures too.
        unseen = self.coverage < 0.85 and self.listed > self.coverage ** (1 / 3) * self.total
        failed = {"heavy_tail": heavy, "proposals_differ": self._differ(), "light_words": unseen}
        failed["unseen_errors"] = self.doubted > _CAUTION * self.total
        return [name for name, fails in failed.items() if fails]

    def _differ(self) -> bool:
        """Whether the untuned proposals give a higher rate than the tuned, or surely a lower."""
        blocks, total = np.maximum(self.part_blocks, 1), np.array(self.part_total)
        (tuned, other), variance = total / blocks, np.array(self.part_squares) / blocks**2
        if total[1] ** 2 < (3 if other > tuned else 10 * _MIN_EFFECTIVE) * self.part_squares[1]:
            return False  # Too few of its failures count for its variance to be known.
        if other > tuned:
            least = other * math.exp(-_APART * variance[1] ** 0.5 / other)
            return bool(least > tuned + _APART * variance[0] ** 0.5)
        return bool(other > 0 and tuned - other > max(_APART * variance.sum() ** 0.5, tuned / 4))


def pareto_shape(tail: Float[np.ndarray, " count"]) -> float:
    """The shape of a generalised Pareto fit to these rising values (Zhang and Stephens, 2009).

    The variance is finite below 0.5, and the mean below 1.
    """
    excess = tail[1:] / tail[0] - 1
    quartile, grid = excess[len(excess) // 4], np.arange(40) + 0.5
    if quartile < 1e-6:  # Equal weights, as of plain counting.
        return 0.0
    rates = 1 / excess[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    likelihood = special.softmax(len(excess) * (np.log(-rates / shapes) - shapes - 1))
    return float(np.log1p(-(rates @ likelihood) * excess).mean())
