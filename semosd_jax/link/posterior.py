"""A block that is not decided yet, and how later evidence reorders its candidates."""

import dataclasses
import functools
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from semosd_jax.decoders.adaptive.search import CANDIDATES
from semosd_jax.decoders.map import confidence

_IMPLAUSIBLE = 14.0  # A candidate this many nats behind is not worth a large model's time.


class Rescorer(Protocol):
    """A second model for uncertain blocks. It runs on the host."""

    def __call__(self, texts: list[bytes], ended: bool, /) -> Float[np.ndarray, " texts"]:
        """The log probability of a message that starts with each text, or, if `ended`, is it."""


def log_sum(values: np.ndarray) -> float:
    """log(sum(exp(values)))."""
    return float(np.logaddexp.reduce(values))


@dataclasses.dataclass(frozen=True)
class Posterior:
    """A block's candidates, best first, with log masses on one scale.

    Attributes:
      message: Their bytes.
      score: Their masses.
      missed: The mass of all other messages.
      patterns: Candidates evaluated.
      used_model: The block went past the trigram.
      support: The log likelihood ratio of the candidates against noise alone.
      llr: The reading of its LLRs that the scores are under.
      temperature: The confidence's T.
    """

    message: Int[np.ndarray, "count bytes"]
    score: Float[np.ndarray, " count"]
    missed: float
    patterns: int
    used_model: bool
    support: float
    llr: Float[np.ndarray, " n"]
    temperature: float

    @functools.cached_property
    def confidence(self) -> float:
        """The probability that the best one is right."""
        score = confidence.tempered(self.score, self.temperature)
        return float(special.expit(confidence.log_odds(score, self.missed, np)))

    @property
    def competing_mass(self) -> float:
        """The share of the other candidates: all that a change of order could win."""
        return float(np.exp(log_sum(self.score[1:]) - log_sum(np.append(self.score, self.missed))))

    @property
    def plausible(self) -> int:
        """How many are near enough to the best to be worth rescoring."""
        return int((self.score[:CANDIDATES] > self.score[0] - _IMPLAUSIBLE).sum())

    def _changed(self, change: Float[np.ndarray, " some"], other: float) -> "Posterior":
        """Adds `change` to the first scores, and `other` to the rest and to what is missed."""
        score = self.score + np.append(change, np.full(len(self.score) - len(change), other))
        order = np.argsort(-score, kind="stable")
        return dataclasses.replace(
            self, message=self.message[order], score=score[order], missed=self.missed + other
        )

    def after(
        self, following: Float[np.ndarray, "held followers"], later: "Posterior"
    ) -> "Posterior":
        """Bayes' rule on the next block, whose candidates score `following` behind each one."""
        count = following.shape[1]
        following = np.where(later.score[None, :count] > -np.inf, following, -np.inf)
        unlisted = log_sum(np.append(later.score[count:], later.missed))
        evidence = np.logaddexp(np.logaddexp.reduce(following, 1), unlisted)
        # Nothing is known of a missed message but that it is like the listed ones.
        real = self.score[: len(evidence)] > -np.inf
        typical = log_sum(evidence[real]) - np.log(real.sum())
        return self._changed(evidence, typical)

    def rescored(self, other: Float[np.ndarray, " some"], weight: float) -> "Posterior":
        """Mixes `other` into the first scores with this `weight`, and keeps their total mass."""
        own = self.score[: len(other)]
        blend = (1 - weight) * own + weight * other
        return self._changed(blend - log_sum(blend) + log_sum(own) - own, 0.0)
