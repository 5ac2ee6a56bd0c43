"""The running counts of one decoder at one point, and when they are enough."""

import dataclasses
import math

import numpy as np

from semosd_jax.errors import check_choice, check_integer, check_range
from semosd_jax.io.files import note
from semosd_jax.montecarlo.results.statistics import clopper_pearson, clustered
from semosd_jax.montecarlo.results.weighted import Weighted

MAX_BLOCKS = 4_000_000_000  # A block's index must fit in 32 bits.
CHUNK = 512  # Under importance sampling, blocks between two looks at the precision.
SENTENCE_GROUPS = 1024  # A larger corpus's sentences are pooled by their numbers, modulo this.
# Blocks are binned by their risk, 1 - confidence. Bin i lies between edges i - 1 and i.
RISK_EDGES = np.array([1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9])


def _bins() -> list[int]:
    return [0] * (len(RISK_EDGES) + 1)


@dataclasses.dataclass
class Tally:
    """Sums over the blocks counted so far.

    Attributes:
      blocks: Blocks counted.
      block_errors: Those whose output is not the sent codeword, declared failures included. Under
        importance sampling most were provoked, so read `bler` and not their share of the blocks.
      bit_errors: Wrong message bits.
      seconds: Decoding time, prior included and compilation left out.
      patterns: Candidates evaluated.
      model_blocks: Blocks that reached the neural model.
      trials: Trials counted to their end: blocks if the context is clean, else sentences.
      trial_errors: Those with a wrong block.
      part_trial: Blocks counted of the next trial.
      expected_errors: The sum of 1 - confidence.
      doubt_blocks: Blocks in each bin of 1 - confidence.
      doubt_errors: Block errors in each of those bins.
      dissimilarity: The sum of 1 - similarity.
      stop_reason: `min_errors`, `max_blocks`, `max_seconds`, `precision`, `end_of_stream` or
        `unfinished`.
      message_blocks: In a stream, the blocks counted of each message.
      message_errors: In a stream, the block errors of each message.
      judged_errors: Errors of which it is known whether a perfect search would make them too.
      unavoidable: Those that it would make, weighted under importance sampling.
      corpus_size: Sentences in the corpus, if errors were counted for each.
      by_sentence: The errors of each sentence that had any, weighted likewise.
      weighted: Under importance sampling, the sums of the weights.
      group_blocks: The blocks counted of each sentence, or of each of 1,024 groups of them. Empty
        under importance sampling, and in counts that an earlier release began.
      scored: Candidates scored in full.
      by_scored: How many blocks took each number of those. Numbers within 1% may be pooled under
        their largest. Both stay empty where `group_blocks` does.
      transmissions: Under HARQ, those of all blocks. A block that was given up is a block error.
      undetected: Under HARQ, the block errors that were accepted.
      metrics: By name, the scores of the sentences counted to their end.
      metric_sums: By name, the sums that those come from.
      trial_products: The sums of e e, e n and n n over whole sentences of n blocks with e errors.
        Empty if the context is clean, and in counts that an earlier release began.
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
    message_blocks: list[int] = dataclasses.field(default_factory=list, repr=False)
    message_errors: list[int] = dataclasses.field(default_factory=list, repr=False)
    judged_errors: int = 0
    unavoidable: float = 0.0
    corpus_size: int = 0
    by_sentence: dict[int, float] = dataclasses.field(default_factory=dict, repr=False)
    weighted: Weighted | None = None
    group_blocks: list[int] = dataclasses.field(default_factory=list, repr=False)
    scored: int = 0
    by_scored: dict[int, int] = dataclasses.field(default_factory=dict, repr=False)
    transmissions: int = 0
    undetected: int = 0
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)
    metric_sums: dict[str, list[float]] = dataclasses.field(default_factory=dict, repr=False)
    trial_products: list[int] = dataclasses.field(default_factory=list, repr=False)

    @property
    def bler(self) -> float:
        """The block error rate; NaN with no errors, when only `interval` says anything."""
        errors = self.weighted.total if self.weighted else self.block_errors
        return min(errors / self.blocks, 1.0) if errors else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of `bler` over the noise: Clopper and Pearson's for a plain count.

        In whole sentences one error can cause the next. Both counts are then divided by the design
        effect, which is the variance of the sentences' errors over that of independent blocks.
        """
        if self.weighted:
            return self.weighted.interval(self.blocks)
        effect, whole = 1.0, self.blocks - self.part_trial
        if self.trial_products and whole and 0 < (rate := self.bler) < 1:
            variance = np.dot(self.trial_products, [1, -2 * rate, rate**2])
            effect = max(variance / (whole * rate * (1 - rate)), 1)
        return clopper_pearson(self.block_errors / effect, self.blocks / effect)

    @property
    def text_interval(self) -> tuple[float, float] | None:
        """A 95% interval of the rate on all sentences like the corpus's. It holds `interval`.

        It is wider only as far as the sentences' rates differ by more than the noise explains.
        """
        total, count = sum(self.by_sentence.values()), min(self.corpus_size, SENTENCE_GROUPS)
        if count < 2 or not total or not self.effective_errors:
            return None
        rate, group = self.bler, np.array(list(self.by_sentence)) % count
        sent = np.array(self.group_blocks or np.bincount(np.arange(self.corpus_size) % count))
        errors = np.bincount(group, list(self.by_sentence.values()), count) / total
        residuals = (errors - sent / sent.sum())[sent > 0]
        # Both are variances of the estimate, divided by its square.
        noise = max(1 / self.effective_errors - 1 / self.blocks, 0)
        spread = residuals @ residuals * len(residuals) / max(len(residuals) - 1, 1)
        if not self.group_blocks:
            # How often each sentence was drawn is then part of the spread, and is taken out. The
            # most that can remain is that of sentences that always fail or never do.
            trials = max(self.trials, 1)
            most = noise * self.blocks / trials + (1 / rate - 1) / self.corpus_size
            spread = min(spread - 1 / trials, most)
        if spread <= noise or rate == 1:
            return self.interval
        low, high = clustered(rate, spread, noise, residuals)
        return min(low, self.interval[0]), max(high, self.interval[1])

    @property
    def effective_errors(self) -> float:
        """How many errors a plain count of the same precision would have."""
        return self.weighted.effective_errors if self.weighted else self.block_errors

    @property
    def unreliable(self) -> list[str]:
        """The checks of importance sampling that failed. With any, distrust `interval` too."""
        return self.weighted.failed_checks(self.block_errors) if self.weighted else []

    @property
    def lower_bound(self) -> float | None:
        """The rate of the errors that a perfect search would also make, if all were judged.

        That is maximum likelihood on random bits, and for a `Scoring` decoder its own rule.
        """
        judged = self.block_errors and self.judged_errors == self.block_errors
        return self.unavoidable / self.blocks if judged else None

    def scored_percentile(self, percent: float) -> int | None:
        """The least count of fully scored candidates that suffices for this share of the blocks."""
        if not self.by_scored:
            return None
        values, blocks = np.array(sorted(self.by_scored.items())).T
        return int(values[np.searchsorted(100 * blocks.cumsum(), percent * self.blocks)])

    @property
    def spent(self) -> float:
        """The seconds of decoding, with those of importance sampling's pilot."""
        return self.seconds + (self.weighted.pilot_seconds if self.weighted else 0)

    @property
    def has_confidence(self) -> bool:
        """Whether the blocks were counted with a confidence."""
        return any(self.doubt_blocks)


