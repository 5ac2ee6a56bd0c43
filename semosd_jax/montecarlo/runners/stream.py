"""Counts the errors of a `Learning` decoder on whole messages, one after another."""

import contextlib
import time
from typing import Any

import jax
import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.link.learning import Learning
from semosd_jax.montecarlo.results.point_files import Failures, PointFiles
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners import outcomes
from semosd_jax.montecarlo.runners.counting import Batches
from semosd_jax.montecarlo.runners.outcomes import Outcomes, Verdict
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import make_context

_MESSAGES = 16  # In a batch.
_STATE_SECONDS = 30.0  # Between saves. `Adaptive`'s memory takes half a second.


class Stream:
    """Decodes whole messages at one Eb/N0, and passes the state from each to the next.

    With a `decoded` context it does not: the same sentences are drawn again and again, and the
    decoder would learn them by heart.
    """

    def __init__(
        self, decoder: Learning, trials: Trials, ebn0_db: float, files: PointFiles | None
    ) -> None:
        self._decoder, self._trials, self._ebn0_db = decoder, trials, ebn0_db
        self._files = files if trials.context == "stream" else None
        self._saved_at = time.monotonic()
        self._state: Any = None
        self._heard: int | None = None  # How many messages the state has been through.
        decoder.warm_up()

    def batches(self, tally: Tally, limits: Limits) -> Batches:
        """`Runner.batches`. Messages between a saved state and `tally` are decoded, not yielded."""
        start = tally.trials
        if self._trials.context == "stream" and self._heard != start:
            start, self._state = self._latest_state(tally.trials)
        while True:
            batch = self._batch(start)
            self._heard = start = start + _MESSAGES
            if start > tally.trials:
                yield batch

    def checkpoint(self, tally: Tally) -> None:
        """Saves the state, if it has been through just the messages that are counted."""
        is_soon = time.monotonic() - self._saved_at < _STATE_SECONDS
        if not self._files or (is_soon and tally.stop_reason == "unfinished"):
            return
        if tally.stop_reason == "end_of_stream":
            self._files.forget_states()
        elif self._heard == tally.trials:
            self._decoder.save_state(self._state, self._files.state(tally.trials))
            self._files.forget_states(but=tally.trials)
            self._saved_at = time.monotonic()

    def _latest_state(self, counted: int) -> tuple[int, Any]:
        """The last saved state that is not past `counted` messages, and how many it has had."""
        for messages in reversed(self._files.states() if self._files else []):
            if self._files and messages <= counted:
                with contextlib.suppress(InputError):  # A damaged one only costs time.
                    return messages, self._decoder.load_state(self._files.state(messages))
        return 0, self._decoder.init()

    def _batch(self, start: int) -> Outcomes:
        """Sends `_MESSAGES` messages from number `start` on, and decodes them one by one."""
        trials, db, size = self._trials, self._ebn0_db, _MESSAGES + -_MESSAGES % jax.device_count()
        texts = trials.texts(db, start, size)
        blocks = np.where(np.arange(size) < _MESSAGES, texts.blocks, 0)
        real, steps = np.arange(blocks.max()) < blocks[:, None], []
        for number in range(blocks.max()):
            message = trials.message(texts, number)
            steps.append((message, *devices.to_host(trials.send(db, start, number, message))))
        (message, word, llr), (row, step) = outcomes.by_trial(steps, real), real.nonzero()
        if np.isnan(llr).any():
            raise InputError(outcomes.FAULTS[1])
        parts, seconds = [], 0.0
        for number in np.unique(row):
            state = self._state if trials.context == "stream" else self._decoder.init()
            began = time.perf_counter()
            self._state, part = self._decoder.checked_update(state, llr[row == number])
            seconds += time.perf_counter() - began
            parts.append(part)
        result = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        # As `outcomes.judge`, but on the host: it would be compiled for each number of blocks.
        wrong, bit_errors = (result.codeword != word).any(1), (result.message != message).sum(1)
        fault = 2 * ~np.isin(result.codeword, (0, 1)).all(1)
        verdict = Verdict(wrong, bit_errors, np.zeros_like(wrong), fault, result.diagnostics)
        outcomes.check(verdict)
        sent, decoded = (np.packbits(bits, axis=1) for bits in (message, result.message))
        context = [make_context(decoded[at - own : at].tobytes()) for at, own in enumerate(step)]
        failures = Failures(np.arange(len(row)), llr, np.array(context), sent, decoded).rows(wrong)
        return Outcomes(start + row, texts.sentence[row], verdict, lambda: failures, seconds)
