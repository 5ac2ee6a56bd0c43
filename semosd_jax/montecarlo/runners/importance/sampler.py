"""Estimates a rate from tilted blocks, with the engine that counts plain ones."""

import functools
import time
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Array

from semosd_jax.channels.bpsk import AWGN
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import Decoder
from semosd_jax.errors import InputError
from semosd_jax.montecarlo.results.point_files import PointFiles
from semosd_jax.montecarlo.results.tally import CHUNK, Limits, Tally
from semosd_jax.montecarlo.results.weighted import Weighted
from semosd_jax.montecarlo.runners import counting
from semosd_jax.montecarlo.runners.engine import Engine
from semosd_jax.montecarlo.runners.importance import pilot
from semosd_jax.montecarlo.runners.importance.light_words import light_words
from semosd_jax.montecarlo.runners.importance.proposal import BlockStats, Proposal
from semosd_jax.montecarlo.runners.importance.space import LEAST_SIGMA, Drawn, Space
from semosd_jax.montecarlo.runners.outcomes import Outcomes
from semosd_jax.montecarlo.runners.surprisal import CorpusBlocks
from semosd_jax.montecarlo.trials import Trials, point_number
from semosd_jax.runtime import cores, devices

_LOW_RISK = 1e-3  # Below this 1 - confidence, errors are too rare to be met, even when tilted.


def _sigma(code: Code, ebn0_db: float) -> float:
    """The noise's standard deviation, in float64."""
    return (2 * code.rate * 10 ** (ebn0_db / 10)) ** -0.5


def check_served(
    decoders: Iterable[Decoder], trials: Trials, points: list[float], has_similarity: bool
) -> None:
    """Refuses a setting whose blocks cannot be weighted."""
    is_gated = any(decoder.ungated is not decoder for decoder in decoders)
    is_too_quiet = _sigma(trials.code, max(points)) < LEAST_SIGMA
    reasons = {
        "no tilt provokes BM's miscorrections, which set a floor behind bm_first": is_gated,
        "it tilts Gaussian noise, so the channel must be awgn with BPSK": type(trials.channel)
        is not AWGN,
        "it tilts one transmission, and not HARQ's several": trials.harq is not None,
        "it weighs each block alone, so the context must be clean": trials.context != "clean",
        "it does not weigh --sbert's similarity": has_similarity,
        "its tails pass float64's range at an Es/N0 of 17 dB": is_too_quiet,
    }
    for reason, applies in reasons.items():
        if applies:
            raise InputError(f"importance sampling cannot serve this run: {reason}. Use plain")


@functools.partial(jax.jit, static_argnums=0)
def _send(code: Code, message: Array, toward_sent: Array) -> tuple[Array, Array]:
    """Codewords and their LLRs, from LLRs that are signed toward the sent bits."""
    word = code.encode(message)
    return word, toward_sent * (1 - 2 * word.astype(np.float32))


