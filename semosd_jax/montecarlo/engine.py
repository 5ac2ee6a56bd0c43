"""Counts block errors on all devices.

Every device decodes a batch of the same shape whatever their number, and counting stops at the
very block that meets a limit. So counts depend on neither the devices nor where a run resumed.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax import devices, files
from semosd_jax.channels.bpsk import AWGN, EBN0_RANGE_DB, Channel
from semosd_jax.decoders.base import Decoder, check_model_output, decode_flat
from semosd_jax.errors import InputError, check_range
from semosd_jax.montecarlo.tally import DOUBT_EDGES, MAX_BLOCKS, Limits, Tally
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.text.blocks import CONTEXT_BYTES
from semosd_jax.text.corpus import load_corpus

KEPT_FAILURES = 100

Similarity = Callable[
    [UInt8[np.ndarray, "count bytes"], UInt8[np.ndarray, "count bytes"]],
    Float[np.ndarray, " count"],
]


class Failures(NamedTuple):
    """Wrongly decoded blocks: their numbers, the decoder's inputs, and both messages as bytes."""

    block: np.ndarray
    llr: np.ndarray
    context: np.ndarray
    sent: np.ndarray
    decoded: np.ndarray

    def rows(self, index: Any) -> "Failures":
        """Some of them."""
        return Failures(*(column[index] for column in self))


class _Outcomes(NamedTuple):
    """One entry for each block of a batch."""

    trial: np.ndarray
    wrong: np.ndarray
    bit_errors: np.ndarray
    patterns: np.ndarray
    used_model: np.ndarray
    doubt: np.ndarray | None


@functools.cache
def _sharded_decode() -> Any:
    layout = (devices.EVERYWHERE, devices.BATCH, devices.BATCH)
    # Each device loops over its own unsettled blocks, so nothing passes between them.
    return jax.jit(
        jax.shard_map(
            decode_flat, mesh=devices.mesh(), in_specs=layout, out_specs=layout[1], check_vma=False
        )
    )


class Runner:
    """One decoder on one source and channel, compiled once for every point."""

    def __init__(
        self,
        decoder: Decoder,
        trials: Trials,
        max_blocks: int,
        similarity: Similarity | None = None,
    ) -> None:
        self._decoder, self._trials, self._similarity = decoder, trials, similarity
        self._per_device = min(decoder.batch_size, 4 ** math.ceil(math.log2(max_blocks) / 2))
        self._size = self._per_device * jax.device_count()

    @functools.cached_property
    def _decode(self) -> Callable[..., Any]:
        decoder = devices.place(self._decoder, devices.EVERYWHERE)
        llr = np.zeros((self._size, decoder.code.n), np.float32)
        like = devices.place((llr, np.zeros((self._size, CONTEXT_BYTES), np.int32)), devices.BATCH)
        return functools.partial(_sharded_decode().lower(decoder, *like).compile(), decoder)

    def run(self, ebn0_db: float, tally: Tally, limits: Limits) -> Iterator[tuple[Tally, Failures]]:
        """Continues `tally` to a limit. Yields it after each batch, with the new failures."""
        while not limits.reached(tally):
            start = tally.trials - tally.trials % self._per_device
            outcomes, failures, seconds = self._batch(ebn0_db, start)
            first = int(np.searchsorted(outcomes.trial, tally.trials)) + tally.part_trial
            errors = np.cumsum(outcomes.wrong[first:])
            enough = int(np.searchsorted(errors, limits.min_errors - tally.block_errors)) + 1
            count = min(len(errors), enough, limits.max_blocks - tally.blocks)
            counted = slice(first, first + count)
            failures = failures.rows((first <= failures.block) & (failures.block < counted.stop))
            failures = failures._replace(block=failures.block - first + tally.blocks)
            room = max(KEPT_FAILURES - tally.block_errors, 0)
            tally = _add(tally, outcomes, counted, seconds * count / len(outcomes.trial))
            if self._similarity is not None and len(failures.block):
                similarity = self._similarity(failures.sent, failures.decoded)
                tally.dissimilarity += float(np.maximum(1 - similarity, 0).sum())
            tally.stop_reason = limits.reached(tally) or "unfinished"
            yield tally, failures.rows(slice(room))

    def _batch(self, ebn0_db: float, start: int) -> tuple[_Outcomes, Failures, float]:
        """Decodes a batch of trials. Blocks come back in order of trial, then of place in it."""
        trials, decode = self._trials, self._decode
        texts = trials.texts(ebn0_db, start, self._size)
        context, trial = trials.prefix(texts), start + np.arange(self._size)
        offset = np.cumsum(texts.blocks) - texts.blocks
        outcomes, failures, seconds = [], [], 0.0
        for step in range(texts.blocks.max()):
            message = trials.message(texts, step)
            sent = trials.send(ebn0_db, start, step, message)
            inputs = jax.block_until_ready((sent[1], devices.place(context, devices.BATCH)))
            began = time.perf_counter()
            result = jax.block_until_ready(decode(*inputs))
            seconds += time.perf_counter() - began
            word, llr = map(np.asarray, devices.to_host(sent))
            result = devices.to_host(result)
            if np.isnan(llr).any():
                raise InputError("the channel returned NaN")
            found = result.diagnostics
            check_model_output(found.patterns)
            real, wrong = step < texts.blocks, (result.codeword != word).any(1)
            doubt = None if found.confidence is None else 1 - found.confidence.astype(float)
            bit_errors = (result.message != message).sum(1)
            outcome = _Outcomes(trial, wrong, bit_errors, found.patterns, found.used_model, doubt)
            outcomes.append(jax.tree.map(lambda x, real=real: x[real], outcome))
            both = [np.packbits(bits, axis=1) for bits in (message, result.message)]
            failures.append(Failures(offset + step, llr, context, *both).rows(real & wrong))
            context = np.hstack([context, both[1]])[:, -CONTEXT_BYTES:]
        joined, failed = (
            jax.tree.map(lambda *x: np.concatenate(x), *p) for p in (outcomes, failures)
        )
        order = np.argsort(joined.trial, kind="stable")
        # Every process must reach a time limit at the same batch.
        seconds = devices.from_leader(lambda: seconds)
        return (
            jax.tree.map(lambda x: x[order], joined),
            failed.rows(failed.block.argsort()),
            seconds,
        )


