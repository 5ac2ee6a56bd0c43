"""A memory in use, which a receiver or a sample changes in place."""

import itertools
from collections import deque
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from semosd_jax.decoders.adaptive import steps
from semosd_jax.decoders.adaptive.model import Cursor, Lessons, LinkModel
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram
from semosd_jax.receivers.stream import refit as steering
from semosd_jax.receivers.stream.memory import Memory

_REFIT_BYTES = 512  # Between fits of the trigram, and less while the memory is young.


def _last_fit(learnt: int) -> int:
    """The count of bytes at which the trigram in use was fitted."""
    return learnt - learnt % (_REFIT_BYTES // 8 if learnt < 2 * _REFIT_BYTES else _REFIT_BYTES)


def steering_of(base: Trigram, latest: np.ndarray, learnt: int) -> steering.Steering:
    """The trigram for a memory. It follows from the memory alone, however that was reached."""
    fitted = _last_fit(learnt)
    end = len(latest) - (learnt - fitted)
    return steering.refit(base, latest[end - min(fitted, len(latest) - _REFIT_BYTES) : end])


class Learner:
    """Works on its own copy of a memory.

    Attributes:
      trigram: Steers the search.
      cursor: Where the next block starts.
      silence: See `Memory`.
    """

    def __init__(self, lm: LanguageModel, base: Trigram, memory: Memory) -> None:
        self._base = base
        self._read, self._restart = (steps.bind(s, None, lm) for s in (steps.read, steps.restart))
        self._steps: deque[Any] = deque([(jax.tree.map(jnp.array, memory.lessons),)], maxlen=1)
        self._latest, self._learnt = np.asarray(memory.latest), int(memory.learnt)
        self.trigram = steering_of(base, self._latest, self._learnt)
        self.silence = np.float32(memory.silence)
        self._end = jnp.asarray(memory.place)
        self.cursor = self.restarted(LinkModel(lm, self.lessons).start(1)._replace(place=self._end))

    @property
    def lessons(self) -> Lessons:
        """As they stand. The next `read` or `peek` uses them up."""
        return self._steps[0][0]

    @property
    def memory(self) -> Memory:
        """A copy of the memory as it stands."""
        lessons = jax.tree.map(jnp.array, self.lessons)
        scalars = np.array(self._learnt, np.int64), np.array(self.silence)
        return Memory(lessons, self._end, self._latest, *scalars)

    def restarted(self, cursor: Cursor) -> Cursor:
        """The start of the message after the one that `cursor` is in."""
        return self._restart(self.lessons, cursor)

    def peek(self, cursor: Cursor, data: Int[np.ndarray, " bytes"]) -> tuple[Cursor, jax.Array]:
        """The cursor after `data`, and its log probability. Nothing is learnt."""
        return self._step(cursor, data, False)

    def _step(self, cursor: Cursor, data: np.ndarray, learn: bool) -> tuple[Cursor, jax.Array]:
        arguments = self.lessons, self.trigram, cursor, data, np.full(len(data), learn)
        # `extend` keeps the result before Python can raise a Ctrl-C that came during the step,
        # which would otherwise lose the old lessons and the new.
        self._steps.extend(itertools.starmap(self._read, [arguments]))
        return self._steps[0][1:]

    def read(self, data: Int[np.ndarray, " bytes"], learn: bool) -> None:
        """Moves on by one block."""
        self.cursor, _ = self._step(self.cursor, data, learn)
        if learn:
            before = _last_fit(self._learnt)
            self._latest = np.concatenate([self._latest[len(data) :], data.astype(np.uint8)])
            self._learnt += len(data)
            if _last_fit(self._learnt) != before:
                self.trigram = steering_of(self._base, self._latest, self._learnt)

    def read_lines(self, data: Int[np.ndarray, " bytes"], learn: bool) -> None:
        """The same, but a message starts after each line feed."""
        for byte in data[:, None]:
            self.read(byte, learn)
            if byte[0] == ord("\n"):
                self.end_message()

    def end_message(self) -> None:
        """Moves to the start of the next message."""
        self._end = self.cursor.place
        self.cursor = self.restarted(self.cursor)

    def study(self, messages: Iterable[bytes], block_bytes: int) -> None:
        """Learns whole messages that are known to be right, each filled to whole blocks."""
        for message in messages:
            for block in np.frombuffer(message, np.uint8).reshape(-1, block_bytes):
                self.read(block.astype(np.int32), True)
            self.end_message()
