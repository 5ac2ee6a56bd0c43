"""The one loop that counts a point, whichever runner decodes its batches.

Counting stops at the very block that meets a limit. So counts depend on neither the hardware nor
where a run resumed.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import jax
import numpy as np

from semosd_jax.montecarlo.results.point_files import Failures
from semosd_jax.montecarlo.results.tally import RISK_EDGES, SENTENCE_GROUPS, Limits, Tally
from semosd_jax.montecarlo.runners.outcomes import Outcomes
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.runtime import devices

_KEPT_FAILURES = 100

Batches = Generator[Outcomes, None, None]
# From the bytes of sent and decoded blocks, one in each row, to a similarity of at most 1 for each.
Similarity = Callable[[np.ndarray, np.ndarray], np.ndarray]


def add(
    tally: Tally, batch: Outcomes, counted: slice, trials: Trials, weight: np.ndarray | None = None
) -> Tally:
    """`tally` with a slice of a batch added. Under importance sampling blocks have a `weight`."""
    trial, verdict = batch.trial, jax.tree.map(lambda x: x[counted], batch.verdict)
    wrong, diagnostics = verdict.wrong, verdict.diagnostics
    done = int(trial[counted.stop] if counted.stop < len(trial) else trial[-1] + 1)
    ended = (tally.trials <= trial) & (trial < done)
    sizes = np.bincount(trial[ended] - tally.trials)
    errors = np.bincount(trial[ended] - tally.trials, batch.verdict.wrong[ended]).astype(int)
    new = dataclasses.replace(
        tally,
        blocks=tally.blocks + len(wrong),
        block_errors=tally.block_errors + int(wrong.sum()),
        bit_errors=tally.bit_errors + int(verdict.bit_errors.sum()),
        seconds=tally.seconds + batch.seconds * len(wrong) / len(trial),
        patterns=tally.patterns + int(diagnostics.patterns.sum(dtype=np.int64)),
        model_blocks=tally.model_blocks + int(diagnostics.used_model.sum()),
        trials=done,
        trial_errors=tally.trial_errors + int(np.count_nonzero(errors)),
        part_trial=int((trial[: counted.stop] == done).sum()),
    )
    if trials.context != "clean" and (tally.trial_products or not tally.blocks):
        products = errors @ errors, errors @ sizes, sizes @ sizes
        new.trial_products = np.add(products, tally.trial_products or 0).tolist()
    scored = diagnostics.patterns if diagnostics.scored is None else diagnostics.scored
    if weight is None and sum(tally.by_scored.values()) == tally.blocks:
        new.scored += int(scored.sum(dtype=np.int64))
        new.by_scored = _with_counts(tally.by_scored, scored)
    if trials.harq is not None:
        new.transmissions += int(verdict.transmissions.sum())
        new.undetected += int(verdict.undetected.sum())
    failed = counted.start + np.flatnonzero(wrong)
    worth = np.ones(len(failed)) if weight is None else weight[failed]
    if batch.unavoidable is not None:
        new.judged_errors += len(failed)
        new.unavoidable += float(worth @ batch.unavoidable[failed])
    if trials.context == "stream":
        for name, weights in (("message_blocks", None), ("message_errors", wrong)):
            old, more = getattr(tally, name), np.bincount(trial[counted] - tally.trials, weights)
            more[0] += sum(old[tally.trials :])  # The part of a message that was counted before.
            setattr(new, name, old[: tally.trials] + more.astype(int).tolist())
    # Counts by sentence must start with the tally, which an earlier release may have begun.
    elif trials.corpus is not None and (tally.corpus_size or not tally.block_errors):
        new.corpus_size, new.by_sentence = len(trials.corpus.sentences), dict(tally.by_sentence)
        sentences, index = np.unique(batch.sentence[failed], return_inverse=True)
        for sentence, more in zip(sentences.tolist(), np.bincount(index, worth), strict=True):
            new.by_sentence[sentence] = new.by_sentence.get(sentence, 0.0) + float(more)
        if weight is None and (tally.group_blocks or not tally.blocks):
            count = min(new.corpus_size, SENTENCE_GROUPS)
            sent = np.bincount(batch.sentence[counted] % count, minlength=count)
            new.group_blocks = (sent + np.array(tally.group_blocks or 0)).tolist()
    if diagnostics.confidence is not None and weight is None and trials.harq is None:
        risk = 1 - diagnostics.confidence.astype(float)
        bins, size = np.searchsorted(RISK_EDGES, risk), len(tally.doubt_blocks)
        new.expected_errors += float(risk.sum())
        new.doubt_blocks = (np.bincount(bins, minlength=size) + tally.doubt_blocks).tolist()
        new.doubt_errors = (np.bincount(bins[wrong], minlength=size) + tally.doubt_errors).tolist()
    return new


def _with_counts(histogram: dict[int, int], values: np.ndarray) -> dict[int, int]:
    """The histogram with more values. Those with the same three first digits count as one."""
    new = zip(*(x.tolist() for x in np.unique_counts(values)), strict=True)
    groups: dict[tuple[int, str], tuple[int, int]] = {}
    for value, count in sorted([*histogram.items(), *new]):
        group = len(str(value)), str(value)[:3]
        groups[group] = value, groups.get(group, (0, 0))[1] + count
    return dict(groups.values())


def _add_to_limit(tally: Tally, batch: Outcomes, limits: Limits, trials: Trials) -> Tally:
    """`tally` with the batch's uncounted blocks, up to one that meets a limit."""
    first = batch.first_uncounted(tally)
    errors = np.cumsum(batch.verdict.wrong[first:])
    enough = int(np.searchsorted(errors, limits.min_errors - tally.block_errors)) + 1
    count = min(len(errors), enough, limits.max_blocks - tally.blocks)
    return add(tally, batch, slice(first, first + count), trials)


