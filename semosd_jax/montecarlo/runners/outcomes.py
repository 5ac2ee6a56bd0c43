"""What became of each block of a batch, and how that enters a tally."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import Decoded, check_model_output
from semosd_jax.errors import InputError
from semosd_jax.montecarlo.results.point_files import Failures
from semosd_jax.montecarlo.results.tally import DOUBT_EDGES, SENTENCE_GROUPS, Limits, Tally
from semosd_jax.montecarlo.trials import Trials


class Verdict(NamedTuple):
    """What is fetched of each block.

    Attributes:
      wrong: The output is not the sent codeword.
      bit_errors: In its message.
      likelier: On random bits: it is a codeword that the channel favours over the sent one.
      fault: See `FAULTS`.
      patterns: As in `Diagnostics`.
      used_model: The same.
      confidence: The same.
    """

    wrong: Any
    bit_errors: Any
    likelier: Any
    fault: Any
    patterns: Any
    used_model: Any
    confidence: Any


FAULTS = {1: "the channel returned NaN", 2: "a decoder returned values other than 0 and 1"}


class Outcomes(NamedTuple):
    """One entry for each block of a batch. `block` is its number in the batch."""

    trial: np.ndarray
    block: np.ndarray
    sentence: np.ndarray
    verdict: Verdict


class Batch(NamedTuple):
    """A decoded batch, in order of trial and then of place in it.

    Attributes:
      outcomes: Of every block.
      failures: Fetches the wrong ones.
      seconds: Its share of the decoding time.
      unavoidable: Which errors the best decoder would make too, if that can be told.
      weights: Under importance sampling, the arguments of `Weighted.plus`.
    """

    outcomes: Outcomes
    failures: Callable[[], Failures]
    seconds: float
    unavoidable: np.ndarray | None = None
    weights: tuple[np.ndarray, ...] = ()

    def first_uncounted(self, tally: Tally) -> int:
        """The number of its first block that is not in `tally`."""
        return int(np.searchsorted(self.outcomes.trial, tally.trials)) + tally.part_trial


@functools.partial(jax.jit, static_argnums=(0, 1))
def judge(
    code: Code, is_uniform: bool, message: Array, word: Array, llr: Array, result: Decoded
) -> Verdict:
    """Compares a decoder's output with what was sent, which `is_uniform` if it is random bits."""
    differs, told = result.codeword != word, result.diagnostics
    lead = jnp.where(differs, llr * (1 - 2 * word.astype(jnp.float32)), 0).sum(1)
    is_codeword = (code.encode(result.message) == result.codeword).all(1)
    return Verdict(
        differs.any(1),
        (result.message != message).sum(1, dtype=jnp.int32),
        (lead < 0) & is_codeword if is_uniform else jnp.zeros(len(llr), bool),
        jnp.where(result.codeword.max(1) > 1, 2, jnp.isnan(llr).any(1)).astype(jnp.uint8),
        told.patterns,
        told.used_model,
        told.confidence,
    )


def check(verdict: Verdict) -> None:
    """Refuses what would be counted wrongly. Under `jit` nothing could be raised."""
    if verdict.fault.any():
        raise InputError(FAULTS[verdict.fault.max()])
    check_model_output(verdict.patterns)
    confidence = verdict.confidence
    if confidence is not None and not ((confidence >= 0) & (confidence <= 1)).all():
        raise InputError("a decoder returned a confidence outside 0 to 1")


def in_order(parts: list[Any]) -> Any:
    """Joins `Outcomes` or `Failures`, in order of block."""
    if len(parts) == 1:
        return parts[0]
    joined = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    order = joined.block.argsort()
    return jax.tree.map(lambda x: x[order], joined)


def add_to_limit(tally: Tally, batch: Batch, limits: Limits, trials: Trials) -> Tally:
    """`tally` with the batch's uncounted blocks, up to one that meets a limit."""
    first = batch.first_uncounted(tally)
    errors = np.cumsum(batch.outcomes.verdict.wrong[first:])
    enough = int(np.searchsorted(errors, limits.min_errors - tally.block_errors)) + 1
    count = min(len(errors), enough, limits.max_blocks - tally.blocks)
    return add(tally, batch, slice(first, first + count), trials)


def add(
    tally: Tally, batch: Batch, counted: slice, trials: Trials, weight: np.ndarray | None = None
) -> Tally:
    """`tally` with the counted blocks. `weight` is each block's, under importance sampling."""
    trial, all_wrong = batch.outcomes.trial, batch.outcomes.verdict.wrong
    own = jax.tree.map(lambda x: x[counted], batch.outcomes.verdict)
    done = int(trial[counted.stop] if counted.stop < len(trial) else trial[-1] + 1)
    ended = all_wrong & (tally.trials <= trial) & (trial < done)
    new = dataclasses.replace(
        tally,
        blocks=tally.blocks + len(own.wrong),
        block_errors=tally.block_errors + int(own.wrong.sum()),
        bit_errors=tally.bit_errors + int(own.bit_errors.sum()),
        seconds=tally.seconds + batch.seconds * len(own.wrong) / len(trial),
        patterns=tally.patterns + int(own.patterns.sum(dtype=np.int64)),
        model_blocks=tally.model_blocks + int(own.used_model.sum()),
        trials=done,
        trial_errors=tally.trial_errors + int(np.count_nonzero(np.diff(trial[ended], prepend=-1))),
        part_trial=int((trial[: counted.stop] == done).sum()),
    )
    failed = counted.start + np.flatnonzero(own.wrong)
    worth = np.ones(len(failed)) if weight is None else weight[failed]
    if batch.unavoidable is not None:
        new.judged_errors += len(failed)
        new.unavoidable += float(worth @ batch.unavoidable[failed])
    if trials.context == "stream":
        for name, weights in (("message_blocks", None), ("message_errors", own.wrong)):
            old, more = getattr(tally, name), np.bincount(trial[counted] - tally.trials, weights)
            more[0] += sum(old[tally.trials :])
            setattr(new, name, old[: tally.trials] + more.astype(int).tolist())
    elif trials.corpus is not None and (tally.corpus_size or not tally.block_errors):
        new.corpus_size, new.by_sentence = len(trials.corpus.sentences), dict(tally.by_sentence)
        sentences, index = np.unique(batch.outcomes.sentence[failed], return_inverse=True)
        for sentence, more in zip(sentences.tolist(), np.bincount(index, worth), strict=True):
            new.by_sentence[sentence] = new.by_sentence.get(sentence, 0.0) + float(more)
        if weight is None and (tally.group_blocks or not tally.blocks):
            count = min(new.corpus_size, SENTENCE_GROUPS)
            sent = np.bincount(batch.outcomes.sentence[counted] % count, minlength=count)
            new.group_blocks = (sent + np.array(tally.group_blocks or 0)).tolist()
    if own.confidence is not None and weight is None:
        risk = 1 - own.confidence.astype(float)
        bins, size = np.searchsorted(DOUBT_EDGES, risk), len(tally.doubt_blocks)
        new.expected_errors += float(risk.sum())
        new.doubt_blocks = (np.bincount(bins, minlength=size) + tally.doubt_blocks).tolist()
        wrong = np.bincount(bins[own.wrong], minlength=size)
        new.doubt_errors = (wrong + tally.doubt_errors).tolist()
    return new
