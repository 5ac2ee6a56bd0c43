"""Counts block errors on all cores and devices, with several batches under way.

Each decodes a batch of the same shape whatever their number, and counting stops at the
very block that meets a limit. So counts depend on neither the hardware nor where a run resumed.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from semosd_jax.channels.names import MEMORYLESS
from semosd_jax.decoders.base import Decoded, Decoder, decode_flat
from semosd_jax.decoders.bm import unwrapped
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.decoders.search.batching import update_where
from semosd_jax.montecarlo.misses import outscores_sent
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners import outcomes
from semosd_jax.montecarlo.runners import surprisal as surprise
from semosd_jax.montecarlo.runners.outcomes import Batch, Failures, Outcomes
from semosd_jax.montecarlo.trials import Texts, Trials
from semosd_jax.runtime import compiler, cores, devices
from semosd_jax.text.blocks import CONTEXT_BYTES

KEPT_FAILURES = 100

Similarity = Callable[
    [UInt8[np.ndarray, "count bytes"], UInt8[np.ndarray, "count bytes"]],
    Float[np.ndarray, " count"],
]
Send = Callable[[int, np.ndarray], tuple[Array, Array]]  # A block number's messages, as sent.


def _decode_all(decoder: Decoder, llr: Array, context: Array, real: Array) -> Decoded:
    return decode_flat(decoder, llr, context)


def _decode_real(
    decoder: Decoder, llr: Array, context: Array, real: Bool[Array, " batch"]
) -> Decoded:
    """Skips the rows whose sentence has ended."""

    def decode(_: object, inputs: tuple[Array, Array]) -> Decoded:
        return decode_flat(decoder, *inputs)

    chunk = min(len(llr), 64)
    shapes = jax.eval_shape(decode, None, (llr[:chunk], context[:chunk]))
    empty = jax.tree.map(lambda x: jnp.zeros((len(llr), *x.shape[1:]), x.dtype), shapes)
    return update_where(real, decode, empty, (llr, context), chunk)


@functools.cache
def _sharded(decode: Callable[..., Decoded]) -> Any:
    layout = (devices.EVERYWHERE, *[devices.BATCH] * 3)
    # Each device loops over its own unsettled blocks, so nothing passes between them.
    return jax.jit(
        jax.shard_map(
            decode, mesh=devices.mesh(), in_specs=layout, out_specs=layout[1], check_vma=False
        ),
        compiler_options=compiler.on_one_core(),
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
        most = max(min(max_blocks / trials.mean_blocks, trials.count or math.inf), 1)
        # A batch of whole sentences holds about as many blocks as one of single blocks.
        fitting = max(decoder.batch_size / trials.mean_blocks, min(decoder.batch_size, 64))
        self._per_device = min(
            decoder.batch_size, 4 ** math.ceil(math.log2(min(most, fitting)) / 2)
        )
        self._size = self._per_device * jax.device_count()
        self._clock = cores.SharedClock()

    @functools.cached_property
    def _unread(self) -> tuple[Any, Any]:
        """A context and a mask of real rows, for a decoder that needs neither."""
        context = np.full((self._size, CONTEXT_BYTES), -1, np.int32)
        return devices.place((context, np.ones(self._size, bool)), devices.BATCH)

    @functools.cached_property
    def _decode(self) -> Any:
        decoder = devices.place(self._decoder, devices.EVERYWHERE)
        llr = devices.place(np.zeros((self._size, decoder.code.n), np.float32), devices.BATCH)
        decode = _sharded(_decode_all if self._trials.context == "clean" else _decode_real)
        return functools.partial(decode.lower(decoder, llr, *self._unread).compile(), decoder)

    @functools.cached_property
    def corpus_blocks(self) -> surprise.Blocks:
        """With their surprise."""
        return surprise.of_corpus(self._trials, self._decoder)

    def _workers(self) -> int:
        return cores.workers(self._decode.func)

    def stop_reason(self, tally: Tally, limits: Limits) -> str | None:
        """Why `tally` is finished, if it is."""
        return "end_of_stream" if tally.trials == self._trials.count else limits.reached(tally)

    def run(
        self, ebn0_db: float, tally: Tally, limits: Limits
    ) -> Iterator[tuple[Tally, Failures | None]]:
        """Continues `tally` to a limit. Yields it after each batch, with failures to keep."""
        while not self.stop_reason(tally, limits):
            workers = self._workers()
            decode, starts = (
                functools.partial(self._batch, ebn0_db),
                self._starts(tally, limits, workers),
            )
            with contextlib.closing(cores.in_order(decode, starts, workers)) as batches:
                for batch in batches:
                    # Every process must reach a time limit at the same batch.
                    seconds = devices.from_leader(functools.partial(float, batch.seconds))
                    tally, failures = self._count(tally, batch._replace(seconds=seconds), limits)
                    tally.stop_reason = self.stop_reason(tally, limits) or "unfinished"
                    yield tally, failures
                    if tally.stop_reason != "unfinished":
                        return

    def _starts(self, tally: Tally, limits: Limits, workers: int) -> range:
        """The first trial of each batch that is likely to be needed, and one for every worker."""
        first, blocks = tally.trials - tally.trials % self._per_device, self._trials.mean_blocks
        rounds = limits.blocks_left(tally) / blocks // (workers * self._size) + 1
        last = tally.trials + math.ceil((limits.max_blocks - tally.blocks) / blocks)
        end = min(first + int(rounds) * workers * self._size, last, self._trials.count or last)
        return range(first, end, self._size)

    def _add(self, tally: Tally, batch: Batch, first: int, limits: Limits) -> Tally:
        """`tally` with the blocks from `first` up to one that meets a limit."""
        errors = np.cumsum(batch.outcomes.verdict.wrong[first:])
        enough = int(np.searchsorted(errors, limits.min_errors - tally.block_errors)) + 1
        count = min(len(errors), enough, limits.max_blocks - tally.blocks)
        return outcomes.add(tally, batch, slice(first, first + count), self._trials)

    def _count(self, old: Tally, batch: Batch, limits: Limits) -> tuple[Tally, Failures | None]:
        first = int(np.searchsorted(batch.outcomes.trial, old.trials)) + old.part_trial
        new, room = self._add(old, batch, first, limits), max(KEPT_FAILURES - old.block_errors, 0)
        if new.block_errors == old.block_errors or not (room or self._similarity):
            return new, None
        failures = batch.failures()
        failures = failures._replace(block=failures.block - first + old.blocks)
        failures = failures.rows((old.blocks <= failures.block) & (failures.block < new.blocks))
        if self._similarity is not None:
            similarity = self._similarity(failures.sent, failures.decoded)
            new.dissimilarity += float(np.maximum(1 - similarity, 0).sum())
        return new, failures.rows(slice(room)) if room else None

    def _batch(self, ebn0_db: float, start: int) -> Batch:
        """The batch of trials from `start` on."""
        texts = self._trials.texts(ebn0_db, start, self._size)
        return self._receive(start, texts, functools.partial(self._trials.send, ebn0_db, start))

    def _receive(self, start: int, texts: Texts, send: Send, counted: bool = True) -> Batch:
        """Sends, decodes and judges on the devices. LLRs stay there unless failures are fetched."""
        trials, clean = self._trials, self._trials.context == "clean"
        context = trials.prefix(texts) if self._decoder.reads_context or not clean else None
        trial, offset = start + np.arange(self._size), np.cumsum(texts.blocks) - texts.blocks
        parts, kept, seconds = [], [], list[float]()
        for step in range(texts.blocks.max()):
            message, real = trials.message(texts, step), step < texts.blocks
            word, llr = send(step, message)
            given = (
                self._unread if context is None else devices.place((context, real), devices.BATCH)
            )
            inputs = jax.block_until_ready((llr, *given))
            with self._clock.timing(seconds):
                result = jax.block_until_ready(self._decode(*inputs))
            sent = devices.place(message, devices.BATCH), word, llr
            verdict = outcomes.judge(trials.code, trials.corpus is None, *sent, result)
            verdict = devices.to_host(verdict)
            own = Outcomes(trial, offset + step, texts.sentence, verdict)
            parts.append(own if real.all() else jax.tree.map(lambda x, real=real: x[real], own))
            outcomes.check(parts[-1].verdict)
            kept.append((real & verdict.wrong, own.block, context, message, llr, result.message))
            if context is not None and not clean:
                decoded = np.packbits(devices.to_host(result.message), axis=1)
                context = np.hstack([context, decoded])[:, -CONTEXT_BYTES:]

        @functools.cache
        def failures() -> Failures:
            found = []
            for wrong, block, before, message, *on_device in kept:
                llr, decoded = (np.asarray(x)[wrong] for x in devices.to_host(on_device))
                before = trials.prefix(texts) if before is None else before
                both = (np.packbits(bits, axis=1) for bits in (message[wrong], decoded))
                found.append(Failures(block[wrong], llr, before[wrong], *both))
            return outcomes.in_order(found)

        whole = outcomes.in_order(parts)
        unavoidable = self._unavoidable(whole.verdict, failures) if counted else None
        return Batch(whole, failures, sum(seconds), unavoidable)

    def _unavoidable(
        self, verdict: outcomes.Verdict, failures: Callable[[], Failures]
    ) -> np.ndarray | None:
        """The errors that a perfect search would make too: ML on random bits, or MAP's own rule."""
        trials, decoder = self._trials, unwrapped(self._decoder)
        if trials.corpus is None and not isinstance(decoder, MAP):
            return verdict.likelier if type(trials.channel) in MEMORYLESS else None
        if not isinstance(decoder, MAP):
            return None
        found = verdict.wrong.copy()
        if found.any():
            found[verdict.wrong] = outscores_sent(decoder, failures())
        return found
