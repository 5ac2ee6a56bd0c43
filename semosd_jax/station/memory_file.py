"""The file in which a receiver keeps what it has learnt, from one run to the next."""

import contextlib
import hashlib
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files, paths

_SAVE_EVERY_S = 60.0

Item = TypeVar("Item")


class MemoryFile:
    """Loads a memory if its file exists, and refuses at once a path that cannot be written.

    Args:
      path: With None, nothing is loaded or saved.
      kind: The memory's class, with `load(path)` and a `save(path)` that is atomic.
      contents: What private data a memory holds. The user is told once, if the file is new.
      arrays: Gives all the arrays of a memory, in a fixed order.

    Attributes:
      path: As given.
      stored: The memory that the file held at the start, or None.
      digest: A hash of the memory that the file holds now, or "" if there is no file.
    """

    def __init__(
        self,
        path: files.PathLike | None,
        kind: Any,
        contents: str,
        arrays: Callable[[Any], Iterable[Any]] = jax.tree.leaves,
    ) -> None:
        self.path, self._arrays = None if path is None else paths.local(path), arrays
        self.stored, self.digest, self._warning = None, "", ""
        if not self.path:
            return
        try:  # Missing folders are made at the first save, so the nearest that exists is tried.
            folder = next(filter(os.path.lexists, self.path.absolute().parents))
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        if self.path.exists():
            self.stored = kind.load(self.path)
            self.digest = self.digest_of(self.stored)
        else:
            self._warning = f"{self.path} will hold {contents}: keep it private"

    def digest_of(self, memory: Any) -> str:
        """What `digest` will be once `memory` is saved."""
        data = (np.asarray(array).tobytes() for array in self._arrays(memory))
        return hashlib.sha256(b"".join(data)).hexdigest() if self.path else ""

    def save(self, memory: Any) -> None:
        """Replaces the file in one step, unless it holds this memory already."""
        if self.path and (digest := self.digest_of(memory)) != self.digest:
            self._warn()
            memory.save(self.path)
            self.digest = digest

    @contextlib.contextmanager
    def following(self, receiver: Any, items: Iterable[Item]) -> Iterator[Iterator[Item]]:
        """For a run with no journal: passes on the `items` that `receiver` decodes.

        From the first item on, `receiver.memory` is saved every minute, and at the end however
        that comes.
        """
        has_begun = False

        def passed() -> Iterator[Item]:
            nonlocal has_begun
            saved = time.monotonic()
            for item in items:
                has_begun = True
                self._warn()  # Now, and not in the middle of what the caller prints.
                yield item
                if time.monotonic() - saved >= _SAVE_EVERY_S:
                    self.save(receiver.memory)
                    saved = time.monotonic()

        try:
            yield passed() if self.path else iter(items)
        finally:
            if has_begun:
                self.save(receiver.memory)

    def _warn(self) -> None:
        if self._warning:
            files.note(self._warning)
        self._warning = ""