def _add(tally: Tally, outcomes: _Outcomes, counted: slice, seconds: float) -> Tally:
    own = jax.tree.map(lambda x: x[counted], outcomes)
    following = outcomes.trial[counted.stop :]
    trials = int(following[0] if len(following) else outcomes.trial[-1] + 1)
    ended = (tally.trials <= outcomes.trial) & (outcomes.trial < trials)
    new = dataclasses.replace(
        tally,
        blocks=tally.blocks + len(own.trial),
        block_errors=tally.block_errors + int(own.wrong.sum()),
        bit_errors=tally.bit_errors + int(own.bit_errors.sum()),
        seconds=tally.seconds + seconds,
        patterns=tally.patterns + int(own.patterns.sum(dtype=np.int64)),
        model_blocks=tally.model_blocks + int(own.used_model.sum()),
        trials=trials,
        trial_errors=tally.trial_errors + len(np.unique(outcomes.trial[ended & outcomes.wrong])),
        part_trial=int((outcomes.trial[: counted.stop] == trials).sum()),
    )
    if own.doubt is not None:
        bins, size = np.searchsorted(DOUBT_EDGES, own.doubt), len(tally.doubt_blocks)
        new.expected_errors += float(own.doubt.sum())
        new.doubt_blocks = (np.bincount(bins, minlength=size) + tally.doubt_blocks).tolist()
        wrong = np.bincount(bins[own.wrong], minlength=size)
        new.doubt_errors = (wrong + tally.doubt_errors).tolist()
    return new


def simulate(
    decoder: Decoder,
    ebn0_db: float,
    *,
    channel: Channel = AWGN(),
    corpus: files.PathLike = "demo",
    sentence_bytes: tuple[int, int] | None = (60, 64),
    context: str = "clean",
    min_errors: int = 100,
    max_blocks: int = MAX_BLOCKS,
    max_seconds: float = 60,
    seed: int = 0,
) -> Tally:
    """One point of `python -m sims.bler`, on the same blocks, for any decoder and channel.

    The arguments are that command's flags. The result has `blocks`, `block_errors`, `bit_errors`,
    `bler`, `interval`, `seconds` and `stop_reason`.
    """
    check_range("ebn0_db", ebn0_db, *EBN0_RANGE_DB)
    limits = Limits(min_errors, max_blocks, max_seconds)
    text = None if corpus == "random" else load_corpus(corpus, sentence_bytes=sentence_bytes)
    runner = Runner(decoder, Trials(decoder.code, channel, text, context, seed), max_blocks)
    tally = Tally()
    for tally, _ in runner.run(ebn0_db, tally, limits):  # noqa: B007, B020
        pass
    return tally
