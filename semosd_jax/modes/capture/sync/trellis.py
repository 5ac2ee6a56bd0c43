"""Which alignment holds a block in each step, if any: a hidden Markov model.

Each alignment has three states. On: its window is a block. Off: there is a gap, and the last block
before it had this alignment. Torn: a slip or an inversion fell inside the block.
The byte model is part of the state too. It belongs to the traffic, so all alignments share it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync import byte_models, markov
from semosd_jax.modes.capture.sync.evidence import Evidence, level_spread, log_mix, neighbours
from semosd_jax.modes.capture.sync.text_odds import is_text
from semosd_jax.modes.capture.sync.windows import Alignment, Windows

_ON, _OFF, _TORN = range(3)
# Probabilities in 128 values, chosen and not fitted. A slip's halves with each further value lost
# or added. An edge is the start or the end of a gap.
_SLIP, _INVERSION, _SHORT_GAP, _EDGE = 1e-3, 1e-3, 3e-3, 1e-2
_NEW_MODEL, _NEW_MODEL_IN_GAP = 1e-2, 0.1
_INSIDE = 0.8  # The share of slips and inversions that fall well inside a block.
# In nats. A block torn near one end still fits some alignment, so a good fit rules out no tear.
_TORN_BEHIND = 5.0
_FADES = 0.02  # The probability that the level jumps within a signal or a gap.
# The probabilities that blocks after a gap, or at the start, have the expected offset and sign.
_SAME_OFFSET, _SAME_SIGN = 0.5, 0.7
# A block must show this much for each parity bit, in nats, or noise would be as good a fit.
_LEAST_EVIDENCE = 0.004
# A byte model only breaks ties: it is ignored at an alignment that the parity puts this far behind.
# It lies between the priors of one slip and of two: ASCII on a cyclic code can slip with no error.
_OVERRULED = 5e-8

Filtered = Mapping[Alignment, Float[np.ndarray, "3 models"]]


class SyncPosterior(NamedTuple):
    """What is believed of each step. "Here" is the first alignment.

    Attributes:
      on: The probability that each alignment holds a block.
      empty: The probability that none does.
      filtered: P(alignment, state, byte model | the steps up to this one), not normalised.
      placed: The probability that a block in this step has the offset here.
      signed: The probability that a block at that offset has the sign here.
      odds: The log odds of a block here against none, with no use of the window's own values.
      total: The evidence that the window here is a block, under the other steps' byte model.
      by_parity: Its evidence of being of this code, against such bytes in some other code.
      by_bytes_alone: That byte model's evidence without the parity checks.
    """

    on: Float[np.ndarray, "steps alignments"]
    empty: Float[np.ndarray, " steps"]
    filtered: Float[np.ndarray, "steps alignments 3 models"]
    placed: Float[np.ndarray, " steps"]
    signed: Float[np.ndarray, " steps"]
    odds: Float[np.ndarray, " steps"]
    total: Float[np.ndarray, " steps"]
    by_parity: Float[np.ndarray, " steps"]
    by_bytes_alone: Float[np.ndarray, " steps"]

    @property
    def is_block(self) -> Bool[np.ndarray, " steps"]:
        """Whether each step more likely holds a block than not."""
        return self.empty < 0.5


def follow(
    code: Code,
    layout: FrameLayout,
    alignments: Sequence[Alignment],
    windows: Windows,
    evidence: Evidence,
    before: Filtered | None,
    has_ties: bool,
    twins: Bool[np.ndarray, " alignments"],
) -> SyncPosterior:
    """The posterior of all steps but the first `neighbours(n)`, which were decided earlier.

    Args:
      code: The code.
      layout: The transmitter's layout.
      alignments: Those to weigh, with the expected one first.
      windows: Their windows in consecutive steps.
      evidence: The evidence of those windows.
      before: The last decided step's `filtered`. None starts a capture, as at the end of a gap.
      has_ties: The code has aliases. Bytes then favour an alignment only if evidently text.
      twins: The alignments that the parity cannot tell from the first, which count in `odds`.
    """
    count, prior, decided = len(alignments), byte_models.PRIOR, neighbours(code.n)
    pace, new = min(code.n / 128, 4), jax.tree.map(lambda x: x[decided:], evidence)
    latest = jax.tree.map(lambda x: x[decided - 1 :], (windows, evidence.level))
    transition, entry = _transitions(layout, pace, alignments, *latest)
    last: np.ndarray = np.zeros((3, count, len(prior)))
    if before is None:
        last[_OFF, 0] = prior
        transition[0, count] = np.concatenate([entry[0], np.eye(2 * count)[0] / 2])
    for alignment, own in (before or {}).items():
        if alignment in alignments:
            last[:, alignments.index(alignment)] += own
        else:
            last[_OFF, 0] += own.sum(0)
    last = last.reshape(3 * count, -1)
    redraw = pace * np.repeat([_NEW_MODEL, _NEW_MODEL_IN_GAP, _NEW_MODEL], count)
    plain = new.by_code + new.by_sync

    def smoothed(last: np.ndarray, prior: np.ndarray, by_bytes: np.ndarray) -> markov.Smoothed:
        own = np.zeros((len(plain), *last.shape))
        own[:, :count] = (plain - _LEAST_EVIDENCE * (code.n - code.k))[..., None] + by_bytes
        own[:, 2 * count :] = np.maximum(own[:, :count].max(1, keepdims=True) - _TORN_BEHIND, 0)
        return markov.smooth(last, transition, redraw, prior, own)

    by_bytes = new.by_bytes
    if count > 1:
        without_bytes = smoothed(last.sum(1, keepdims=True), np.ones(1), np.zeros(1))
        on = without_bytes.posterior[:, :count, None]
        overruled = (on < _OVERRULED) & (on.sum(1, keepdims=True) > 0.5)
        by_bytes = np.where(overruled, np.minimum(by_bytes, 0), by_bytes)
        if has_ties:
            # Their mean by the parity's odds tells blocks from a gap, and favours no alignment.
            shares = special.log_softmax(np.log(on + 1e-300), 1)
            common = log_mix((shares + by_bytes).swapaxes(1, 2), np.ones(count))[:, None]
            by_bytes = np.where(byte_models.IS_TEXT, by_bytes, common)
            path = smoothed(last, prior, by_bytes).posterior[:, :count].argmax(1)
            in_text = is_text(code, windows, evidence, path)
            by_bytes = np.where(in_text[:, None, None], by_bytes, common)

    filtered, state, others, model = smoothed(last, prior, by_bytes)
    odds = np.log(others[:, :count] + 1e-300) + new.by_sync
    odds -= np.log(others[:, count:].sum(1, keepdims=True) + 1e-300)
    gain, alone = (log_mix(own[:, 0], model) for own in (new.by_bytes, new.by_bytes_alone))
    empty = state[:, count:].sum(1)
    placed, signed = _placed_and_signed(alignments, state.reshape(-1, 3, count), empty)
    return SyncPosterior(
        *(state[:, :count], empty, filtered.reshape(len(odds), 3, count, -1).swapaxes(1, 2)),
        *(placed, signed, np.logaddexp.reduce(odds[:, twins], 1)),
        *(plain[:, 0] + gain, new.by_code[:, 0] + gain - alone, alone),
    )


def _placed_and_signed(
    alignments: Sequence[Alignment], state: Float[np.ndarray, "steps 3 m"], empty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities that a block has the first alignment's offset, and then its sign."""
    is_here = np.array([phase == alignments[0].phase for phase, _ in alignments])
    on, held = state[:, _ON] + np.eye(len(is_here))[0] * 1e-300, state.sum(1)
    here, is_block = on[:, is_here].sum(1), empty < 0.5
    # Where the step looks empty a decoder may yet find a block, and `on` is too small to say. Such
    # a block is here, unless it is torn and the next has another alignment.
    moves = state[:, _TORN].sum(1) * np.append(1 - held[1:, 0] / held[1:].sum(1), 0)
    placed = np.where(is_block, here / on.sum(1), empty - moves + here)
    weight = np.where(is_block[:, None], on, held + on)
    return np.clip(placed, 0, 1), weight[:, 0] / weight[:, is_here].sum(1)


