"""Whether a window holds a block, once the decoder has looked at it.

The aligner's evidence is rough, and can err both ways. A good model finds blocks in a signal too
weak for it. And bytes that look like text pass it even under another code, where a model that
searches long enough will find fluent words. Each case is followed by a Markov chain of its own.
"""

import math

import numpy as np
from scipy import special

from semosd_jax.modes.capture.sync.trellis import SyncPosterior

# Log odds, chosen and not fitted: of a block where the aligner sees a gap; that a new signal is of
# the given code; and the bounds of the latter, which let it change.
_UNSEEN, _FITS = -8.0, 2.0
_LEAST_FIT, _MOST_FIT = -6.0, 20.0
_GOES_ON = 0.95  # The probability that a signal which only the decoder sees has a next block.
_SHOWN_ABOVE = -3.0  # The log odds of the given code below which a block is not even shown.


class PresenceFilter:
    """Takes the windows in order, each as one step of the aligner's posterior and its `by_later`.

    Attributes:
      decoder_sees: The latest window held a block that only the decoder could see.
      gap: How many windows have passed since the latest block.
    """

    def __init__(self) -> None:
        self._unseen, self._fits, self.decoder_sees, self.gap = _UNSEEN, _FITS, False, 0

    def needs_support(self, step: SyncPosterior, by_later: float) -> bool:
        """Whether the evidence for the decoder's output could change the decision."""
        return bool(not step.is_block or self._fits + by_later + step.by_parity < 1.5 * _MOST_FIT)

    def pass_gap(self) -> None:
        """Takes a window that holds no block."""
        self._unseen, self._fits, self.decoder_sees = _UNSEEN, min(self._fits, _FITS), False
        self.gap += 1

    def __call__(
        self, step: SyncPosterior, by_later: float, support: float
    ) -> tuple[float, float] | None:
        """A block's log odds before its values are seen and its probability after, or None if none.

        `support` is the evidence for the decoder's output, or minus infinity if it is not known.
        """
        odds, chance = float(step.odds), 1 - float(step.empty)
        self.decoder_sees = not step.is_block
        if self.decoder_sees:
            odds = max(odds, self._unseen)
            if min(support, odds + support) < 0:
                return None
            chance = float(special.expit(odds + support))
        fits = self._fits + by_later
        own = max(float(step.by_parity), support - float(step.by_bytes_alone))
        self._fits = min(max(self._fits + own, _LEAST_FIT), _MOST_FIT)
        if fits + own < _SHOWN_ABOVE:
            return None
        self.gap, going_on = 0, _GOES_ON * chance
        self._unseen = math.log(going_on / (1 - going_on)) if self.decoder_sees else _UNSEEN
        odds = -float(np.logaddexp(-odds, step.by_bytes_alone - fits))
        return odds, chance * float(special.expit(fits + own))