class Runner(NamedTuple):
    """How one decoder is run at one Eb/N0.

    Attributes:
      batches: Yields some decoded batches in order, from the one in which a tally stopped.
      add: Gives a new tally with a batch's uncounted blocks, up to one that meets a limit.
      checkpoint: Is called once a tally is on disk, and may save what spares work on resuming.
    """

    batches: Callable[[Tally, Limits], Batches]
    add: Callable[[Tally, Outcomes, Limits, Trials], Tally] = _add_to_limit
    checkpoint: Callable[[Tally], None] = lambda tally: None


def stop_reason(trials: Trials, tally: Tally, limits: Limits) -> str | None:
    """Why `tally` is finished, or None if it is not."""
    return "end_of_stream" if tally.trials == trials.count else limits.reached(tally)


def run(
    runner: Runner,
    trials: Trials,
    tally: Tally,
    limits: Limits,
    similarity: Similarity | None = None,
) -> Iterator[tuple[Tally, Failures | None, Outcomes]]:
    """Continues `tally` to a limit. Yields it with any failures to keep, and each new batch."""
    while not stop_reason(trials, tally, limits):
        with contextlib.closing(runner.batches(tally, limits)) as batches:
            for batch in batches:
                # Every process must reach a time limit at the same batch.
                seconds = devices.from_leader(functools.partial(float, batch.seconds))
                old, tally = (
                    tally,
                    runner.add(tally, batch._replace(seconds=seconds), limits, trials),
                )
                tally.stop_reason = stop_reason(trials, tally, limits) or "unfinished"
                room, kept = _KEPT_FAILURES - old.block_errors, None
                if tally.block_errors > old.block_errors and (room > 0 or similarity):
                    new = batch.failures()
                    new = new._replace(block=new.block - batch.first_uncounted(old) + old.blocks)
                    new = new.between(old.blocks, tally.blocks)
                    kept = new.rows(slice(room)) if room > 0 else None
                    if similarity is not None:
                        lost = np.maximum(1 - similarity(new.sent, new.decoded), 0)
                        tally.dissimilarity += float(lost.sum())
                yield tally, kept, batch
                if tally.stop_reason != "unfinished":
                    return
