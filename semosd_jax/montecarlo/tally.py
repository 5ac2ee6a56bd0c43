"""The running counts of one decoder at one point, and when they are enough."""

import dataclasses
import math
from typing import Any

import numpy as np

from semosd_jax.errors import check_integer, check_range
from semosd_jax.montecarlo.statistics import clopper_pearson

MAX_BLOCKS = 4_000_000_000  # A block's index must fit in 32 bits.
# Blocks are binned by 1 - confidence. Bin i lies between edges i - 1 and i.
DOUBT_EDGES = np.array([1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9])


def _bins() -> list[int]:
    return [0] * (len(DOUBT_EDGES) + 1)


@dataclasses.dataclass
class Tally:
    """Sums over the blocks counted so far.

    Attributes:
      blocks: Blocks counted.
      block_errors: Those whose output is not the sent codeword, declared failures included.
      bit_errors: Wrong message bits.
      seconds: Decoding time, prior included and compilation left out.
      patterns: Candidates evaluated.
      model_blocks: Blocks that reached the neural model.
      trials: Trials counted to their end: sentences if the context is decoded, else blocks.
      trial_errors: Those with a wrong block.
      part_trial: Blocks counted of the next trial.
      expected_errors: The sum of 1 - confidence.
      doubt_blocks: Blocks in each bin of 1 - confidence.
      doubt_errors: Block errors in each.
      dissimilarity: The sum of 1 - similarity.
      stop_reason: `min_errors`, `max_blocks`, `max_seconds` or `unfinished`.
    """

    blocks: int = 0
    block_errors: int = 0
    bit_errors: int = 0
    seconds: float = 0.0
    patterns: int = 0
    model_blocks: int = 0
    trials: int = 0
    trial_errors: int = 0
    part_trial: int = 0
    expected_errors: float = 0.0
    doubt_blocks: list[int] = dataclasses.field(default_factory=_bins, repr=False)
    doubt_errors: list[int] = dataclasses.field(default_factory=_bins, repr=False)
    dissimilarity: float = 0.0
    stop_reason: str = "unfinished"

    @property
    def bler(self) -> float:
        """The block error rate; NaN with no errors, when only `interval` says anything."""
        return self.block_errors / self.blocks if self.block_errors else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% Clopper-Pearson interval of the block error rate."""
        return clopper_pearson(self.block_errors, self.blocks)

    @property
    def has_confidence(self) -> bool:
        """Whether the decoder gave one."""
        return any(self.doubt_blocks)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Tally":
        """Raises KeyError, TypeError or ValueError unless the counts are whole and consistent."""
        tally = cls(**{field.name: values[field.name] for field in dataclasses.fields(cls)})
        for name, default in vars(cls()).items():
            value = getattr(tally, name)
            if type(value) is not type(default):
                raise TypeError(f"{name} is {value!r}")
            if isinstance(value, int | float) and not 0 <= value < math.inf:
                raise ValueError(f"{name} is {value}")
        bins = np.array([tally.doubt_blocks, tally.doubt_errors, _bins()], int).sum(1).tolist()
        if not (
            tally.trial_errors <= tally.block_errors <= tally.blocks
            and tally.trial_errors <= tally.trials <= tally.blocks - tally.part_trial
            and tally.model_blocks <= tally.blocks
            and bins[:2] in ([0, 0], [tally.blocks, tally.block_errors])
        ):
            raise ValueError("its counts contradict each other")
        return tally


@dataclasses.dataclass(frozen=True)
class Limits:
    """A point stops at whichever comes first. `max_seconds` of 0 means no time limit."""

    min_errors: int
    max_blocks: int
    max_seconds: float

    def __post_init__(self) -> None:
        check_integer("min_errors", self.min_errors, 1)
        check_integer("max_blocks", self.max_blocks, 1, MAX_BLOCKS)
        check_range("max_seconds", self.max_seconds, 0, math.inf)

    def reached(self, tally: Tally) -> str | None:
        """The limit that `tally` has met, if any."""
        if tally.block_errors >= self.min_errors:
            return "min_errors"
        if tally.blocks >= self.max_blocks:
            return "max_blocks"
        return "max_seconds" if 0 < self.max_seconds <= tally.seconds else None
