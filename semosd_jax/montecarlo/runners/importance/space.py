"""What a proposal can change: the law of each received value, and which block is sent.

A value is signed toward the sent bit, so its mean is 1. Values are binned by size and blocks of
text by surprisal, and a tilt is a log factor on each bin's probability. All is in float64, where
Gaussians reach 37 standard deviations and not float32's 5.4.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from semosd_jax.montecarlo.runners.importance.light_words import LightWords

LEAST_SIGMA = 0.1
_MAX_BINS = 256
_SURPRISAL_BIN = 2.0  # Nats.
_ROWS_AT_ONCE = 32

Tilt = Float[np.ndarray, "*count bins"]


class BinGroup(NamedTuple):
    """The bins of draws that share one law: the values at some positions, or the block of text."""

    bins: slice  # Their part of a tilt, from the bin that is likeliest to fail.
    chance: Float[np.ndarray, " own"]  # Of each bin, untilted.
    draws: int  # How many a block has.
    side: np.ndarray  # Of zero, for each bin. A decoder may behave very differently across it.


class Drawn(NamedTuple):
    """Sampled blocks: their received values, and their numbers in `CorpusBlocks`."""

    value: Float[np.ndarray, "blocks n"]
    block: Int[np.ndarray, " blocks"]


class Space:
    """The sample space at one Eb/N0, cut into bins. The last of its `groups` is the text's.

    Args:
      sigma: The noise's standard deviation.
      positions: The codeword's positions, in groups that are tilted apart.
      chance: The probability of each block of the corpus, or `[1]` if the text does not matter.
      surprisal: The negative log-probability of each under the decoder's model, in nats.
      light: The code's light codewords.
    """

    def __init__(
        self,
        sigma: float,
        positions: list[np.ndarray],
        chance: Float[np.ndarray, " corpus"],
        surprisal: Float[np.ndarray, " corpus"],
        light: LightWords,
    ) -> None:
        self.sigma, self.positions, self.n = sigma, positions, sum(map(len, positions))
        low, high = min(-1.6, 1 - 6 * sigma), 1 + 2.5 * sigma
        width = max(min(sigma / 6, sigma**2 / 3), (high - low) / _MAX_BINS)
        self._edges = width * np.arange(int(low / width), int(high / width) + 1)
        self.centres = np.append(self._edges, self._edges[-1] + width) - width / 2
        self._below = np.concatenate([[0], special.ndtr((self._edges - 1) / sigma), [1]])

        levels, self._bin_of = np.unique(-(surprisal // _SURPRISAL_BIN), return_inverse=True)
        self.surprisals = -_SURPRISAL_BIN * levels
        self._block_order = np.argsort(self._bin_of, stable=True)
        self.blocks_in_bin = np.bincount(self._bin_of)
        self._chance = chance[self._block_order]
        laws = [(np.diff(self._below), len(own), self.centres > 0) for own in positions]
        laws.append((np.bincount(self._bin_of, chance), 1, np.zeros(len(levels), bool)))
        ends = itertools.pairwise(np.cumsum([0, *(len(law[0]) for law in laws)]).tolist())
        self.groups = [BinGroup(slice(*own), *law) for own, law in zip(ends, laws, strict=True)]
        self.size = self.groups[-1].bins.stop

        self.coverage, self._light = light.coverage, light.word.astype(np.float32)
        exponent = -light.word.sum(1) / (2 * sigma**2)
        self._light_mass = special.logsumexp(exponent)
        self._light_below = special.softmax(exponent).cumsum()

    def normalised(self, tilt: Tilt) -> Tilt:
        """The tilt, shifted so that each group's tilted probabilities sum to 1."""
        parts = [(tilt[..., group.bins], np.log(group.chance)) for group in self.groups]
        return np.concatenate(
            [own - special.logsumexp(own + base, -1, keepdims=True) for own, base in parts], -1
        )

    def draw(self, tilt: Tilt, uniform: Float[np.ndarray, "blocks n+1"]) -> Drawn:
        """Blocks under one normalised tilt, by inverting its distribution function."""
        value = np.empty((len(uniform), self.n))
        for own, group in zip(self.positions, self.groups, strict=False):
            tilted = np.append(0, np.cumsum(group.chance * np.exp(tilt[group.bins])))
            level = np.interp(uniform[:, own], tilted, self._below).clip(1e-300, 1 - 1e-16)
            value[:, own] = 1 + self.sigma * special.ndtri(level)
        factor = np.exp(tilt[self.groups[-1].bins])[self._bin_of[self._block_order]]
        place = np.searchsorted(np.cumsum(self._chance * factor)[:-1], uniform[:, -1])
        return Drawn(value, self._block_order[place])

    def light_shift(self, uniform: Float[np.ndarray, " blocks"]) -> Float[np.ndarray, "blocks n"]:
        """Shifts of values halfway to a light codeword, each drawn as often as it causes errors."""
        return -self._light[np.searchsorted(self._light_below[:-1], uniform)]

    def counts(self, drawn: Drawn) -> Float[np.ndarray, "blocks bins"]:
        """How many of a block's draws fell in each bin. A tilt's log ratio is linear in these."""
        bins = np.searchsorted(self._edges, drawn.value)
        own = [bins[:, at] for at in self.positions] + [self._bin_of[drawn.block, None]]
        index = np.hstack([x + group.bins.start for x, group in zip(own, self.groups, strict=True)])
        index += self.size * np.arange(len(index))[:, None]
        counts = np.bincount(index.ravel(), minlength=self.size * len(index))
        return counts.reshape(-1, self.size).astype(float)

    def light_ratio(self, value: Float[np.ndarray, "blocks n"]) -> tuple[np.ndarray, np.ndarray]:
        """The log ratio of `light_shift`'s law to the true one, and if a light codeword wins."""
        ratio, wins = np.empty(len(value)), np.empty(len(value), bool)
        for start in range(0, len(value), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            lead = (value[rows] / -(self.sigma**2)).astype(np.float32) @ self._light.T
            most = lead.max(1)
            wins[rows] = most > 0
            ratio[rows] = most + np.log(np.exp(np.maximum(lead - most[:, None], -60)).sum(1))
        return ratio - self._light_mass, wins
