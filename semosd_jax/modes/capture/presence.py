"""Whether a slot holds a block, once the decoder has looked at it.

The aligner's evidence is rough, and can err both ways. A good model finds blocks in a signal too
weak for it. And bytes that look like text pass it even under another code, where a model that
searches long enough will find fluent words. Each doubt is a Markov chain over the slots.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

# Log odds, chosen and not fitted: of a block where the aligner sees a gap; that a new signal is of
# the given code; and the bounds of the latter, which let it change.
_UNSEEN, _FITS = -8.0, 2.0
_LEAST_FIT, _MOST_FIT = -6.0, 20.0
_GOES_ON = 0.95  # The chance that a signal which only the decoder sees has a next block.
_SHOWN_ABOVE = -3.0  # A block of a stream that fits worse than this is not even doubtful.


class Slot(NamedTuple):
    """One row of `Slots`, with what its `Evidence` says of the parity and of the bytes alone.

    `trust` is the probability that a block there is cut and read rightly, but for its sign.
    """

    position: int
    row: int
    is_blank: bool
    present: float
    odds: float
    trust: float
    signed: float
    fitting: float
    by_parity: float
    by_law_alone: float


class Presence(NamedTuple):
    """Of a block.

    Attributes:
      odds: Its log odds before its values are seen. Adding a decoder's support gives the posterior.
      chance: Its probability after they are.
    """

    odds: float
    chance: float


class Judge:
    """Takes the slots in order.

    Attributes:
      vouches: The latest held a block that only the decoder could see.
    """

    def __init__(self) -> None:
        self._unseen, self._fits, self.vouches = _UNSEEN, _FITS, False

    def needs_support(self, slot: Slot) -> bool:
        """Whether the decoder's evidence could change the verdict."""
        return slot.present <= 0.5 or self._fits + slot.fitting + slot.by_parity < 1.5 * _MOST_FIT

    def pass_gap(self) -> None:
        """Takes a slot that was not decoded."""
        self._unseen, self._fits, self.vouches = _UNSEEN, min(self._fits, _FITS), False

    def __call__(self, slot: Slot, support: float) -> Presence | None:
        """None for a gap. `support` is the evidence for the decoder's output, if it is known."""
        odds, chance = slot.odds, slot.present
        self.vouches = slot.present <= 0.5
        if self.vouches:
            odds = max(odds, self._unseen)
            if min(support, odds + support) < 0:
                return None
            chance = float(special.expit(odds + support))
        fits, own = self._fits + slot.fitting, max(slot.by_parity, support - slot.by_law_alone)
        self._fits = min(max(self._fits + own, _LEAST_FIT), _MOST_FIT)
        if fits + own < _SHOWN_ABOVE:
            return None
        going_on = _GOES_ON * chance
        self._unseen = math.log(going_on / (1 - going_on)) if self.vouches else _UNSEEN
        odds = -float(np.logaddexp(-odds, slot.by_law_alone - fits))
        return Presence(odds, chance * float(special.expit(fits + own)))
