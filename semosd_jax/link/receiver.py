"""A receiver for a stream: it decodes each block as it is heard, and learns as it goes."""

import functools
import itertools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base, messages
from semosd_jax.decoders.adaptive import search
from semosd_jax.decoders.adaptive.model import Cursor, LinkModel
from semosd_jax.decoders.lists import LARGEST_LLR
from semosd_jax.decoders.map import readings
from semosd_jax.decoders.map.cascade import Search, stage_by_stage
from semosd_jax.errors import InputError
from semosd_jax.link import silence
from semosd_jax.link.learner import RUN_BLOCKS, Learner
from semosd_jax.link.memory import Memory, check_memory
from semosd_jax.link.posterior import Posterior, Rescorer, log_sum
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram
from semosd_jax.runtime import compiler, cores

# The confidence above which a block is learnt. At 0.9 a new link on a poor channel starts so slowly
# that it lost 1.4 to 1.9 times as many blocks of the sensor and GPS validation files at -3 dB.
_LEARN_ABOVE = 0.5
# Chosen by hand: the competing mass above which a block waits for the next, or goes to the
# rescorer, and the confidence above which the rescorer is shown the next.
_WAIT_ABOVE, _RESCORE_ABOVE, _SHOWN_ABOVE = 1e-4, 1e-3, 0.9
# In nats, over the other candidates and the missed mass. Such a block neither waits nor is searched
# again.
_CLEAR_LEADS = np.log(2 / _WAIT_ABOVE), np.log(2 / (1 - readings.SURE))
_RESCORER_WEIGHT = 0.4  # Tuned on SNLI's validation split. More overrules rare names and typos.
_RESCORED_BYTES = 192  # Of the message before a block.
# The log odds above which a block starts a message, and the most log probability that an end gets
# until the traffic has shown padding. Tuned on the same files as the mixer.
_START_ODDS, _UNPADDED_END = 0.5, -3.0


class Settings(NamedTuple):
    """See `Adaptive`. The trigram is the one that came with the model."""

    code: Code
    effort: int
    lm: LanguageModel
    trigram: Trigram
    lookahead: bool
    rescore: Rescorer | None


class Decision(NamedTuple):
    """A decided block.

    Attributes:
      data: Its bytes.
      confidence: The probability that they are right.
      patterns: Candidates evaluated.
      used_model: The search went past the trigram.
      starts: It is the first block of a message.
    """

    data: bytes
    confidence: float
    patterns: int
    used_model: bool
    starts: bool


class Arrival(NamedTuple):
    """What the earlier stages of a capture know of a block.

    Attributes:
      odds: The log odds that one was sent, before its values are seen.
      trust: The probability that it was then cut from the right place.
      has_lines: A line feed ends a message.
    """

    odds: float
    trust: float = 1.0
    has_lines: bool = False


class _Heard(NamedTuple):
    """A block's LLRs as given, and their first reading."""

    given: Float[np.ndarray, " n"]
    first: Float[np.ndarray, " n"]


class _Waiting(NamedTuple):
    posterior: Posterior
    arrival: Arrival | None


def _bytes(message: np.ndarray) -> bytes:
    return message.astype(np.uint8).tobytes()


def _has_line_end(block: _Waiting, data: bytes) -> bool:
    return block.arrival is not None and block.arrival.has_lines and b"\n" in data


def _posterior(found: search.Found, silent: float | np.float32) -> Posterior:
    """`silent` is the prior log odds that the block is noise."""
    message, score, missed, patterns, used, noise, llr, temperature = map(np.asarray, found)
    if np.isnan(score).any() or np.isnan(missed):
        raise InputError(base.BROKEN_MODEL_MESSAGE)
    support = log_sum(score) - float(noise)
    other = float(np.logaddexp(missed, noise + silent))
    known = int(patterns), bool(used), support, llr, float(temperature)
    return Posterior(message, score.astype(float), other, *known)


