"""What a decoder may offer beyond decoding. It says so by inheriting from these classes.

A decoder with a state inherits from `Learning`, in `link/learning.py`.
"""

import abc
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from semosd_jax.decoders.base import Decoder


class Scoring(Decoder):
    """A decoder that searches for the message of highest `score`, as a MAP decoder does.

    A sweep counts the errors in which the output scores at least as high as the sent message. No
    search could avoid those, so their rate is `Tally.lower_bound`.
    """

    @property
    def scores_slowly(self) -> bool:
        """Whether `score` runs a large model. A plot then has no bounds for its source."""
        return False

    @abc.abstractmethod
    def score(
        self, message: ArrayLike, llr: ArrayLike, context: ArrayLike
    ) -> Float[Array, "*batch"]:
        """The objective, for bits `[batch, k]`, LLRs `[batch, n]` and contexts `[batch, 64]`."""


class Predicting(Decoder):
    """A decoder whose model of the source finds some blocks less likely than others.

    Importance sampling sends those more often. If it is `Scoring` too, a plot shows the bounds for
    that source.
    """

    @abc.abstractmethod
    def surprisal(self, sentences: Sequence[bytes]) -> Float[np.ndarray, " blocks"]:
        """-log P(block | the sentence so far), in nats, for every block of every sentence."""
