"""`--memory`: a link's memory, read at the start and saved as a capture goes on."""

import contextlib
import time
from collections.abc import Iterable, Iterator

from semosd_jax.cli import stopping, terminal
from semosd_jax.decoders.base import Decoder
from semosd_jax.io import paths
from semosd_jax.link.link import Link
from semosd_jax.link.memory import Memory
from semosd_jax.modes.capture.decoding import Block

_SAVE_SECONDS = 60.0


class MemoryFile:
    """Does nothing if there is no path.

    Attributes:
      stored: What the file held, if it exists.
    """

    def __init__(self, path: str | None) -> None:
        self._path = None if path is None else paths.local(path)
        self.stored = Memory.load(self._path) if self._path and self._path.exists() else None

    @contextlib.contextmanager
    def following(self, link: Link | Decoder, blocks: Iterable[Block]) -> Iterator[Iterator[Block]]:
        """Passes `blocks` on. Saves every minute, and at the end however that comes."""
        heard = 0

        def save() -> None:
            if self._path and heard and isinstance(link, Link):
                link.memory.save(self._path)

        def passed() -> Iterator[Block]:
            nonlocal heard
            saved = time.monotonic() - _SAVE_SECONDS  # So a bad path shows at once.
            for block in blocks:
                heard += 1
                yield block
                if time.monotonic() - saved >= _SAVE_SECONDS:
                    save()
                    saved = time.monotonic()

        try:
            with stopping.promptly():
                yield passed()
        finally:
            save()
            if self._path and heard and self.stored is None:
                terminal.note(f"{self._path} holds pieces of the messages: guard it as you do them")
