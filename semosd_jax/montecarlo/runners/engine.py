"""Sends, decodes and judges batches on all cores and devices, with several under way.

Each device decodes a batch of the same shape whatever their number, so all round alike.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from semosd_jax.channels.names import MEMORYLESS
from semosd_jax.decoders.base import Decoded, Decoder, decode_flat, has_long_program
from semosd_jax.decoders.protocols import Scoring
from semosd_jax.decoders.search.batching import update_where
from semosd_jax.montecarlo.results.point_files import Failures
from semosd_jax.montecarlo.results.tally import CHUNK, Limits, Tally
from semosd_jax.montecarlo.runners import outcomes
from semosd_jax.montecarlo.runners.counting import Batches
from semosd_jax.montecarlo.runners.outcomes import Outcomes
from semosd_jax.montecarlo.trials import Texts, Trials
from semosd_jax.runtime import compiler, cores, devices
from semosd_jax.text.blocks import CONTEXT_BYTES

# From a block's place in its trial and every trial's message there, to codewords and LLRs. Under
# HARQ it also takes the number of the transmission.
Send = Callable[..., tuple[Array, Array]]

_SCORED_ROWS = 8  # Failed blocks are scored so many at a time, so that one shape is compiled.


def _decode_all(decoder: Decoder, llr: Array, context: Array, real: Array) -> Decoded:
    return decode_flat(decoder, llr, context)


def _decode_real(
    decoder: Decoder, llr: Array, context: Array, real: Bool[Array, " batch"]
) -> Decoded:
    """Decodes the `real` rows, and skips those whose sentence has ended or block has arrived."""

    def decode(_: object, inputs: tuple[Array, Array]) -> Decoded:
        return decode_flat(decoder, *inputs)

    chunk = min(len(llr), 64)
    shapes = jax.eval_shape(decode, None, (llr[:chunk], context[:chunk]))
    empty = jax.tree.map(lambda x: jnp.zeros((len(llr), *x.shape[1:]), x.dtype), shapes)
    return update_where(real, decode, empty, (llr, context), chunk)


@functools.cache
def _sharded(decode: Callable[..., Decoded], mesh: jax.sharding.Mesh) -> Any:
    layout = (devices.EVERYWHERE, *[devices.BATCH] * 3)
    # Each device loops over its own unsettled blocks, so nothing passes between them.
    return jax.shard_map(decode, mesh=mesh, in_specs=layout, out_specs=layout[1], check_vma=False)


def program(decoder: Decoder, skips: bool) -> Any:
    """The jitted `(decoder, llr, context, real) -> Decoded`, for a batch over all devices.

    Unless it `skips`, it takes every row for real.
    """
    decode = _sharded(_decode_real if skips else _decode_all, devices.mesh())
    return compiler.jit(decode, is_long=has_long_program(decoder))


def _per_device(decoder: Decoder, trials: Trials, limits: Limits) -> int:
    """How many trials each device takes at a time."""
    if limits.precision is not None:
        return min(decoder.batch_size, devices.for_backend(CHUNK))
    most = max(min(limits.max_blocks / trials.mean_blocks, trials.count or math.inf), 1)
    # A batch of whole sentences holds about as many blocks as one of single blocks.
    fitting = max(decoder.batch_size / trials.mean_blocks, min(decoder.batch_size, 64))
    return min(decoder.batch_size, 4 ** math.ceil(math.log2(min(most, fitting)) / 2))


class Engine:
    """One decoder on one source and channel, compiled once for every point."""

    def __init__(self, decoder: Decoder, trials: Trials, limits: Limits) -> None:
        self.decoder, self.trials = decoder, trials
        self._per_device = _per_device(decoder, trials, limits)
        self.size = self._per_device * jax.device_count()
        self._clock = cores.SharedClock()

    @functools.cached_property
    def _no_context(self) -> tuple[Any, Any]:
        """An empty context and a mask of real rows, for a decoder that reads neither."""
        context = np.full((self.size, CONTEXT_BYTES), -1, np.int32)
        return devices.place((context, np.ones(self.size, bool)), devices.BATCH)

    @functools.cached_property
    def _decode(self) -> Any:
        decoder = devices.place(self.decoder, devices.EVERYWHERE)
        llr = devices.place(np.zeros((self.size, decoder.code.n), np.float32), devices.BATCH)
        decode = program(self.decoder, self.trials.context != "clean" or bool(self.trials.harq))
        return functools.partial(decode.lower(decoder, llr, *self._no_context).compile(), decoder)

    def workers(self) -> int:
        """How many batches to have under way."""
        return cores.workers(self._decode.func)

    def batches(self, decode: Callable[[int], Outcomes], tally: Tally, limits: Limits) -> Batches:
        """Maps `decode`, on every worker, over the first trials of the batches likely needed."""
        first, blocks = tally.trials - tally.trials % self._per_device, self.trials.mean_blocks
        workers = self.workers()
        rounds = limits.blocks_left(tally) / blocks // (workers * self.size) + 1
        last = tally.trials + math.ceil((limits.max_blocks - tally.blocks) / blocks)
        end = min(first + int(rounds) * workers * self.size, last, self.trials.count or last)
        return cores.in_order(decode, range(first, end, self.size), workers)

    def plain_batches(self, ebn0_db: float, tally: Tally, limits: Limits) -> Batches:
        """`Runner.batches` of the trials as they are, for a decoder without a state."""

        def decode(start: int) -> Outcomes:
            texts = self.trials.texts(ebn0_db, start, self.size)
            return self.receive(start, texts, functools.partial(self.trials.send, ebn0_db, start))

        return self.batches(decode, tally, limits)

    def receive(self, start: int, texts: Texts, send: Send, is_pilot: bool = False) -> Outcomes:
        """Sends, decodes and judges on the devices. LLRs stay there unless failures are fetched."""
        trials, clean = self.trials, self.trials.context == "clean"
        context = trials.prefix(texts) if self.decoder.reads_context or not clean else None
        real = np.arange(texts.blocks.max()) < texts.blocks[:, None]
        verdicts, on_host, on_device, seconds = [], [], [], list[float]()
        for step in range(real.shape[1]):
            message = trials.message(texts, step)
            own = functools.partial(send, step), message, context, real[:, step], seconds
            llr, result, verdict = self._one_block(*own)
            verdicts.append(verdict)
            on_host.append((context, message))
            on_device.append((llr, result.message))
            if context is not None and not clean:
                decoded = np.packbits(devices.to_host(result.message), axis=1)
                context = np.hstack([context, decoded])[:, -CONTEXT_BYTES:]
        outcomes.check(verdict := outcomes.by_trial(verdicts, real))
        row = real.nonzero()[0]

        @functools.cache
        def failures() -> Failures:
            wrong = real & np.stack([own.wrong for own in verdicts], 1)
            before, message = outcomes.by_trial(on_host, wrong)
            llr, decoded = outcomes.by_trial(devices.to_host(on_device), wrong)
            before = trials.prefix(texts)[verdict.wrong] if before is None else before
            packed = (np.packbits(bits, axis=1) for bits in (message, decoded))
            return Failures(np.flatnonzero(verdict.wrong), llr, before, *packed)

        batch = Outcomes(start + row, texts.sentence[row], verdict, failures, sum(seconds))
        return batch if is_pilot else batch._replace(unavoidable=self._unavoidable(batch))

    def _one_block(
        self, send: Send, message: np.ndarray, context: Any, real: np.ndarray, seconds: list[float]
    ) -> tuple[Array, Decoded, outcomes.Verdict]:
        """The LLRs, output and verdict of one block of every trial. It adds to `seconds`."""
        trials, (word, llr) = self.trials, send(message)
        before = self._no_context[0] if context is None else devices.place(context, devices.BATCH)

        def decode(llr: Array, wanted: np.ndarray) -> Decoded:
            mask = self._no_context[1] if wanted.all() else devices.place(wanted, devices.BATCH)
            inputs = jax.block_until_ready((llr, before, mask))
            with self._clock.timing(seconds):
                return jax.block_until_ready(self._decode(*inputs))

        if trials.harq is None:
            result = decode(llr, real)
        else:
            own = llr, lambda repeat: send(message, repeat)[1], decode, real
            llr, result, count, lost = trials.harq.exchange(self.decoder, *own)
        sent = devices.place(message, devices.BATCH), word, llr
        verdict = devices.to_host(outcomes.judge(trials.code, trials.corpus is None, *sent, result))
        if trials.harq is not None:
            wrong, undetected = verdict.wrong | lost, verdict.wrong & ~lost
            verdict = verdict._replace(wrong=wrong, transmissions=count, undetected=undetected)
        return llr, result, verdict

    def _unavoidable(self, batch: Outcomes) -> np.ndarray | None:
        """The errors that a perfect search would make too: by `score`, or ML on random bits."""
        trials, decoder = self.trials, self.decoder.ungated
        if trials.harq is not None:
            return None
        if not isinstance(decoder, Scoring):
            is_ml = trials.corpus is None and type(trials.channel) in MEMORYLESS
            return batch.verdict.likelier if is_ml else None
        found = batch.verdict.wrong.copy()
        count, size = int(found.sum()), 1 if decoder.scores_slowly else _SCORED_ROWS
        for start in range(0, count, size):
            own = batch.failures().rows(np.arange(start, start + size) % count)
            bits = (np.unpackbits(x, axis=1, count=trials.code.k) for x in (own.sent, own.decoded))
            sent, decoded = (np.asarray(decoder.score(x, own.llr, own.context)) for x in bits)
            found[own.block] = decoded >= sent
        return found