def _read(llr: Float[np.ndarray, "blocks n"], is_first: bool) -> Float[np.ndarray, "blocks n"]:
    """See `readings.read`. The blocks are padded to runs, so that one shape is compiled."""
    rows = np.zeros((-(-len(llr) // RUN_BLOCKS), RUN_BLOCKS, llr.shape[1]), np.float32)
    rows.reshape(-1, llr.shape[1])[: len(llr)] = llr
    wanted = np.arange(len(rows) * RUN_BLOCKS).reshape(rows.shape[:2]) < len(llr)
    runs = map(compiler.jit(readings.read), rows, itertools.repeat(is_first), wanted)
    return np.array([np.asarray(run) for run in runs]).reshape(-1, llr.shape[1])[: len(llr)]


def _heard(llr: Float[np.ndarray, "blocks n"]) -> list[_Heard]:
    given = np.clip(llr, -LARGEST_LLR, LARGEST_LLR)
    return list(map(_Heard, given, _read(given, True)))


class Receiver:
    """Decodes a stream from its own copy of `memory`, which it changes as it learns."""

    def __init__(self, settings: Settings, memory: Memory | None) -> None:
        self._settings, (code, effort, lm, trigram, *_) = settings, settings
        self._learner = Learner(lm, trigram, check_memory(memory))
        stages = range(effort + 2)
        self._stages = [search.bind(lm, search.one_stage, code, effort, stage) for stage in stages]
        self._join_step = search.bind(lm, search.both_readings, code, effort)
        self._run_step = search.bind(lm, search.clear_run, code, effort)
        self._follow_step = search.bind(lm, search.follow, code)
        self._boundary = search.bind(lm, LinkModel.boundary)
        self._waiting: _Waiting | None = None
        # The searches of the next block that `support` has made or a clear run has begun, by LLRs.
        self._tried: dict[bytes, search.Searched] = {}
        self._text = b""  # The end of the message so far.
        self._padded = 0  # Messages that were seen to end in padding.

    @property
    def memory(self) -> Memory:
        """A copy of the memory as it stands."""
        return self._learner.memory

    def decode(self, llr: ArrayLike) -> messages.DecodedText:
        """Decodes one whole message from its LLRs `[blocks, n]`, and learns from it."""
        blocks, decided = _heard(messages.check_blocks(self._settings.code, llr)), []
        while blocks:
            most = self._learner.run_blocks(self._settings.code.message_bytes)
            if most and self._waiting is None and not self._tried:
                new = self._clear_run(np.array([block.first for block in blocks[:most]]))
                del blocks[: len(new)]
            else:
                new = self._hear(blocks.pop(0), False, None)
            decided += new
        return messages.as_text(self._as_decoded(decided + self.end()))

    def hear(
        self, llr: ArrayLike, *, find_ends: bool = False, arrival: Arrival | None = None
    ) -> list[Decision]:
        """Takes the LLRs of the next block, and returns the blocks that are now decided.

        With lookahead an uncertain block is held until the next call, or until `end`.

        Args:
          llr: `[n]`.
          find_ends: For a capture that does not mark its messages: one ends at a block with two
            or more bytes of padding, or where the next block is evidently a start.
          arrival: From `decode_capture`. Without it a block is taken to have been sent, unless the
            latest were noise.
        """
        return self._hear(self._checked(llr), find_ends, arrival)

    def _hear(self, values: _Heard, find_ends: bool, arrival: Arrival | None) -> list[Decision]:
        decided: list[Decision] = []
        posterior = None
        if self._waiting is not None:
            decided, posterior = self._settle_by(values, arrival)
        if find_ends and self._end_at_padding():
            posterior = None
        if posterior is None:
            posterior = self._search(self._learner.cursor, values, arrival)
        if find_ends and self._text and self._is_a_start(posterior):
            self.end()
            posterior = self._search(self._learner.cursor, values, arrival)
        block = _Waiting(posterior, arrival)
        if self._settings.lookahead and posterior.competing_mass > _WAIT_ABOVE:
            self._waiting = block
            return decided
        decided.append(self._decide(block, b"", False))
        if find_ends:
            self._end_at_padding()
        return decided

    def support(self, llr: ArrayLike) -> float:
        """The log likelihood ratio, against noise, that `llr` is a next block that it finds."""
        values, cursor = self._checked(llr), self._learner.cursor
        if self._waiting is not None:
            cursor = self._learner.peek(cursor, self._waiting.posterior.message[0])[0]
        self._tried = {}
        found, self._tried = self._found(cursor, values)
        return _posterior(found, 0.0).support

    def end(self) -> list[Decision]:
        """Ends the message, and returns the block that was held, if any."""
        waiting, self._waiting, self._tried = self._waiting, None, {}
        decided = [] if waiting is None else [self._decide(waiting, b"", True)]
        if self._text:
            self._learner.end_message()
            self._text = b""
        return decided

    def compile(self) -> None:
        """Compiles every step now, so that no block waits for that later. Nothing is learnt."""
        learner, llr = self._learner, np.full(self._settings.code.n, 20, np.float32)
        found, tried = self._found(learner.cursor, self._checked(llr))
        posterior, (_, begun) = _posterior(found, 0.0), tried.popitem()[1]
        inputs = learner.state, learner.trigram, learner.cursor, llr, begun
        steps = [functools.partial(stage, *inputs) for stage in self._stages[:0:-1]]
        steps.append(functools.partial(self._is_a_start, posterior))
        steps.append(functools.partial(self._join_step, *inputs[:2], begun, begun))
        if self._settings.lookahead:
            steps.append(functools.partial(self._follow, posterior, posterior))
        list(cores.in_order(operator.call, steps, cores.usable()))
        # These two use up the state, so they cannot run beside the others.
        learner.peek(learner.cursor, posterior.message[0])
        self._clear_run(llr[None][:0])

    def _as_decoded(self, decided: list[Decision]) -> base.Decoded:
        """Decisions as the arrays that every decoder returns."""
        data = np.frombuffer(b"".join(block.data for block in decided), np.uint8)
        message = np.unpackbits(data).reshape(-1, self._settings.code.k)
        diagnostics = base.Diagnostics._make(
            np.array([getattr(block, name, False) for block in decided], kind)
            for name, kind in zip(base.Diagnostics._fields, "?i?f", strict=True)
        )
        return base.Decoded._make([message, self._encode(data), diagnostics])

    def _encode(self, data: np.ndarray) -> np.ndarray:
        code = self._settings.code
        bits = np.unpackbits(data.astype(np.uint8)).reshape(-1, 1, code.k)
        words = gf2.multiply(bits, code.generator)[:, 0]  # By rows, which wakes no BLAS thread.
        return words if code.coset is None else words ^ code.coset

    def _checked(self, llr: ArrayLike) -> _Heard:
        values = base.check_llr(self._settings.code, llr)
        if values.ndim != 1:
            raise InputError(f"one block's LLRs have the shape (n,), got {values.shape}")
        return _heard(values[None])[0]

    def _found(
        self, cursor: Cursor, block: _Heard
    ) -> tuple[search.Found, dict[bytes, search.Searched]]:
        """The block's search, and those of its readings in the form of `_tried`."""
        learner, tried, self._tried = self._learner, self._tried, {}

        def run(llr: np.ndarray, stage: int, before: Search | None) -> search.Searched:
            if stage or llr.tobytes() not in tried:
                own = learner.state, learner.trigram, cursor, llr, before
                tried[llr.tobytes()] = self._stages[stage](*own)
            return tried[llr.tobytes()]

        found, first = stage_by_stage(functools.partial(run, block.first))
        if _posterior(found, -np.inf).confidence < readings.SURE:
            (other,) = _read(block.given[None], False)
            if (other != block.first).any():
                _, second = stage_by_stage(functools.partial(run, other))
                found, _ = self._join_step(learner.state, learner.trigram, first, second)
        return found, tried

    def _search(self, cursor: Cursor, block: _Heard, arrival: Arrival | None) -> Posterior:
        silent = self._learner.silence if arrival is None else np.float32(-arrival.odds)
        return _posterior(self._found(cursor, block)[0], silent)

    def _clear_run(self, llr: Float[np.ndarray, "blocks n"]) -> list[Decision]:
        """Decides the first blocks, for as long as `hear` would surely learn each at once."""
        learner, decided = self._learner, []
        leads = np.array([*_CLEAR_LEADS, silence.clear_lead(learner.silence)], np.float32)
        clear, stopped = learner.read_clear(self._run_step, llr, leads)
        self._tried = {llr[len(clear)].tobytes(): stopped} if stopped else {}
        for found in clear:
            posterior = _posterior(found, learner.silence)
            decided.append(self._recorded(posterior, posterior.confidence))
        return decided

    def _settle_by(
        self, heard: _Heard, arrival: Arrival | None
    ) -> tuple[list[Decision], Posterior | None]:
        """Decides the held block with the next, whose search it returns if that still holds."""
        assert self._waiting is not None
        block, held, learner = self._waiting, self._waiting.posterior, self._learner
        later = self._search(learner.peek(learner.cursor, held.message[0])[0], heard, arrival)
        block = block._replace(posterior=held.after(self._follow(held, later), later))
        # The rescorer weighs one text for each candidate, so it gets the next block only if sure.
        following = _bytes(later.message[0]) if later.confidence > _SHOWN_ABOVE else b""
        self._waiting, decision = None, self._decide(block, following, False)
        same = decision.data == _bytes(held.message[0]) and not _has_line_end(block, decision.data)
        return [decision], later if same else None

    def _follow(self, held: Posterior, later: Posterior) -> np.ndarray:
        learner = self._learner
        pair = held.message[: search.CANDIDATES], later.message[: search.FOLLOWERS]
        scores = self._follow_step(learner.state, learner.trigram, learner.cursor, *pair, later.llr)
        return np.asarray(scores, float)

    def _rescore(self, block: _Waiting, following: bytes, ended: bool) -> Posterior:
        posterior, rescorer = block.posterior, self._settings.rescore
        if rescorer is None or posterior.competing_mass < _RESCORE_ABOVE:
            return posterior
        candidates = posterior.message[: posterior.plausible]
        texts = [self._text + _bytes(row) + following for row in candidates]
        log_probs = np.asarray(rescorer(texts, ended), float)
        if log_probs.shape != (len(texts),) or not np.isfinite(log_probs).all():
            raise InputError("a rescorer returns one finite log probability for each text")
        # Where the memory knows much that a model of text does not, the rescorer knows little.
        with_memory, alone = np.asarray(self._learner.state.surprisal) + 1
        weight = _RESCORER_WEIGHT * min(with_memory / alone, 1) ** 2
        return posterior.rescored(log_probs - self._encode(candidates) @ posterior.llr, weight)

    def _end_at_padding(self) -> bool:
        if ends := messages.ends_in_padding(self._text):
            self._padded += 1
            self.end()
        return ends

    def _is_a_start(self, posterior: Posterior) -> bool:
        learner, best = self._learner, posterior.message[0]
        ends, ratio = np.asarray(self._boundary(learner.state, learner.cursor, best))
        return bool((ends if self._padded > 1 else min(ends, _UNPADDED_END)) + ratio > _START_ODDS)

    def _decide(self, block: _Waiting, following: bytes, ended: bool) -> Decision:
        posterior, learner = self._rescore(block, following, ended), self._learner
        message, confidence = posterior.message[0], posterior.confidence
        if block.arrival is not None:
            match = silence.log_ratio(posterior.llr * (1 - 2.0 * self._encode(message)[0]))
            confidence = silence.capped(confidence * block.arrival.trust, match)
        decision = self._recorded(posterior, confidence)
        if _has_line_end(block, decision.data):
            learner.read_lines(message, confidence > _LEARN_ABOVE)
            self._text = self._text.rpartition(b"\n")[2]
        else:
            learner.read(message, confidence > _LEARN_ABOVE)
        return decision

    def _recorded(self, posterior: Posterior, confidence: float) -> Decision:
        """Takes the best candidate as the message's next block."""
        data, starts, learner = _bytes(posterior.message[0]), not self._text, self._learner
        self._text = (self._text + data)[-_RESCORED_BYTES:]
        learner.silence = silence.after(float(learner.silence), posterior.support)
        return Decision(data, confidence, posterior.patterns, posterior.used_model, starts)