def _transitions(
    layout: FrameLayout,
    pace: float,
    alignments: Sequence[Alignment],
    windows: Windows,
    level: Float[np.ndarray, "steps alignments"],
) -> tuple[Float[np.ndarray, "steps states states"], Float[np.ndarray, "alignments alignments"]]:
    """The weights into each step but the first, and those of where blocks resume after a gap.

    `pace` turns a probability in 128 values into one in a block.
    """
    count, same = len(alignments), np.eye(len(alignments))
    phase, sign = np.transpose(alignments)
    start, number = windows.start[1:], windows.number[1:]
    shift = start[:, None] - start[:, :, None]  # From a row's alignment to a column's.
    in_step, inverted = number[:, None] == number[:, :, None], sign[None] != sign[:, None]
    by_sign = np.where(inverted, 1 - _SAME_SIGN, _SAME_SIGN)
    slip = _SLIP * 0.5 ** (np.abs(shift) + 1.0) * np.where(inverted, 0.05, 1)
    slip += _SLIP * 0.1 / layout.n * by_sign  # A buffer of any length was dropped.
    move = np.where(shift == 0, _INVERSION * inverted, slip)
    move = pace * np.where(in_step, move, _SLIP / layout.period)
    # Values that two blocks share must not count for both.
    overlap = np.where(shift < -1, 0.5 ** np.abs(shift + 1.0), 1)
    short_gap = (shift > 0) * pace * _SHORT_GAP * by_sign / layout.period
    same_offset = phase[None] == phase[:, None]
    entry = by_sign * (_SAME_OFFSET * same_offset + (1 - _SAME_OFFSET) / layout.period)
    # A jump in level makes an edge likelier: across one, the log level moves by a unit Gaussian.
    jump, spread = np.diff(np.log(level + 1e-300), axis=0), level_spread(layout.n)
    steady = np.exp(-0.5 * (jump / spread) ** 2 * (1 - spread**2)) / spread
    edge = (pace * _EDGE / ((1 - _FADES) * steady + _FADES * pace))[:, None]
    tearing = pace * (_SLIP + _INVERSION)

    weights = np.zeros((len(start), 3, count, 3, count))
    weights[:, _ON, :, _ON] = same + (1 - _INSIDE) * move * overlap + short_gap
    weights[:, _ON, :, _OFF] = weights[:, _TORN, :, _OFF] = same * edge
    weights[:, _ON, :, _TORN] = same * tearing
    weights[:, _OFF, :, _ON], weights[:, _OFF, :, _OFF] = entry * edge, same
    weights[:, _TORN, :, _ON] = _INSIDE * move / tearing + 0.02 * same
    return weights.reshape(len(start), 3 * count, 3 * count), entry