@dataclasses.dataclass(frozen=True)
class Limits:
    """A point stops at whichever comes first. `max_seconds` of 0 means no time limit.

    With a `precision`, which means importance sampling, that takes the place of `min_errors`.
    """

    min_errors: int
    max_blocks: int
    max_seconds: float
    precision: float | None = None

    def __post_init__(self) -> None:
        check_integer("min_errors", self.min_errors, 1)
        check_integer("max_blocks", self.max_blocks, 1, MAX_BLOCKS)
        check_range("max_seconds", self.max_seconds, 0, math.inf)

    @classmethod
    def for_method(
        cls,
        method: str,
        precision: float,
        min_errors: int | None,
        max_blocks: int,
        max_seconds: float,
        is_stream: bool,
        has_metrics: bool,
    ) -> "Limits":
        """Limits from a user's options. `min_errors` defaults to 100, but a stream has none.

        With sentence metrics it is 1,000, since on a poor channel 100 errors are a dozen sentences.
        """
        check_choice("method", method, ("plain", "importance"))
        check_range("precision", precision, 1e-4, 1)
        if min_errors is None:
            min_errors = MAX_BLOCKS if is_stream else 1000 if has_metrics else 100
        elif method == "importance":
            note("importance sampling stops at its precision, so min_errors is not used")
        return cls(min_errors, max_blocks, max_seconds, None if method == "plain" else precision)

    def is_precise(self, tally: Tally) -> bool:
        """Whether the interval is narrow enough. While a check fails it must be far narrower."""
        if self.precision is None or tally.blocks % CHUNK or not tally.effective_errors:
            return False
        off = max(abs(end / tally.bler - 1) for end in tally.interval)
        return off <= self.precision and (
            3 * off <= min(self.precision, 0.3) or not tally.unreliable
        )

    def reached(self, tally: Tally) -> str | None:
        """The name of the limit that `tally` has met, or None."""
        if self.precision is None and tally.block_errors >= self.min_errors:
            return "min_errors"
        if self.is_precise(tally):
            return "precision"
        if tally.blocks >= self.max_blocks:
            return "max_blocks"
        return "max_seconds" if 0 < self.max_seconds <= tally.spent else None

    def blocks_left(self, tally: Tally) -> float:
        """A guess at how many more blocks a point needs, which is low while little is known."""
        left = self.max_blocks - tally.blocks
        if self.precision is None and self.min_errors >= self.max_blocks and not self.max_seconds:
            return left
        wanted = self.min_errors if self.precision is None else (2 / self.precision) ** 2
        by_errors = (wanted - tally.effective_errors) / (tally.effective_errors + 1) * tally.blocks
        time_left = (self.max_seconds or math.inf) / max(tally.seconds, 1e-9) - 1
        return max(min(by_errors, time_left * max(tally.blocks, 1), left), 0)
