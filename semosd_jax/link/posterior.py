"""A block that is not decided yet, and how later evidence reorders its candidates."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from semosd_jax.decoders import base
from semosd_jax.decoders.adaptive.search import BestMessages
from semosd_jax.decoders.map import confidence
from semosd_jax.errors import InputError


def _log_sum(values: np.ndarray) -> float:
    return float(np.logaddexp.reduce(values))


@dataclasses.dataclass(frozen=True)
class BlockPosterior:
    """A block's candidates, best first, with log masses on one scale.

    Attributes:
      message: Their bytes.
      score: Their masses.
      missed: The mass of all other messages, and of noise.
      searched: The `BestMessages` that it started from, as NumPy arrays.
    """

    message: Int[np.ndarray, "count bytes"]
    score: Float[np.ndarray, " count"]
    missed: float
    searched: Any

    @classmethod
    def of(cls, found: BestMessages, silence: float | np.float32) -> "BlockPosterior":
        """The posterior after a search. `silence` is the prior log odds that the block is noise."""
        own: Any = BestMessages._make(map(np.asarray, found))
        if np.isnan(own.score).any() or np.isnan(own.missed):
            raise InputError(base.BROKEN_MODEL_MESSAGE)
        missed = float(np.logaddexp(own.missed, own.noise + silence))
        return cls(own.message, own.score.astype(float), missed, own)

    @functools.cached_property
    def confidence(self) -> float:
        """The probability that the best candidate is right."""
        score = confidence.tempered(self.score, float(self.searched.temperature))
        return float(special.expit(confidence.log_odds(score, self.missed, np)))

    @property
    def support(self) -> float:
        """The log likelihood ratio of the candidates against noise, from this block alone."""
        return _log_sum(self.searched.score) - float(self.searched.noise)

    @property
    def competing_mass(self) -> float:
        """The probability of all candidates but the best: all that a change of order could win."""
        total = _log_sum(np.append(self.score, self.missed))
        return float(np.exp(_log_sum(self.score[1:]) - total))

    def _changed(self, change: Float[np.ndarray, " some"], other: float) -> "BlockPosterior":
        """Adds `change` to the first scores, and `other` to the rest and to what is missed."""
        score = self.score + np.append(change, np.full(len(self.score) - len(change), other))
        order = np.argsort(-score, kind="stable")
        return BlockPosterior(self.message[order], score[order], self.missed + other, self.searched)

    def after(self, following: np.ndarray, later: "BlockPosterior") -> "BlockPosterior":
        """Bayes' rule on the next block, whose candidate j scores `following[i, j]` behind i."""
        count = following.shape[1]
        following = np.where(later.score[None, :count] > -np.inf, following, -np.inf)
        unlisted = _log_sum(np.append(later.score[count:], later.missed))
        evidence = np.logaddexp(np.logaddexp.reduce(following, 1), unlisted)
        # Nothing is known of a missed message but that it is like the listed ones.
        real = self.score[: len(evidence)] > -np.inf
        typical = _log_sum(evidence[real]) - np.log(real.sum())
        return self._changed(evidence, typical)
