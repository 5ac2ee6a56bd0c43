"""Alignments that may hold blocks: found by trying every offset, or known from the code."""

import numpy as np
from jaxtyping import Float, Int

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync import evidence
from semosd_jax.modes.capture.sync.windows import Alignment, CaptureBuffer

INVERSION = (0, -1)  # Among `aliases`: no shift, and the other sign.

_NEAR = 24  # The offsets on each side of the expected one that a narrow search tries.
_SYNC_PEAKS = 256  # The best matches of the sync word that a wide search tries.
# An alignment is kept if its run has this evidence, is within so many nats of a step's best, and
# is among its best few.
_LEAST_SCORE, _CLOSE_BEHIND, _EACH_STEP = 7.0, 12.0, 8
_VALUES_AT_ONCE = 2**19


class OffsetSearch:
    """Scores each alignment by its best run of windows. A run goes on from one call to the next.

    Only the given `signs` are tried. If `with_text`, bytes that look like text count as evidence.
    """

    def __init__(
        self, code: Code, buffer: CaptureBuffer, signs: tuple[int, ...], with_text: bool = True
    ) -> None:
        self._code, self._buffer, self._signs, self._with_text = code, buffer, signs, with_text
        self._runs: dict[Alignment, float] = {}
        self._reached = 0

    def __call__(
        self, phase: int, near: int, steps: Int[np.ndarray, " steps"], wide: bool
    ) -> tuple[dict[Alignment, int], float]:
        """The best alignments, each with the start of its last good window, and the top score.

        Args:
          phase: The expected alignment's phase.
          near: Where its window of step 0 starts.
          steps: The consecutive steps to search.
          wide: Tries every offset, and not only those near `phase`.
        """
        n = self._code.n
        phases = self._phases(phase, near + int(steps[0]) * n, near + int(steps[-1] + 1) * n, wide)
        tried = [Alignment(int(phase), sign) for phase in phases for sign in self._signs]
        batch, starts, parts = max(_VALUES_AT_ONCE // (n * len(steps)), 1), [], []
        for first in range(0, len(tried), batch):
            windows = self._buffer.windows(tried[first : first + batch], near, steps)
            starts.append(windows.start)
            parts.append(evidence.screen(self._code, windows, self._with_text))
        start, own = np.hstack(starts), np.hstack(parts)

        goes_on = start[0].min() < self._reached + 2 * n
        carried = np.array([goes_on * self._runs.get(alignment, 0.0) for alignment in tried])
        ending, starting = _best_runs(own, carried), _best_runs(own[::-1], 0 * carried)[::-1]
        self._runs = dict(zip(tried, np.maximum(ending[-1], 0).tolist(), strict=True))
        self._reached = int(start[-1].max())
        # An alignment that is good only earlier, or only later, must not hide one that is good now.
        nearby = np.minimum(ending, starting) + 2 * _CLOSE_BEHIND
        scores = np.minimum(ending + starting - own, nearby)

        found: dict[Alignment, int] = {}
        for places, score in zip(start, scores, strict=True):
            least = max(_LEAST_SCORE, score.max() - _CLOSE_BEHIND)
            best = np.argsort(-score, kind="stable")[:_EACH_STEP]
            found |= {tried[index]: int(places[index]) for index in best if score[index] > least}
        return found, float(scores.max())

    def _phases(self, expected: int, start: int, stop: int, wide: bool) -> Int[np.ndarray, " m"]:
        """The phases to try between two positions. A sync word's correlation narrows them down."""
        sync, period = self._buffer.layout.sync, self._buffer.layout.period
        phases = expected + np.arange(-_NEAR, _NEAR + 1)
        if len(sync):
            values = self._buffer.between(start - period, stop + period)
            total = np.correlate(np.abs(values), np.ones(len(sync))) + 1e-300
            match = np.outer(self._signs, np.correlate(values, sync) / total).max(0)
            peaks = np.argsort(-match)[: _SYNC_PEAKS if wide else _EACH_STEP]
            phases = np.append(phases, start - period + peaks)
        elif wide:
            phases = np.arange(period)
        return np.unique(phases % period)


def _best_runs(own: Float[np.ndarray, "steps m"], carried: Float[np.ndarray, " m"]) -> np.ndarray:
    """The largest sum of a run that ends in each step, if one of `carried` precedes the first."""
    total = np.cumsum(own, 0)
    return total - np.minimum.accumulate(np.vstack([-carried, total[:-1]]))


def aliases(code: Code, layout: FrameLayout) -> list[tuple[int, int]]:
    """The shifts and signs at which a stream of codewords decodes too, to other messages.

    A shifted word of a cyclic code is nearly a codeword, and on BCH and Reed-Muller codes so is
    the complement. A larger shift shows as a gain at one of these.
    """
    rng, moves = np.random.default_rng(0), [INVERSION, (1, 1), (-1, 1), (8, 1), (-8, 1)]
    if code.n - code.k < 24:  # On so short a code any wrong alignment often fits.
        return moves
    count = 2 * evidence.neighbours(code.n)
    words = gf2.multiply(rng.integers(0, 2, (count + 2, code.k), np.uint8), code.generator)
    bits = layout.to_stream(words if code.coset is None else words ^ code.coset)
    buffer, tried = CaptureBuffer(layout), [Alignment(*move) for move in moves]
    buffer.extend(1 - 2.0 * bits + rng.normal(0, 0.5, len(bits)))
    windows = buffer.windows(tried, len(layout.sync), np.arange(1, count + 1))
    own = evidence.screen(code, windows._replace(sync=0 * windows.sync), with_text=False)
    fits = np.maximum(own, 0).mean(0) > 0.05 * (code.n - code.k)
    return [move for move, kept in zip(moves, fits, strict=True) if kept]
