"""The whole sentences of decoded batches, which a sweep scores and keeps as text."""

import re
from pathlib import Path

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.montecarlo.metrics.sentences import Metrics
from semosd_jax.montecarlo.results.collection import Point, Results
from semosd_jax.montecarlo.results.sentence_file import KEPT_SENTENCES, SentenceFile
from semosd_jax.montecarlo.results.tally import Tally
from semosd_jax.montecarlo.runners.outcomes import Outcomes
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.runtime import devices

_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029]")


class SentenceReader:
    """Scores sentences by any `metrics`, and keeps them in any `folder`, if whole ones are sent."""

    def __init__(self, trials: Trials, metrics: Metrics | None, folder: Path | None) -> None:
        if metrics is not None and trials.corpus is None:
            raise InputError("metrics compare text, and this run sends random bits")
        self._trials, self._metrics = trials, metrics
        self._folder = folder if trials.corpus and trials.context != "clean" else None
        self._file: SentenceFile | None = None  # Only the leader has it.

    def open(self, results: Results) -> None:
        """Goes on with the folder's file, from where `results` left it."""

        def on_leader(folder: Path) -> None:
            self._file = SentenceFile(folder, results.sentences_csv)

        if folder := self._folder:
            devices.from_leader(lambda: on_leader(folder))

    def read(self, results: Results, point: Point, tally: Tally, batch: Outcomes) -> None:
        """Takes the sentences that `tally` has counted and `results` has not, and scores it."""
        numbers = range(results.get(point, Tally()).trials, tally.trials)
        if not numbers or not (self._metrics or (self._folder and numbers[0] < KEPT_SENTENCES)):
            return
        pairs = _sent_and_decoded(self._trials, batch, numbers)
        if self._metrics is not None:
            tally.metric_sums = self._metrics.added(tally.metric_sums, pairs)
            tally.metrics = self._metrics.scores(tally.metric_sums)
        if self._file is not None:
            own = point[0], results.decoders[point[0]]["revision"], point[1]
            kept = zip(range(numbers[0] + 1, KEPT_SENTENCES + 1), pairs, strict=False)
            self._file.add([(*own, number, *pair) for number, pair in kept])

    def write(self, results: Results) -> None:
        """Saves the sentences that `results` has counted."""
        if self._file is not None:
            self._file.write(results)


def _sent_and_decoded(trials: Trials, batch: Outcomes, numbers: range) -> list[tuple[str, str]]:
    """The two texts of each trial with one of these numbers, all of which the batch holds."""
    assert trials.corpus is not None
    size, pairs = trials.block_bytes, []
    wrong: dict[int, np.ndarray] = {}
    if batch.verdict.wrong.any():
        failures = batch.failures()
        wrong = dict(zip(failures.block.tolist(), failures.decoded, strict=True))
    for first in np.searchsorted(batch.trial, numbers).tolist():
        sent = trials.corpus.sentences[batch.sentence[first]]
        blocks = (sent[at : at + size].ljust(size) for at in range(0, len(sent), size))
        decoded = b"".join(bytes(wrong.get(at, own)) for at, own in enumerate(blocks, first))
        pairs.append((_as_text(sent), _as_text(decoded)))
    return pairs


def _as_text(data: bytes) -> str:
    """Without its padding, and with U+FFFD for a control character or what is not UTF-8."""
    return _CONTROL.sub("\ufffd", data.rstrip(b" ").decode(errors="replace"))
