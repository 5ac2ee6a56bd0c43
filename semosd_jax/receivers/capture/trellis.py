"""Which track holds a block in each round, if any: a hidden Markov model.

Each track has three states. On: its window is a block. Off: there is a gap, and the last block
before it was on this track. Torn: a slip or a turn of polarity fell inside the block.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from semosd_jax.receivers.capture import markov
from semosd_jax.receivers.capture.evidence import Evidence, level_spread
from semosd_jax.receivers.capture.layout import Layout
from semosd_jax.receivers.capture.stream import Track, Windows

# Chances for each 128 values, chosen and not fitted. A slip's halves with each further value.
_SLIP, _TURN, _SHORT_GAP, _EDGE = 1e-3, 1e-3, 3e-3, 1e-2
_TORN = 0.8  # The share of slips and turns that fall well inside a block.
_FADES = 0.02  # That the level jumps within a signal or a gap.
_SAME_GRID = 0.5  # That blocks after a gap, or at the start, stand where they are expected.
_SAME_SIGN = 0.8
# A block must show this much for each parity bit, in nats, or noise would be as good a fit.
_LEAST_EVIDENCE = 0.004
# A law of bytes only breaks ties: it is ignored on a track that the parity puts this far behind.
_OVERRULED = 1e-5

State = Mapping[Track, Float[np.ndarray, " 3"]]


class Posterior(NamedTuple):
    """Probabilities.

    Attributes:
      on: That each track holds a block.
      empty: That none does.
      odds: The log odds of `on` against `empty`, with no use of the window's own values.
      filtered: Of the three states, given the rounds so far.
    """

    on: Float[np.ndarray, "rounds tracks"]
    empty: Float[np.ndarray, " rounds"]
    odds: Float[np.ndarray, "rounds tracks"]
    filtered: Float[np.ndarray, "rounds 3 tracks"]


def follow(
    layout: Layout,
    checks: int,
    tracks: Sequence[Track],
    windows: Windows,
    evidence: Evidence,
    before: State | None,
) -> Posterior:
    """The posterior of all rounds but the first, which is the one that `before` is the state of.

    Args:
      layout: Of the stream.
      checks: n - k.
      tracks: The first is where blocks are expected.
      windows: Of those tracks.
      evidence: For those windows.
      before: None at the start of a capture, which is taken as the end of a gap.
    """
    count = len(tracks)
    transition, entry = _transitions(layout, tracks, windows, evidence)
    if before is None:
        first = np.concatenate([entry[0], np.eye(2 * count)[0] / 2])
    else:
        state = np.array([before.get(track, np.zeros(3)) for track in tracks]).T
        state[1, 0] += sum(own.sum() for track, own in before.items() if track not in tracks)
        first = state.ravel() @ transition[0]

    def smoothed(own: np.ndarray) -> markov.Smoothed:
        own = own[1:] - _LEAST_EVIDENCE * checks
        return markov.smooth(first + 1e-60, transition, np.pad(own, [(0, 0), (0, 2 * count)]))

    total = evidence.total
    if count > 1 and evidence.by_law.max() > 1:
        plain = evidence.by_code + evidence.by_sync
        on = smoothed(plain).posterior[:, :count]
        overruled = (on < _OVERRULED) & (on.sum(1, keepdims=True) > 0.5)
        total[1:] = np.where(overruled, np.minimum(plain, total)[1:], total[1:])
    found = smoothed(total)
    others = np.log(found.extrinsic[:, :count] + 1e-300) + evidence.by_sync[1:]
    odds = others - np.log(found.extrinsic[:, count:].sum(1, keepdims=True) + 1e-300)
    on, empty = found.posterior[:, :count], found.posterior[:, count:].sum(1)
    return Posterior(on, empty, odds, found.filtered.reshape(-1, 3, count))


def _transitions(
    layout: Layout, tracks: Sequence[Track], windows: Windows, evidence: Evidence
) -> tuple[Float[np.ndarray, "rounds states states"], Float[np.ndarray, "tracks tracks"]]:
    """The weights into each round but the first, and of where blocks resume after a gap."""
    count, pace, same = len(tracks), min(layout.n / 128, 4), np.eye(len(tracks))
    phase, sign = np.transpose(tracks)
    start, number = windows.start[1:], windows.number[1:]
    shift = start[:, None] - start[:, :, None]  # From a row's track to a column's.
    in_step, turned = number[:, None] == number[:, :, None], sign[None] != sign[:, None]
    # The floor is for a buffer of any length that was dropped.
    slip = _SLIP * (0.5 ** (np.abs(shift) + 1.0) + 0.1 / layout.n) * np.where(turned, 0.05, 1)
    move = pace * np.where(
        in_step, np.where(shift == 0, _TURN * turned, slip), _SLIP / layout.period
    )
    # Values that two blocks share must not count for both.
    overlap = np.where(shift < -1, 0.5 ** np.abs(shift + 1.0), 1)
    by_sign = np.where(turned, 1 - _SAME_SIGN, _SAME_SIGN)
    short_gap = (shift > 0) * pace * _SHORT_GAP * by_sign / layout.period
    entry = by_sign * (
        _SAME_GRID * (phase[None] == phase[:, None]) + (1 - _SAME_GRID) / layout.period
    )
    edge, tearing = _edges(layout.n, pace, evidence), pace * (_SLIP + _TURN)

    weights = np.zeros((len(start), 3, count, 3, count))
    weights[:, 0, :, 0] = same + (1 - _TORN) * move * overlap + short_gap
    weights[:, 0, :, 1], weights[:, 0, :, 2] = same * edge[:, None], same * tearing
    weights[:, 1, :, 0], weights[:, 1, :, 1] = entry * edge[:, None], same
    weights[:, 2, :, 0] = _TORN * move / tearing + 0.02 * same
    weights[:, 2, :, 1] = same * edge[:, None]
    return weights.reshape(len(start), 3 * count, 3 * count), entry


def _edges(n: int, pace: float, evidence: Evidence) -> Float[np.ndarray, "rounds tracks"]:
    """The weight of a gap's start or end before each window, which a jump in level raises."""
    jump = np.diff(np.log(evidence.level + 1e-300), axis=0)
    spread = level_spread(n)
    # Across an edge the log level is taken to move by a Gaussian of unit deviation.
    steady = np.exp(-0.5 * (jump / spread) ** 2 * (1 - spread**2)) / spread
    return pace * _EDGE / ((1 - _FADES) * steady + _FADES * pace)
