"""What a sweep's folder keeps for each point: failed blocks, a stream's state, a proposal."""

import contextlib
import urllib.parse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import npz

FAILURES_VERSION = 1


class Failures(NamedTuple):
    """Wrongly decoded blocks: their numbers, the decoder's inputs, and both messages as bytes."""

    block: np.ndarray
    llr: np.ndarray
    context: np.ndarray
    sent: np.ndarray
    decoded: np.ndarray

    def rows(self, index: Any) -> "Failures":
        """The failures that a slice, a mask or an array of indices selects."""
        return Failures(*(column[index] for column in self))

    def between(self, first: int, end: int) -> "Failures":
        """The failures whose block has a number from `first` up to `end`."""
        return self.rows((first <= self.block) & (self.block < end))


def are_same(one: Failures | None, other: Failures | None) -> bool:
    """Whether the same blocks, of the same LLRs but for rounding, failed in the same way."""
    if one is None or other is None:
        return not any(own and len(own.block) for own in (one, other))
    pairs = zip(one, other, strict=True)
    return all(x.shape == y.shape and np.allclose(x, y, 1e-5, 1e-3) for x, y in pairs)


class PointFiles(NamedTuple):
    """The files of one decoder at one point."""

    folder: Path
    decoder: str
    ebn0_db: float

    @property
    def _stem(self) -> str:
        return f"{urllib.parse.quote(self.decoder, safe='')}_{self.ebn0_db:g}dB"

    @property
    def proposal(self) -> Path:
        """The file of importance sampling's proposal."""
        return self.folder / "proposals" / f"{self._stem}.npz"

    def state(self, messages: int) -> Path:
        """The file of a stream's state after so many messages."""
        return self.folder / "memory" / f"{self._stem}.at{messages}"

    def states(self) -> list[int]:
        """The numbers of messages after which a state was saved, in rising order."""
        names = (path.name.rpartition(".at") for path in self.folder.glob("memory/*.at*"))
        return sorted(int(at) for stem, _, at in names if stem == self._stem and at.isdecimal())

    def forget_states(self, but: int | None = None) -> None:
        """Deletes a stream's saved states, but for the one after `but` messages."""
        for messages in set(self.states()) - {but}:
            self.state(messages).unlink()
        with contextlib.suppress(OSError):
            (self.folder / "memory").rmdir()

    def _failures(self, revision: str | None = None) -> Path:
        """The file of the failed blocks: the current one, or that of a superseded revision."""
        shelf = "" if revision is None else f"revision_{urllib.parse.quote(revision, safe='')}"
        return self.folder / "failures" / shelf / f"{self._stem}.npz"

    def read_failures(self) -> Failures | None:
        """The saved failures, or None if there are none."""
        if not (path := self._failures()).exists():
            return None
        saved = npz.load(path, FAILURES_VERSION, "failures")
        if saved.keys() != set(Failures._fields):
            raise InputError(f"{path} holds other arrays than failed blocks: delete it to go on")
        return Failures(**saved)

    def add_failures(self, new: Failures) -> None:
        """Saves more failures, in place of any that a killed run saved and did not count."""
        if (old := self.read_failures()) is not None:
            old = old.between(0, new.block[0])
            new = Failures(*map(np.concatenate, zip(old, new, strict=True)))
        npz.save(self._failures(), FAILURES_VERSION, new._asdict())

    def revise(self, old: str, new: str) -> None:
        """Shelves revision `old`'s failures, brings back `new`'s, and deletes the other files."""
        self.forget_states()
        self.proposal.unlink(missing_ok=True)
        current = self._failures()
        for source, target in ((current, self._failures(old)), (self._failures(new), current)):
            if source.exists() and not target.exists():
                target.parent.mkdir(exist_ok=True)
                source.replace(target)
