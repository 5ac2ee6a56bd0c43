"""A mixture of tilts. A block's weight is its true density over the whole mixture's."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from semosd_jax.errors import InputError
from semosd_jax.io import npz
from semosd_jax.montecarlo.runners.importance.space import Drawn, Space, Tilt

PROPOSAL_VERSION = 1


class BlockStats(NamedTuple):
    """Sufficient statistics for some blocks' weights: `Space.counts` and `Space.light_ratio`."""

    counts: Float[np.ndarray, "blocks bins"]
    light_ratio: Float[np.ndarray, " blocks"]
    light_wins: Bool[np.ndarray, " blocks"]

    @classmethod
    def of(cls, space: Space, drawn: Drawn) -> "BlockStats":
        """The statistics of drawn blocks."""
        return cls(space.counts(drawn), *space.light_ratio(drawn.value))


class Proposal(NamedTuple):
    """The distribution that blocks are drawn from: a mixture, with an entry for each component."""

    tilt: Tilt  # Normalised.
    is_light: Bool[np.ndarray, " count"]  # It shifts toward a light codeword, and tilts only text.
    is_tuned: Bool[np.ndarray, " count"]  # The pilot chose it. Others guard against what it missed.
    share: Float[np.ndarray, " count"]  # Of the blocks.

    @classmethod
    def even(cls, tilt: Tilt, is_light: bool = False) -> "Proposal":
        """A mixture of these tilts, untuned and in equal shares."""
        count = len(tilt)
        return cls(tilt, np.full(count, is_light), np.zeros(count, bool), np.full(count, 1 / count))

    @classmethod
    def mix(cls, *parts: tuple[float, "Proposal"]) -> "Proposal":
        """A mixture of proposals, in proportion to the number before each."""
        scaled = [own._replace(share=amount * own.share) for amount, own in parts]
        joined = cls(*map(np.concatenate, zip(*scaled, strict=True)))
        return joined._replace(share=joined.share / joined.share.sum())

    def save(self, path: Path) -> None:
        """Writes the proposal as an `.npz`."""
        npz.save(path, PROPOSAL_VERSION, self._asdict())

    @classmethod
    def load(cls, path: Path, space: Space) -> "Proposal | None":
        """A saved proposal, or None unless it is whole and a distribution on this space."""
        with contextlib.suppress(InputError, TypeError):  # The pilot can make it again.
            found = cls(**npz.load(path, PROPOSAL_VERSION, "proposal"))
            shapes = [(len(found.share), space.size), *[found.share.shape] * 3]
            if (
                [(x.shape, x.dtype.char) for x in found] == list(zip(shapes, "d??d", strict=True))
                and np.allclose(space.normalised(found.tilt), found.tilt, 0, 1e-9)
                and (found.share > 0).all()
                and abs(found.share.sum() - 1) < 1e-9
            ):
                return found
        return None

    def only(self, kept: Bool[np.ndarray, " count"]) -> "Proposal":
        """The mixture of the `kept` components alone."""
        return Proposal.mix((1, Proposal(*(column[kept] for column in self))))

    def draw(
        self, space: Space, rng: np.random.Generator, size: int
    ) -> tuple[Drawn, Int[np.ndarray, " size"]]:
        """Random blocks, and the component that drew each."""
        uniform = rng.random((size, space.n + 3))
        component = np.searchsorted(np.cumsum(self.share)[:-1], uniform[:, 0])
        drawn = Drawn(np.empty((size, space.n)), np.empty(size, int))
        for own in np.unique(component):
            rows = component == own
            drawn.value[rows], drawn.block[rows] = space.draw(self.tilt[own], uniform[rows, 2:])
            if self.is_light[own]:
                drawn.value[rows] += space.light_shift(uniform[rows, 1])
        return drawn, component

    def log_ratios(self, stats: BlockStats) -> Float[np.ndarray, "blocks count"]:
        """log(q_j(z) / p(z)) for each block z and component j, where p is the true density."""
        return stats.counts @ self.tilt.T + self.is_light * stats.light_ratio[:, None]

    def log_weight(self, stats: BlockStats) -> Float[np.ndarray, " blocks"]:
        """log(p(z) / q(z)) for each block z: the true density over the mixture's."""
        ratios = self.log_ratios(stats) + np.log(self.share)
        most = ratios.max(1, initial=-np.inf)
        return -most - np.log(np.exp(ratios - most[:, None]).sum(1))
