"""Which track holds a block in each round, if any: a hidden Markov model.

Each track has three states. On: its window is a block. Off: there is a gap, and the last block
before it was on this track. Torn: a slip or a turn of polarity fell inside the block.
The law of the bytes is part of the state too. It belongs to the traffic, so all tracks share it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync import byte_laws, markov
from semosd_jax.modes.capture.sync.evidence import Evidence, level_spread, mixed
from semosd_jax.modes.capture.sync.stream import Track, Windows

# Chances for each 128 values, chosen and not fitted. A slip's halves with each further value.
_SLIP, _TURN, _SHORT_GAP, _EDGE = 1e-3, 1e-3, 3e-3, 1e-2
_NEW_LAW, _NEW_LAW_IN_GAP = 1e-2, 0.1
_TORN = 0.8  # The share of slips and turns that fall well inside a block.
# In nats. A block torn near one end still fits some track, so a good fit does not rule a tear out.
_TORN_BEHIND = 5.0
_FADES = 0.02  # That the level jumps within a signal or a gap.
_SAME_GRID = 0.5  # That blocks after a gap, or at the start, stand where they are expected.
_SAME_SIGN = 0.7
# A block must show this much for each parity bit, in nats, or noise would be as good a fit.
_LEAST_EVIDENCE = 0.004
# A law of bytes only breaks ties: it is ignored on a track that the parity puts this far behind.
# It lies between the priors of one slip and of two: ASCII on a cyclic code can slip with no error.
_OVERRULED = 5e-8

State = Mapping[Track, Float[np.ndarray, "3 laws"]]


class Posterior(NamedTuple):
    """Of each round.

    Attributes:
      on: The probability that each track holds a block.
      empty: That none does.
      held: That each track is in any of its states.
      torn: That the block is torn, and the next is on another track than the first.
      odds: The log odds of `on` against `empty`, with no use of the window's own values.
      filtered: Of the three states, given the rounds so far. Not normalised.
      total: The evidence that the first track's window is a block, under the others' law.
      by_parity: That it is a block of this code, and not like bytes in some other.
      by_law_alone: What that law says with no use of the parity.
    """

    on: Float[np.ndarray, "rounds tracks"]
    empty: Float[np.ndarray, " rounds"]
    held: Float[np.ndarray, "rounds tracks"]
    torn: Float[np.ndarray, " rounds"]
    odds: Float[np.ndarray, "rounds tracks"]
    filtered: Float[np.ndarray, "rounds tracks 3 laws"]
    total: Float[np.ndarray, " rounds"]
    by_parity: Float[np.ndarray, " rounds"]
    by_law_alone: Float[np.ndarray, " rounds"]


def follow(
    layout: FrameLayout,
    checks: int,
    tracks: Sequence[Track],
    windows: Windows,
    evidence: Evidence,
    before: State | None,
    is_text: Callable[[Int[np.ndarray, " rounds"]], Bool[np.ndarray, " rounds"]] | None,
) -> Posterior:
    """The posterior of all rounds but the first, which is the one that `before` is the state of.

    Args:
      layout: Of the stream.
      checks: n - k.
      tracks: The first is where blocks are expected.
      windows: Of those tracks.
      evidence: For those windows.
      before: None at the start of a capture, which is taken as the end of a gap.
      is_text: Given a track for each round, the rounds that evidently hold text. Only in those do
        the bytes favour a track. None for a code whose parity leaves no ties.
    """
    count, prior = len(tracks), byte_laws.PRIOR
    transition, entry = _transitions(layout, tracks, windows, evidence)
    last: np.ndarray = np.zeros((3, count, len(prior)))
    if before is None:
        last[1, 0] = prior
        transition[0, count] = np.concatenate([entry[0], np.eye(2 * count)[0] / 2])
    for track, own in (before or {}).items():
        if track in tracks:
            last[:, tracks.index(track)] += own
        else:
            last[1, 0] += own.sum(0)
    last = last.reshape(3 * count, -1)
    redraw = min(layout.n / 128, 4) * np.repeat([_NEW_LAW, _NEW_LAW_IN_GAP, _NEW_LAW], count)
    evidence = jax.tree.map(lambda x: x[1:], evidence)
    plain = evidence.by_code + evidence.by_sync

    def smoothed(last: np.ndarray, prior: np.ndarray, by_law: np.ndarray) -> markov.Smoothed:
        own = np.zeros((len(plain), *last.shape))
        own[:, :count] = (plain - _LEAST_EVIDENCE * checks)[..., None] + by_law
        own[:, 2 * count :] = np.maximum(own[:, :count].max(1, keepdims=True) - _TORN_BEHIND, 0)
        return markov.smooth(last, transition, redraw, prior, own)

    by_law = evidence.by_law
    if count > 1:
        on = smoothed(last.sum(1, keepdims=True), np.ones(1), np.zeros(1)).posterior[
            :, :count, None
        ]
        overruled = (on < _OVERRULED) & (on.sum(1, keepdims=True) > 0.5)
        by_law = np.where(overruled, np.minimum(by_law, 0), by_law)
        if is_text:
            # Their mean by the parity's odds tells blocks from a gap, and no track from another.
            shares = special.log_softmax(np.log(on + 1e-300), 1)
            common = mixed(np.ones(count), (shares + by_law).swapaxes(1, 2))[:, None]
            by_law = np.where(byte_laws.IS_TEXT, by_law, common)
            path = smoothed(last, prior, by_law).posterior[:, :count].argmax(1)
            by_law = np.where(is_text(path)[:, None, None], by_law, common)
    found = smoothed(last, prior, by_law)
    others, law, state = found.extrinsic, found.extrinsic_law, found.posterior
    odds = np.log(others[:, :count] + 1e-300) + evidence.by_sync
    odds -= np.log(others[:, count:].sum(1, keepdims=True) + 1e-300)
    gain, alone = (mixed(law, own[:, 0]) for own in (evidence.by_law, evidence.by_law_alone))
    held = state.reshape(-1, 3, count).sum(1)
    torn = state[:, 2 * count :].sum(1) * np.append(1 - held[1:, 0] / held[1:].sum(1), 0)
    return Posterior(
        *(state[:, :count], state[:, count:].sum(1), held, torn, odds),
        found.filtered.reshape(len(odds), 3, count, -1).swapaxes(1, 2),
        *(plain[:, 0] + gain, evidence.by_code[:, 0] + gain - alone, alone),
    )


def _transitions(
    layout: FrameLayout, tracks: Sequence[Track], windows: Windows, evidence: Evidence
) -> tuple[Float[np.ndarray, "rounds states states"], Float[np.ndarray, "tracks tracks"]]:
    """The weights into each round but the first, and of where blocks resume after a gap."""
    count, pace, same = len(tracks), min(layout.n / 128, 4), np.eye(len(tracks))
    phase, sign = np.transpose(tracks)
    start, number = windows.start[1:], windows.number[1:]
    shift = start[:, None] - start[:, :, None]  # From a row's track to a column's.
    in_step, turned = number[:, None] == number[:, :, None], sign[None] != sign[:, None]
    by_sign = np.where(turned, 1 - _SAME_SIGN, _SAME_SIGN)
    slip = _SLIP * 0.5 ** (np.abs(shift) + 1.0) * np.where(turned, 0.05, 1)
    slip += _SLIP * 0.1 / layout.n * by_sign  # A buffer of any length was dropped.
    move = pace * np.where(
        in_step, np.where(shift == 0, _TURN * turned, slip), _SLIP / layout.period
    )
    # Values that two blocks share must not count for both.
    overlap = np.where(shift < -1, 0.5 ** np.abs(shift + 1.0), 1)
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
