"""A memory in use, which a link or a sample changes in place."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from semosd_jax.decoders import messages
from semosd_jax.decoders.adaptive import search
from semosd_jax.decoders.adaptive.model import Cursor, LearntState, LinkModel
from semosd_jax.link import refit
from semosd_jax.link.memory import Memory, check_memory
from semosd_jax.priors.pretrained.model import small_part

RUN_BLOCKS = 16  # The most blocks that one call to the device takes.


def _copy(state: LearntState) -> LearntState:
    return jax.device_put(jax.tree.map(np.array, state))


class Learner:
    """Reads blocks into its own copy of a memory, with the models of an `Adaptive` decoder.

    Attributes:
      cursor: Where the next block starts.
      silence: The log odds that the link has lately carried noise alone.
    """

    def __init__(self, decoder: Any, memory: Memory) -> None:
        self._base, self._block_bytes = decoder.trigram, decoder.code.message_bytes
        self._bind = functools.cache(functools.partial(search.bind, small_part(decoder.lm)))
        self._result: deque[Any] = deque([(_copy(check_memory(memory).state),)], maxlen=1)
        self._latest, self._learnt = np.asarray(memory.latest), int(memory.learnt)
        self._trigram = refit.of_memory(self._base, self._latest, self._learnt)
        self.silence = np.float32(memory.silence)
        self._end = jax.device_put(memory.place)
        self.cursor: Cursor = self.step(LinkModel.restart)(self._end)

    @property
    def state(self) -> LearntState:
        """The learnt state as it stands. The next `read` or `peek` uses up its buffers."""
        return self._result[0][0]

    @property
    def memory(self) -> Memory:
        """A copy of the memory as it stands."""
        scalars = np.array(self._learnt, np.int64), np.array(self.silence)
        return Memory(_copy(self.state), self._end, self._latest, *scalars)

    def step(self, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        """`function(*static, model, ...)`, compiled, with the link's model as it stands."""
        return functools.partial(self._bind(function, *static), self.state, self._trigram)

    def update(self, step: Callable[..., Any], *arguments: Any) -> Any:
        """Calls a `step` whose first result is the next state, and returns its other results."""
        # `extend` keeps the result before Python can raise a Ctrl-C that came during the step,
        # which would otherwise lose the old state and the new.
        self._result.extend(itertools.starmap(step, [arguments]))
        return self._result[0][1:]

    def peek(self, data: Int[np.ndarray, " bytes"]) -> Cursor:
        """Where the cursor would be after `data`. Nothing changes."""
        step, wanted = self.step(LinkModel.read), np.zeros(len(data), bool)
        return self.update(step, self.cursor, data, wanted)[0]

    def read(self, data: Int[np.ndarray, " bytes"], learn: bool) -> jax.Array:
        """Moves on over `data`, and returns the log probability that it had."""
        step, wanted = self.step(LinkModel.read), np.full(len(data), learn)
        self.cursor, log_prob = self.update(step, self.cursor, data, wanted)
        if learn:
            self.keep(data)
        return log_prob

    def keep(self, data: Int[np.ndarray, " bytes"]) -> None:
        """Adds bytes that were learnt to the latest, and fits the trigram again if that is due."""
        due = refit.next_fit(self._learnt)
        self._latest = np.concatenate([self._latest[len(data) :], data.astype(np.uint8)])
        self._learnt += len(data)
        if self._learnt >= due:
            self._trigram = refit.of_memory(self._base, self._latest, self._learnt)

    def run_blocks(self) -> int:
        """The most blocks for `search.clear_run`, which must end where the trigram is fitted again.

        A young link gets none: its fits come too often, and its first messages wait for no more
        than they must to be compiled.
        """
        left = refit.next_fit(self._learnt) - self._learnt
        return min(-(-left // self._block_bytes), RUN_BLOCKS) * (self._learnt >= refit.YOUNG_BYTES)

    def end_message(self) -> None:
        """Moves to the start of the next message."""
        self._end = self.cursor.place
        self.cursor = self.step(LinkModel.restart)(self._end)

    def learn(self, sample: Iterable[str | bytes]) -> list[jax.Array]:
        """Learns whole messages that are surely right, and returns each block's log probability."""
        log_probs, size = [], self._block_bytes
        for message in sample:
            data = np.frombuffer(messages.pad(message, size), np.uint8).astype(np.int32)
            log_probs += [self.read(block, True) for block in data.reshape(-1, size)]
            self.end_message()
        return log_probs
