"""A memory in use, which a receiver or a sample changes in place."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from semosd_jax.decoders.adaptive import search
from semosd_jax.decoders.adaptive.model import Cursor, LearntState, LinkModel
from semosd_jax.link import refit
from semosd_jax.link.memory import Memory
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram

RUN_BLOCKS = 16


def _copy(state: LearntState) -> LearntState:
    return jax.device_put(jax.tree.map(np.array, state))


class Learner:
    """Works on its own copy of a memory.

    Attributes:
      trigram: Gives the search its a-priori LLRs.
      cursor: Where the next block starts.
      silence: See `Memory`.
    """

    def __init__(self, lm: LanguageModel, base: Trigram, memory: Memory) -> None:
        self._base = base
        self._read = search.bind(lm, LinkModel.read)
        self._restart = search.bind(lm, LinkModel.restart)
        self._steps: deque[Any] = deque([(_copy(memory.lessons),)], maxlen=1)
        self._latest, self._learnt = np.asarray(memory.latest), int(memory.learnt)
        self.trigram = refit.of_memory(base, self._latest, self._learnt)
        self.silence = np.float32(memory.silence)
        self._end = jax.device_put(memory.place)
        self.cursor: Cursor = self._restart(self.state, self._end)

    @property
    def state(self) -> LearntState:
        """As it stands. The next `read` or `peek` uses it up."""
        return self._steps[0][0]

    @property
    def memory(self) -> Memory:
        """A copy of the memory as it stands."""
        state = _copy(self.state)
        scalars = np.array(self._learnt, np.int64), np.array(self.silence)
        return Memory(state, self._end, self._latest, *scalars)

    def peek(self, cursor: Cursor, data: Int[np.ndarray, " bytes"]) -> tuple[Cursor, jax.Array]:
        """The cursor after `data`, and its log probability. Nothing is learnt."""
        return self._step(cursor, data, False)

    def _step(self, cursor: Cursor, data: np.ndarray, learn: bool) -> tuple[Cursor, jax.Array]:
        return self._apply(self._read, cursor, data, np.full(len(data), learn))

    def _apply(self, step: Callable[..., Any], *arguments: Any) -> Any:
        # `extend` keeps the result before Python can raise a Ctrl-C that came during the step,
        # which would otherwise lose the old state and the new.
        self._steps.extend(itertools.starmap(step, [(self.state, self.trigram, *arguments)]))
        return self._steps[0][1:]

    def read(self, data: Int[np.ndarray, " bytes"], learn: bool) -> jax.Array:
        """Moves on by one block, and returns the log probability that it had."""
        self.cursor, log_prob = self._step(self.cursor, data, learn)
        if learn:
            self._keep(data)
        return log_prob

    def read_clear(
        self, run: Callable[..., Any], llr: Float[np.ndarray, "blocks n"], leads: np.ndarray
    ) -> tuple[list[search.Found], search.Searched | None]:
        """Learns the blocks that `run`, a bound `search.clear_run`, takes.

        Returns their searches, and the first stage of the block at which it stopped, if any.
        """
        rows = np.zeros((RUN_BLOCKS, llr.shape[1]), np.float32)
        rows[: len(llr)] = llr
        self.cursor, table, last, count = self._apply(
            run, self.cursor, rows, np.int32(len(llr)), leads
        )
        table, taken = [np.asarray(x) for x in table], int(np.asarray(count))
        self._keep(table[0][:taken, 0].ravel())
        found = [
            search.Found._make(row) for row in zip(*(x[: taken + 1] for x in table), strict=True)
        ]
        return found[:taken], (found[taken], last) if taken < len(llr) else None

    def run_blocks(self, block_bytes: int) -> int:
        """The most blocks for `read_clear`, which must end where the trigram is fitted again.

        A young link gets none: its fits come too often, and its first messages wait for no more
        than they must to be compiled.
        """
        left = refit.next_fit(self._learnt) - self._learnt
        return min(-(-left // block_bytes), RUN_BLOCKS) * (self._learnt >= refit.YOUNG_BYTES)

    def _keep(self, data: Int[np.ndarray, " bytes"]) -> None:
        due = refit.next_fit(self._learnt)
        self._latest = np.concatenate([self._latest[len(data) :], data.astype(np.uint8)])
        self._learnt += len(data)
        if self._learnt >= due:
            self.trigram = refit.of_memory(self._base, self._latest, self._learnt)

    def read_lines(self, data: Int[np.ndarray, " bytes"], learn: bool) -> None:
        """The same, but a message starts after each line feed."""
        for byte in data[:, None]:
            self.read(byte, learn)
            if byte[0] == ord("\n"):
                self.end_message()

    def end_message(self) -> None:
        """Moves to the start of the next message."""
        self._end = self.cursor.place
        self.cursor = self._restart(self.state, self._end)

    def read_messages(self, messages: Iterable[bytes], block_bytes: int) -> list[jax.Array]:
        """Learns whole padded messages that are known to be right. Returns what `read` does."""
        log_probs = []
        for message in messages:
            blocks = np.frombuffer(message, np.uint8).reshape(-1, block_bytes)
            log_probs += [self.read(block.astype(np.int32), True) for block in blocks]
            self.end_message()
        return log_probs
