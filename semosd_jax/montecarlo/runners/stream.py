"""Counts the errors of `Adaptive` on whole messages, one after another, on one device."""

from collections.abc import Callable

import jax
import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners import outcomes
from semosd_jax.montecarlo.runners.engine import Runner, Similarity
from semosd_jax.montecarlo.runners.outcomes import Batch, Failures, Outcomes, Verdict
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.receivers.stream.adaptive import Adaptive
from semosd_jax.receivers.stream.memory import Memory
from semosd_jax.receivers.stream.receiver import Link
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import make_context

_MESSAGES = 16  # In a batch.


class LinkRunner(Runner):
    """In a stream the memory passes from each message to the next.

    With a `decoded` context it does not: the same sentences are drawn again and again, and it
    would learn them by heart.

    Attributes:
      recall: Gives a stream's memory from no later than a message, and that message's index.
        The messages between are decoded again, and not counted.
    """

    recall: Callable[[float, int], tuple[int, Memory] | None]

    def __init__(self, decoder: Adaptive, trials: Trials, similarity: Similarity | None) -> None:
        super().__init__(decoder, trials, 1, similarity)
        self._adaptive = decoder
        self._size = _MESSAGES + -_MESSAGES % jax.device_count()
        self._link: Link | None = None
        self._at = (np.nan, 0)  # The link's point and its next message.
        self.recall = lambda ebn0_db, message: None

    def checkpoint(self, ebn0_db: float, counted: int) -> tuple[int, Memory] | None:
        """The stream's memory, if it has heard just the `counted` messages."""
        at_hand = self._link is not None and self._at == (ebn0_db, counted)
        return (counted, self._link.memory) if self._link and at_hand else None

    def _workers(self) -> int:
        return 1

    def _starts(self, tally: Tally, limits: Limits, workers: int) -> range:
        return range(tally.trials, tally.trials + 1)

    def _batch(self, ebn0_db: float, start: int) -> Batch:
        if self._link is None:
            Link(self._adaptive).compile()
        if self._trials.context == "decoded":
            self._link = Link(self._adaptive)
            return self._messages(ebn0_db, start)
        if self._at[0] != ebn0_db or self._at[1] > start:
            message, memory = self.recall(ebn0_db, start) or (0, None)
            self._link, self._at = Link(self._adaptive, memory), (ebn0_db, message)
        while self._at[1] + _MESSAGES <= start:
            self._messages(ebn0_db, self._at[1])
        return self._messages(ebn0_db, self._at[1])

    def _messages(self, ebn0_db: float, start: int) -> Batch:
        trials, texts = self._trials, self._trials.texts(ebn0_db, start, self._size)
        blocks = np.where(np.arange(self._size) < _MESSAGES, texts.blocks, 0)
        steps = []
        for number in range(blocks.max()):
            message = trials.message(texts, number)
            steps.append((message, *devices.to_host(trials.send(ebn0_db, start, number, message))))
        index, step = np.nonzero(np.arange(blocks.max()) < blocks[:, None])
        message, word, llr = (np.array(x)[step, index] for x in zip(*steps, strict=True))
        if np.isnan(llr).any():
            raise InputError(outcomes.FAULTS[1])
        self._at = (np.nan, 0)  # If this is interrupted, the link is between two known places.
        parts, seconds = [], list[float]()
        for own in np.unique(index):
            link = self._link if trials.context == "stream" else Link(self._adaptive)
            assert link is not None
            with self._clock.timing(seconds):
                parts.append(link.decode(llr[index == own]).blocks)
        if trials.context == "stream":
            self._at = (ebn0_db, start + _MESSAGES)
        result = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        wrong, block = (result.codeword != word).any(1), np.arange(len(index))
        counts = (result.message != message).sum(1), wrong & False, np.zeros(len(block), np.uint8)
        verdict = Verdict(wrong, *counts, *result.diagnostics[1:])
        sent, decoded = (np.packbits(bits, axis=1) for bits in (message, result.message))
        context = [make_context(decoded[at - step[at] : at].tobytes()) for at in block]
        failures = Failures(block, llr, np.array(context), sent, decoded).rows(wrong)
        heard = Outcomes(start + index, block, texts.sentence[index], verdict)
        return Batch(heard, lambda: failures, sum(seconds))
