"""Tracks that may hold blocks: found by trying every offset, or known from the code."""

import functools

import numpy as np
from jaxtyping import Float, Int

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync import evidence
from semosd_jax.modes.capture.sync.stream import Stream, Track

_NEAR = 24  # Values on each side.
_SYNC_PEAKS = 256
_WORTH_WEIGHING = 7.0  # In nats over a run of windows.
_CLOSE_BEHIND, _EACH_ROUND = 12.0, 8
_WINDOWS_AT_ONCE = 2**19  # In values.


class Search:
    """Scores each track by its best run of windows. A run goes on from one call to the next.

    Args:
      code: The code.
      stream: The capture.
      signs: Those allowed.
    """

    def __init__(self, code: Code, stream: Stream, signs: tuple[int, ...]) -> None:
        self._code, self._stream, self._signs = code, stream, signs
        self._runs: dict[Track, float] = {}
        self._reached = 0

    def __call__(
        self, expected: Track, near: int, rounds: Int[np.ndarray, " rounds"], wide: bool
    ) -> dict[Track, int]:
        """The best tracks in consecutive rounds, each with the place of its last good window."""
        tracks, start, score = self.scores(expected, near, rounds, wide)
        found: dict[Track, int] = {}
        for places, own in zip(start, score, strict=True):
            least = max(_WORTH_WEIGHING, own.max() - _CLOSE_BEHIND)
            best = np.argsort(-own, kind="stable")[:_EACH_ROUND]
            found |= {tracks[index]: int(places[index]) for index in best if own[index] > least}
        return found

    def scores(
        self,
        expected: Track,
        near: int,
        rounds: Int[np.ndarray, " rounds"],
        wide: bool,
        with_text: bool = True,
    ) -> tuple[list[Track], Int[np.ndarray, "rounds tracks"], Float[np.ndarray, "rounds tracks"]]:
        """The tracks tried, their windows' places, and the evidence of the best run through each.

        Args:
          expected: The track that is followed.
          near: Where its window of round 0 starts.
          rounds: Consecutive.
          wide: Tries every offset, and not only those near `expected`.
          with_text: Bytes that look like text count.
        """
        stream, n = self._stream, self._code.n
        span = near + int(rounds[0]) * n, near + int(rounds[-1] + 1) * n
        phases = self._phases(expected, span, wide)
        tracks = [Track(int(phase), sign) for phase in phases for sign in self._signs]
        step, starts, parts = max(_WINDOWS_AT_ONCE // (n * len(rounds)), 1), [], []
        for first in range(0, len(tracks), step):
            windows = stream.windows(tracks[first : first + step], near, rounds)
            starts.append(windows.start)
            parts.append(evidence.screen(self._code, windows, with_text))
        start, own = np.hstack(starts), np.hstack(parts)
        goes_on = start[0].min() < self._reached + 2 * n
        carried = np.array([goes_on * self._runs.get(track, 0.0) for track in tracks])
        ending, starting = _best_runs(own, carried), _best_runs(own[::-1], 0 * carried)[::-1]
        self._runs = dict(zip(tracks, np.maximum(ending[-1], 0).tolist(), strict=True))
        self._reached = int(start[-1].max())
        # A track that is good only earlier, or only later, must not hide the one that is good now.
        nearby = np.minimum(ending, starting) + 2 * _CLOSE_BEHIND
        return tracks, start, np.minimum(ending + starting - own, nearby)

    def _phases(self, expected: Track, span: tuple[int, int], wide: bool) -> Int[np.ndarray, " m"]:
        layout = self._stream.layout
        phases, period = expected.phase + np.arange(-_NEAR, _NEAR + 1), layout.period
        if len(layout.sync):
            values = self._stream.between(span[0] - period, span[1] + period)
            ones = np.ones(len(layout.sync))
            match = np.correlate(values, layout.sync) / (
                np.correlate(np.abs(values), ones) + 1e-300
            )
            match = np.max([sign * match for sign in self._signs], 0)
            peaks = np.argsort(-match)[: _SYNC_PEAKS if wide else _EACH_ROUND]
            phases = np.append(phases, span[0] - period + peaks)
        elif wide:
            phases = np.arange(period)
        return np.unique(phases % period)


def _best_runs(
    own: Float[np.ndarray, "rounds tracks"], carried: Float[np.ndarray, " tracks"]
) -> Float[np.ndarray, "rounds tracks"]:
    """The largest sum of a run that ends in each round."""
    total = np.cumsum(own, 0)
    return total - np.minimum.accumulate(np.vstack([-carried, total[:-1]]))


@functools.lru_cache(16)
def aliases(code: Code, layout: FrameLayout) -> tuple[tuple[int, int], ...]:
    """The shifts and signs at which a stream of codewords decodes too, to other messages.

    A shifted word of a cyclic code is nearly a codeword, and on BCH and Reed-Muller codes so is
    the complement. A larger shift shows as a gain at one of these.
    """
    rng, moves = np.random.default_rng(0), [(0, -1), (1, 1), (-1, 1), (8, 1), (-8, 1)]
    count = 2 * evidence.neighbours(code.n)
    words = gf2.multiply(rng.integers(0, 2, (count + 2, code.k), np.uint8), code.generator)
    bits = layout.to_stream(words if code.coset is None else words ^ code.coset)
    stream = Stream(layout)
    stream.extend(1 - 2.0 * bits + rng.normal(0, 0.5, len(bits)))
    tracks = [Track(shift, sign) for shift, sign in moves]
    windows = stream.windows(tracks, len(layout.sync), np.arange(1, count + 1))
    own = evidence.screen(code, windows._replace(sync=0 * windows.sync), with_text=False)
    # On a short code any wrong track fits often enough to need watching.
    is_short = code.n - code.k < 24
    fits = is_short | (np.maximum(own, 0).mean(0) > 0.05 * (code.n - code.k))
    return tuple(move for move, kept in zip(moves, fits, strict=True) if kept)