class Sampler:
    """Draws, decodes and weighs blocks, which depend only on seed, point, proposal and index.

    Args:
      engine: Decodes the tilted blocks.
      ebn0_db: The point.
      text: The corpus's blocks, if the decoder can find some harder than others.
      files: Where the proposal is kept, which spares a resumed point its pilot.
    """

    def __init__(
        self, engine: Engine, ebn0_db: float, text: CorpusBlocks | None, files: PointFiles | None
    ) -> None:
        self._engine, self._ebn0_db, self._text, self._files = engine, ebn0_db, text, files
        self._proposal: Proposal | None = None
        self._pilot_blocks, self._pilot_seconds = 0, 0.0

    @functools.cached_property
    def _space(self) -> Space:
        code, text = self._engine.trials.code, self._text
        positions = [np.arange(code.n)]
        if text is not None and code.is_systematic:  # The text helps only the message's bits.
            positions = [code.columns[: code.k], code.columns[code.k :]]
        chance, nats = (np.ones(1), np.zeros(1)) if text is None else (text.chance, text.surprisal)
        return Space(_sigma(code, self._ebn0_db), positions, chance, nats, light_words(code))

    def batches(self, tally: Tally, limits: Limits) -> counting.Batches:
        """`Runner.batches` of weighted blocks. It first loads the proposal, or tunes one."""
        if self._proposal is None and self._files and tally.blocks:
            self._proposal = Proposal.load(self._files.proposal, self._space)
        if self._proposal is None:
            self._proposal = self._tune()
        return self._engine.batches(functools.partial(self._batch, self._proposal), tally, limits)

    def add(self, tally: Tally, batch: Outcomes, limits: Limits, trials: Trials) -> Tally:
        """`Runner.add`, a chunk at a time, so that the batch's size does not decide the stop."""
        first, size = batch.first_uncounted(tally), self._engine.size
        weighted = tally.weighted or Weighted(
            coverage=self._space.coverage,
            pilot_blocks=self._pilot_blocks,
            pilot_seconds=self._pilot_seconds,
        )
        while first < size and tally.blocks < limits.max_blocks and not limits.is_precise(tally):
            left = min(CHUNK - tally.blocks % CHUNK, limits.max_blocks - tally.blocks)
            own = slice(first, min(first + left, size))
            tally, first = counting.add(tally, batch, own, trials, batch.weights[0]), own.stop
            tally.weighted = weighted = weighted.plus(*(x[own] for x in batch.weights))
        return tally

    def _tune(self) -> Proposal:
        """Runs the pilot, and saves the proposal that it finds."""
        engine, space = self._engine, self._space
        workers, began = engine.workers(), time.perf_counter()

        def failures(proposal: Proposal, blocks: int) -> tuple[BlockStats, np.ndarray]:
            starts = range(self._pilot_blocks, self._pilot_blocks + blocks, engine.size)
            self._pilot_blocks = starts.stop

            def failed(start: int) -> tuple[np.ndarray, ...]:
                batch, drawn, component = self._tilted(proposal, start, True)
                wrong = batch.verdict.wrong & (batch.trial < starts.stop)
                return component[wrong], *BlockStats.of(space, Drawn(*(x[wrong] for x in drawn)))

            parts = list(cores.in_order(failed, starts, workers))
            component, *stats = map(np.concatenate, zip(*parts, strict=True))
            return BlockStats(*stats), component

        proposal = pilot.tune(space, failures, engine.decoder.ungated.is_slow)
        self._pilot_seconds = devices.from_leader(lambda: time.perf_counter() - began)
        if self._files:
            proposal.save(self._files.proposal)
        return proposal

    def _tilted(
        self, proposal: Proposal, start: int, is_pilot: bool
    ) -> tuple[Outcomes, Drawn, np.ndarray]:
        """A decoded batch from the proposal, its blocks, and the component that drew each."""
        trials, size, db, parts = self._engine.trials, self._engine.size, self._ebn0_db, []
        for chunk in range(start // CHUNK, -(-(start + size) // CHUNK)):
            rng = np.random.default_rng([trials.seed, point_number(db), is_pilot, chunk])
            parts.append(proposal.draw(self._space, rng, CHUNK))
        rows = slice(start % CHUNK, start % CHUNK + size)
        drawn, component = jax.tree.map(lambda *x: np.concatenate(x)[rows], *parts)
        texts = trials.texts(db, start + is_pilot * 2**40, size)
        if self._text is not None:
            sentence, number = self._text.sentence[drawn.block], self._text.number[drawn.block]
            texts = texts._replace(sentence=sentence, first=number)
        llr = (2 / self._space.sigma**2 * drawn.value).astype(np.float32)

        def send(step: int, message: np.ndarray) -> tuple[Array, Array]:
            return _send(trials.code, *devices.place((message, llr), devices.BATCH))

        return self._engine.receive(start, texts, send, is_pilot), drawn, component

    def _batch(self, proposal: Proposal, start: int) -> Outcomes:
        """A decoded batch from the proposal, with the weights that `Weighted.plus` takes."""
        batch, drawn, component = self._tilted(proposal, start, False)
        wrong, confidence = batch.verdict.wrong, batch.verdict.diagnostics.confidence
        is_tuned = proposal.is_tuned[component]
        weighed = wrong | (confidence is not None)  # A right block's weight serves only `expected`.
        every = BlockStats.of(self._space, Drawn(*(x[weighed] for x in drawn)))
        failed = BlockStats(*(x[wrong[weighed]] for x in every))
        (weight, alone, expected), listed = np.zeros((3, len(wrong))), wrong.copy()
        weight[wrong], listed[wrong] = np.exp(proposal.log_weight(failed)), failed.light_wins
        for part in np.unique(is_tuned[wrong]):
            own = BlockStats(*(x[is_tuned[wrong] == part] for x in failed))
            log_weight = proposal.only(proposal.is_tuned == part).log_weight(own)
            alone[wrong & (is_tuned == part)] = np.exp(log_weight)
        if confidence is not None:
            risk = 1 - confidence.astype(float)
            expected = (risk < _LOW_RISK) * risk * np.exp(proposal.log_weight(every))
        weights = weight, alone, is_tuned, listed, batch.verdict.bit_errors, expected
        return batch._replace(weights=weights)
