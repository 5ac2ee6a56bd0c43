"""Counts the errors of a `Learning` decoder on whole messages, one after another."""

import contextlib
import time
from collections.abc import Generator
from typing import Any

import jax
import numpy as np

from semosd_jax.decoders.base import Decoded
from semosd_jax.errors import InputError
from semosd_jax.link.learning import Learning
from semosd_jax.montecarlo.results.point_files import Failures, PointFiles
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners import outcomes
from semosd_jax.montecarlo.runners.outcomes import Batch, Outcomes, Verdict
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import make_context

_MESSAGES = 16  # In a batch.
_STATE_SECONDS = 30.0  # Between saves. `Adaptive`'s memory takes half a second.


class StreamRunner:
    """A `Runner` that passes the state from each message of a stream to the next.

    With a `decoded` context it does not: the same sentences are drawn again and again, and the
    decoder would learn them by heart.
    """

    def __init__(
        self, decoder: Learning, trials: Trials, ebn0_db: float, files: PointFiles | None
    ) -> None:
        self._decoder, self._trials, self._ebn0_db, self._files = decoder, trials, ebn0_db, files
        self._is_stream, self._saved = trials.context == "stream", time.monotonic()
        self._state: Any = None
        self._heard: int | None = None  # The messages that the state has been through.
        decoder.warm_up()

    def batches(self, tally: Tally, limits: Limits) -> Generator[Batch, None, None]:
        """See `Runner`. Messages between a saved state and `tally` are decoded, and not counted."""
        start = tally.trials
        if self._is_stream:
            start, self._state = self._resumed(tally.trials)
        while True:
            batch, start = self._batch(start), start + _MESSAGES
            self._heard = start
            if start > tally.trials:
                yield batch

    def count(self, tally: Tally, batch: Batch, limits: Limits) -> Tally:
        """See `Runner`."""
        return outcomes.add_to_limit(tally, batch, limits, self._trials)

    def checkpoint(self, tally: Tally) -> None:
        """Saves the state, if it has been through just the messages that are counted."""
        is_soon = time.monotonic() - self._saved < _STATE_SECONDS
        if not (self._files and self._is_stream) or (is_soon and tally.stop_reason == "unfinished"):
            return
        if tally.stop_reason == "end_of_stream":
            self._files.forget_states()
        elif self._heard == tally.trials:
            self._decoder.save_state(self._state, self._files.state(tally.trials))
            self._files.forget_states(but=tally.trials)
            self._saved = time.monotonic()

    def _resumed(self, counted: int) -> tuple[int, Any]:
        """The latest state that is not past `counted` messages. A damaged one only costs time."""
        if self._heard == counted:
            return counted, self._state
        for messages in reversed(self._files.states() if self._files else []):
            if self._files and messages <= counted:
                with contextlib.suppress(InputError):
                    return messages, self._decoder.load_state(self._files.state(messages))
        return 0, self._decoder.init()

    def _batch(self, start: int) -> Batch:
        trials, db, size = self._trials, self._ebn0_db, _MESSAGES + -_MESSAGES % jax.device_count()
        texts = trials.texts(db, start, size)
        blocks, steps = np.where(np.arange(size) < _MESSAGES, texts.blocks, 0), []
        for number in range(blocks.max()):
            message = trials.message(texts, number)
            steps.append((message, *devices.to_host(trials.send(db, start, number, message))))
        index, step = np.nonzero(np.arange(blocks.max()) < blocks[:, None])
        message, word, llr = (np.array(x)[step, index] for x in zip(*steps, strict=True))
        if np.isnan(llr).any():
            raise InputError(outcomes.FAULTS[1])
        updates = [self._update(llr[index == own]) for own in np.unique(index)]
        parts, seconds = zip(*updates, strict=True)
        result = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        wrong, block = (result.codeword != word).any(1), np.arange(len(index))
        fault = 2 * ~np.isin(result.codeword, (0, 1)).all(1)
        counts = (result.message != message).sum(1), np.zeros_like(wrong), fault
        outcomes.check(verdict := Verdict(wrong, *counts, *result.diagnostics[1:]))
        sent, decoded = (np.packbits(bits, axis=1) for bits in (message, result.message))
        context = [make_context(decoded[at - step[at] : at].tobytes()) for at in block]
        failures = Failures(block, llr, np.array(context), sent, decoded).rows(wrong)
        heard = Outcomes(start + index, block, texts.sentence[index], verdict)
        return Batch(heard, lambda: failures, sum(seconds))

    def _update(self, llr: np.ndarray) -> tuple[Decoded, float]:
        """One message's blocks, and the time that they took."""
        state = self._state if self._is_stream else self._decoder.init()
        began = time.perf_counter()
        self._state, decoded = self._decoder.checked_update(state, llr)
        return decoded, time.perf_counter() - began
