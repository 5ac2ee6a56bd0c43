"""Estimates a rate from tilted blocks, with the engine that counts plain ones."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from semosd_jax.channels.bpsk import AWGN
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import Decoder
from semosd_jax.decoders.bm import BMFirst, unwrapped
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.errors import InputError
from semosd_jax.montecarlo.results.tally import CHUNK, Limits, Tally
from semosd_jax.montecarlo.results.weighted import Weighted
from semosd_jax.montecarlo.runners import outcomes
from semosd_jax.montecarlo.runners import surprisal as surprise
from semosd_jax.montecarlo.runners.engine import Runner
from semosd_jax.montecarlo.runners.importance import pilot
from semosd_jax.montecarlo.runners.importance.light_words import light_words
from semosd_jax.montecarlo.runners.importance.proposal import Proposal, Seen
from semosd_jax.montecarlo.runners.importance.space import LEAST_SIGMA, Drawn, Space
from semosd_jax.montecarlo.runners.outcomes import Batch, Failures
from semosd_jax.montecarlo.trials import Trials, point_number
from semosd_jax.receivers.stream.adaptive import Adaptive
from semosd_jax.runtime import cores, devices

_SURE = 1e-3  # A doubt below which errors are too rare, even when tilted, to be met.


class _Point(NamedTuple):
    space: Space
    proposal: Proposal
    start: Weighted


def _sigma(code: Code, ebn0_db: float) -> float:
    return (2 * code.rate * 10 ** (ebn0_db / 10)) ** -0.5


def check_served(
    decoders: Iterable[Decoder], trials: Trials, points: list[float], has_similarity: bool
) -> None:
    """Refuses a setting whose blocks cannot be weighted."""
    is_gated = any(isinstance(decoder, BMFirst) for decoder in decoders)
    reasons = {
        "no tilt provokes BM's miscorrections, which set a floor behind bm_first": is_gated,
        "it tilts Gaussian noise, so the channel must be awgn": type(trials.channel) is not AWGN,
        "it weighs each block alone, so the context must be clean": trials.context != "clean",
        "it does not weigh --sbert's similarity": has_similarity,
        "its tails pass float64's range at an Es/N0 of 17 dB": bool(points)
        and _sigma(trials.code, max(points)) < LEAST_SIGMA,
    }
    for reason, applies in reasons.items():
        if applies:
            raise InputError(f"importance sampling cannot serve this run: {reason}. Use plain")


@functools.partial(jax.jit, static_argnums=0)
def _send(code: Code, message: Array, toward_sent: Array) -> tuple[Array, Array]:
    word = code.encode(message)
    return word, toward_sent * (1 - 2 * word.astype(np.float32))


class WeightedRunner(Runner):
    """A block's draws depend only on the seed, the point, the proposal and its index.

    Attributes:
      recall: Gives a point's proposal from an earlier run, which spares the pilot.
      keep: Is given each new proposal.
    """

    recall: Callable[[float], Proposal | None]
    keep: Callable[[float, Proposal], None]

    def __init__(self, decoder: Decoder, trials: Trials) -> None:
        super().__init__(decoder, trials, devices.for_backend(CHUNK))
        self._per_device = min(decoder.batch_size, devices.for_backend(CHUNK))
        self._size = self._per_device * jax.device_count()
        self._points: dict[float, _Point] = {}
        self.recall, self.keep = lambda *_: None, lambda *_: None

    @property
    def _blocks(self) -> surprise.Blocks | None:
        """The corpus's, if the decoder can find some harder than others."""
        if self._trials.corpus is None or not self._decoder.reads_context:
            return None
        return self.corpus_blocks

    def run(
        self, ebn0_db: float, tally: Tally, limits: Limits
    ) -> Iterator[tuple[Tally, Failures | None]]:
        """See `Runner`."""
        if self.stop_reason(tally, limits):
            return
        if ebn0_db not in self._points:
            self._points[ebn0_db] = self._prepare(ebn0_db, tally)
        weighted = tally.weighted or self._points[ebn0_db].start
        if not tally.blocks:  # However long the pilot took, one batch is counted.
            first = dataclasses.replace(
                limits, max_blocks=min(limits.max_blocks, CHUNK), max_seconds=0
            )
            for tally, failures in super().run(ebn0_db, Tally(weighted=weighted), first):
                tally.stop_reason = self.stop_reason(tally, limits) or "unfinished"
                yield tally, failures
        yield from super().run(ebn0_db, tally, limits)

    def _prepare(self, ebn0_db: float, tally: Tally) -> _Point:
        code, text = self._trials.code, self._blocks
        positions = [np.arange(code.n)]
        if text is not None and code.is_systematic:  # The text helps only the message's bits.
            positions = [code.columns[: code.k], code.columns[code.k :]]
        law = (np.ones(1), np.zeros(1)) if text is None else (text.chance, text.surprise)
        space = Space(_sigma(code, ebn0_db), positions, law[0], law[1], light_words(code))
        workers, began, used = self._workers(), time.perf_counter(), 0

        def trial(proposal: Proposal, blocks: int) -> tuple[Seen, np.ndarray]:
            nonlocal used

            def failed(start: int) -> tuple[np.ndarray, ...]:
                batch, drawn, component = self._tilted(ebn0_db, space, proposal, start, True)
                wrong = batch.outcomes.verdict.wrong & (batch.outcomes.trial < used + blocks)
                return component[wrong], *Seen.of(space, Drawn(*(x[wrong] for x in drawn)))

            parts = list(cores.in_order(failed, range(used, used + blocks, self._size), workers))
            component, *seen = map(np.concatenate, zip(*parts, strict=True))
            used += blocks
            return Seen(*seen), component

        proposal = self.recall(ebn0_db) if tally.blocks else None
        if proposal is None or not proposal.fits(space):
            proposal = pilot.tune(
                space, trial, isinstance(unwrapped(self._decoder), MAP | Adaptive)
            )
            self.keep(ebn0_db, proposal)
        seconds = devices.from_leader(lambda: time.perf_counter() - began)
        start = Weighted(coverage=space.coverage, pilot_blocks=used, pilot_seconds=seconds)
        return _Point(space, proposal, start)

    def _tilted(
        self, ebn0_db: float, space: Space, proposal: Proposal, start: int, is_pilot: bool
    ) -> tuple[Batch, Drawn, np.ndarray]:
        trials, size, parts = self._trials, self._size, []
        for chunk in range(start // CHUNK, -(-(start + size) // CHUNK)):
            rng = np.random.default_rng([trials.seed, point_number(ebn0_db), is_pilot, chunk])
            parts.append(proposal.draw(space, rng, CHUNK))
        rows = slice(start % CHUNK, start % CHUNK + size)
        drawn, component = jax.tree.map(lambda *x: np.concatenate(x)[rows], *parts)
        texts = trials.texts(ebn0_db, start + is_pilot * 2**40, size)
        if (text := self._blocks) is not None:
            texts = texts._replace(
                sentence=text.sentence[drawn.block], first=text.number[drawn.block]
            )
        llr = (2 / space.sigma**2 * drawn.value).astype(np.float32)

        def send(step: int, message: np.ndarray) -> tuple[Array, Array]:
            return _send(trials.code, *devices.place((message, llr), devices.BATCH))

        return self._receive(start, texts, send, not is_pilot), drawn, component

    def _batch(self, ebn0_db: float, start: int) -> Batch:
        space, proposal, _ = self._points[ebn0_db]
        batch, drawn, component = self._tilted(ebn0_db, space, proposal, start, False)
        wrong, is_tuned = batch.outcomes.verdict.wrong, proposal.is_tuned[component]
        verdict = batch.outcomes.verdict
        weighed = wrong | (verdict.confidence is not None)
        every = Seen.of(space, Drawn(*(x[weighed] for x in drawn)))
        seen = Seen(*(x[wrong[weighed]] for x in every))
        weight, alone, listed = np.zeros(len(wrong)), np.zeros(len(wrong)), wrong.copy()
        weight[wrong], listed[wrong] = np.exp(proposal.log_weight(seen)), seen.light_wins
        for part in np.unique(is_tuned[wrong]):
            own = Seen(*(x[is_tuned[wrong] == part] for x in seen))
            log_weight = proposal.only(proposal.is_tuned == part).log_weight(own)
            alone[wrong & (is_tuned == part)] = np.exp(log_weight)
        doubted = np.zeros(len(wrong))
        if verdict.confidence is not None:
            doubt = 1 - verdict.confidence.astype(float)
            doubted = (doubt < _SURE) * doubt * np.exp(proposal.log_weight(every))
        return batch._replace(
            weights=(weight, alone, is_tuned, listed, verdict.bit_errors, doubted)
        )

    def _add(self, tally: Tally, batch: Batch, first: int, limits: Limits) -> Tally:
        """Goes a chunk at a time, so that where it stops does not depend on the batch's size."""
        weights: Any = batch.weights
        while first < self._size and not (tally.blocks and limits.is_precise(tally)):
            left = min(CHUNK - tally.blocks % CHUNK, limits.max_blocks - tally.blocks)
            if not left or tally.weighted is None:
                break
            own = slice(first, min(first + left, self._size))
            weighted = tally.weighted.plus(*(x[own] for x in weights))
            tally, first = outcomes.add(tally, batch, own, self._trials, weights[0]), own.stop
            tally.weighted = weighted
        return tally
