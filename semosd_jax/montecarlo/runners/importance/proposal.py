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


class Seen(NamedTuple):
    """All that the weights of some blocks depend on. See `Space.counts` and `Space.light_ratio`."""

    counts: Float[np.ndarray, "blocks bins"]
    light_ratio: Float[np.ndarray, " blocks"]
    light_wins: Bool[np.ndarray, " blocks"]

    @classmethod
    def of(cls, space: Space, drawn: Drawn) -> "Seen":
        """From the blocks themselves."""
        return cls(space.counts(drawn), *space.light_ratio(drawn.value))


class Proposal(NamedTuple):
    """The mixture's components.

    Attributes:
      tilt: Normalised.
      is_light: It also shifts toward a light codeword, and so tilts only the text.
      is_tuned: The pilot chose it. The others guard against what the pilot missed.
      share: Of the blocks.
    """

    tilt: Tilt
    is_light: Bool[np.ndarray, " count"]
    is_tuned: Bool[np.ndarray, " count"]
    share: Float[np.ndarray, " count"]

    @classmethod
    def even(cls, tilt: Tilt, is_light: bool = False) -> "Proposal":
        """Untuned components of equal shares."""
        count = len(tilt)
        return cls(tilt, np.full(count, is_light), np.zeros(count, bool), np.full(count, 1 / count))

    @classmethod
    def mix(cls, *parts: tuple[float, "Proposal"]) -> "Proposal":
        """Several proposals, in proportion to the number before each."""
        scaled = [own._replace(share=amount * own.share) for amount, own in parts]
        joined = cls(*map(np.concatenate, zip(*scaled, strict=True)))
        return joined._replace(share=joined.share / joined.share.sum())

    def save(self, path: Path) -> None:
        """Writes its file."""
        npz.save(path, PROPOSAL_VERSION, self._asdict())

    @classmethod
    def load(cls, path: Path, space: Space) -> "Proposal | None":
        """A file only spares the pilot, so one that is damaged or does not fit gives None."""
        with contextlib.suppress(InputError, TypeError):
            found = cls(**npz.load(path, PROPOSAL_VERSION, "proposal"))
            return found if found._fits(space) else None
        return None

    def _fits(self, space: Space) -> bool:
        """Whether a stored one is a distribution on this space, without which weights are wrong."""
        shapes = [(len(self.share), space.size), *[self.share.shape] * 3]
        return (
            [(x.shape, x.dtype.char) for x in self] == list(zip(shapes, "d??d", strict=True))
            and np.allclose(space.normalised(self.tilt), self.tilt, 0, 1e-9)
            and bool((self.share > 0).all() and abs(self.share.sum() - 1) < 1e-9)
        )

    def only(self, kept: Bool[np.ndarray, " count"]) -> "Proposal":
        """Some of the components."""
        return Proposal.mix((1, Proposal(*(column[kept] for column in self))))

    def draw(
        self, space: Space, rng: np.random.Generator, size: int
    ) -> tuple[Drawn, Int[np.ndarray, " size"]]:
        """Blocks, and the component of each."""
        uniform = rng.random((size, space.n + 3))
        component = np.searchsorted(np.cumsum(self.share)[:-1], uniform[:, 0])
        drawn = Drawn(np.empty((size, space.n)), np.empty(size, int))
        for own in np.unique(component):
            rows = component == own
            drawn.value[rows], drawn.block[rows] = space.draw(self.tilt[own], uniform[rows, 2:])
            if self.is_light[own]:
                drawn.value[rows] += space.light_shift(uniform[rows, 1])
        return drawn, component

    def log_ratios(self, seen: Seen) -> Float[np.ndarray, "blocks count"]:
        """Of each component's density to the true one."""
        return seen.counts @ self.tilt.T + self.is_light * seen.light_ratio[:, None]

    def log_weight(self, seen: Seen) -> Float[np.ndarray, " blocks"]:
        """Of the true density to the mixture's."""
        ratios = self.log_ratios(seen) + np.log(self.share)
        most = ratios.max(1, initial=-np.inf)
        return -most - np.log(np.exp(ratios - most[:, None]).sum(1))
