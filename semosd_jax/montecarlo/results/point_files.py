"""What a sweep's folder keeps for each point: failed blocks, a stream's memory, a proposal."""

import contextlib
import urllib.parse
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.montecarlo.results.collection import Point
from semosd_jax.montecarlo.runners.importance.proposal import Proposal
from semosd_jax.montecarlo.runners.outcomes import Failures
from semosd_jax.receivers.stream.memory import Memory

FAILURES_VERSION = PROPOSAL_VERSION = 1
_DAMAGED = (KeyError, ValueError, OSError, EOFError, TypeError, zipfile.BadZipFile, zlib.error)


def _stem(point: Point) -> str:
    return f"{urllib.parse.quote(point[0], safe='')}_{point[1]:g}dB"


def _failures_file(folder: Path, point: Point, revision: str = "") -> Path:
    return folder / "failures" / revision / f"{_stem(point)}.npz"


def read_failures(folder: Path, point: Point) -> Failures | None:
    """A point's saved failures, if any."""
    path = _failures_file(folder, point)
    if not path.exists():
        return None
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
            if saved["version"] != FAILURES_VERSION:
                raise ValueError(f"it has format version {saved['version']}")
            return Failures(*(saved[name] for name in Failures._fields))
    except _DAMAGED as error:
        raise InputError(f"cannot read {path} ({summary(error)}): delete it to go on") from None


def add_failures(folder: Path, point: Point, new: Failures) -> None:
    """Appends, in place of any that a killed run saved and did not count."""
    if (old := read_failures(folder, point)) is not None:
        old = old.rows(old.block < new.block[0])
        new = Failures(*map(np.concatenate, zip(old, new, strict=True)))
    with files.replacing(_failures_file(folder, point)) as partial:
        np.savez(partial, allow_pickle=False, version=FAILURES_VERSION, **new._asdict())


def revise(folder: Path, name: str, points: Iterable[float], old: str, new: str) -> None:
    """Moves a decoder's failures to a folder for the `old` revision, and back those of `new`."""
    for point in ((name, db) for db in points):
        forget_memory(folder, point)
        _proposal_file(folder, point).unlink(missing_ok=True)
        shelves = (f"revision_{urllib.parse.quote(r, safe='')}" for r in (old, new))
        current, (aside, back) = (
            _failures_file(folder, point),
            (_failures_file(folder, point, s) for s in shelves),
        )
        for source, target in ((current, aside), (back, current)):
            if source.exists() and not target.exists():
                target.parent.mkdir(exist_ok=True)
                source.replace(target)


def _memories(folder: Path, point: Point) -> dict[int, Path]:
    found = (path.name.split(".at") for path in folder.glob("memory/*.at*"))
    own = (parts[-1] for parts in found if ".at".join(parts[:-1]) == _stem(point))
    return {int(at): folder / "memory" / f"{_stem(point)}.at{at}" for at in own if at.isdecimal()}


def save_memory(folder: Path, point: Point, messages: int, memory: Memory) -> None:
    """Keeps a stream's memory after some `messages`, in place of earlier ones."""
    memory.save(folder / "memory" / f"{_stem(point)}.at{messages}")
    forget_memory(folder, point, messages)


def recall_memory(folder: Path, point: Point, messages: int) -> tuple[int, Memory] | None:
    """A memory from no later than `messages`. It only saves time, so a damaged one is ignored."""
    for at, path in sorted(_memories(folder, point).items(), reverse=True):
        if at <= messages:
            with contextlib.suppress(InputError):
                return at, Memory.load(path)
    return None


def forget_memory(folder: Path, point: Point, but: int | None = None) -> None:
    """Deletes a stream's saved memories."""
    for at, path in _memories(folder, point).items():
        if at != but:
            path.unlink()
    with contextlib.suppress(OSError):
        (folder / "memory").rmdir()


def _proposal_file(folder: Path, point: Point) -> Path:
    return folder / "proposals" / f"{_stem(point)}.npz"


def save_proposal(folder: Path, point: Point, proposal: Proposal) -> None:
    """Keeps what a pilot found."""
    with files.replacing(_proposal_file(folder, point)) as partial:
        np.savez(partial, allow_pickle=False, version=PROPOSAL_VERSION, **proposal._asdict())


def recall_proposal(folder: Path, point: Point) -> Proposal | None:
    """A point's proposal. It only spares the pilot, so a damaged one is ignored."""
    with (
        contextlib.suppress(*_DAMAGED, NotImplementedError, RuntimeError),
        _proposal_file(folder, point).open("rb") as stream,
        np.load(stream, allow_pickle=False) as saved,
    ):
        if saved["version"] == PROPOSAL_VERSION:
            return Proposal(*(saved[name] for name in Proposal._fields))
    return None
