"""A receiver for a stream: it decodes each block as it is heard, and learns as it goes."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from semosd_jax.decoders import base, messages
from semosd_jax.decoders.adaptive import steps
from semosd_jax.decoders.adaptive.model import Cursor
from semosd_jax.decoders.lists import LARGEST_LLR
from semosd_jax.decoders.map.cascade import stage_by_stage
from semosd_jax.errors import InputError
from semosd_jax.receivers.stream import silence
from semosd_jax.receivers.stream.candidates import Rivals, log_sum
from semosd_jax.receivers.stream.learner import Learner
from semosd_jax.receivers.stream.memory import Memory

if TYPE_CHECKING:
    from semosd_jax.receivers.stream.adaptive import Adaptive

_LEARN_ABOVE = 0.9  # Confidence.
_WAIT_ABOVE = 1e-4  # The rivals' share of the mass, for lookahead.
_RESCORE_ABOVE = 1e-3  # And for the rescorer.
_RESCORER_SAY = 0.4  # Set on SNLI's validation split. With more, it overrules rare names and typos.
_RESCORED_BYTES = 192  # Of the message before a block.
# The log odds above which a block starts a message, and the most log probability that an end gets
# until the traffic has shown padding. Set on the validation files of the evaluation domains.
_START_ODDS, _UNPADDED_END = 0.5, -3.0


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


class _Waiting(NamedTuple):
    rivals: Rivals
    llr: Float[np.ndarray, " n"]
    arrival: Arrival | None


def _bytes(message: np.ndarray) -> bytes:
    return message.astype(np.uint8).tobytes()


def _has_line_end(block: _Waiting, data: bytes) -> bool:
    return block.arrival is not None and block.arrival.has_lines and b"\n" in data


def _rivals(heard: steps.Heard, silent: float | np.float32) -> Rivals:
    """`silent` is the prior log odds that the block is noise."""
    message, score, missed, patterns, used, noise = map(np.asarray, heard)
    if np.isnan(score).any() or np.isnan(missed):
        raise InputError(base.BROKEN_MODEL_MESSAGE)
    support = log_sum(np.append(score, missed)) - float(noise)
    missed = np.logaddexp(missed, noise + silent)
    return Rivals(message, score.astype(float), float(missed), int(patterns), bool(used), support)


class Link:
    """The short form for a stream of messages: it holds the memory, and changes its own copy.

    Args:
      decoder: An `Adaptive`.
      memory: Where to start. Default: the decoder's own.
    """

    def __init__(self, decoder: "Adaptive", memory: Memory | None = None) -> None:
        if not hasattr(decoder, "lookahead"):
            raise InputError(f"a Link takes an Adaptive decoder, not {type(decoder).__name__}")
        if not isinstance(memory := decoder.memory if memory is None else memory, Memory):
            raise InputError(f"a memory is a Memory, not {type(memory).__name__}: see Memory.load")
        self.decoder, setting = decoder, steps.Setting(decoder.code, decoder.effort)
        self._learner = Learner(decoder.model, decoder.trigram, memory)
        self._stages = [
            steps.bind(steps.search, setting._replace(stage=stage), decoder.model)
            for stage in range(decoder.effort + 2)
        ]
        self._follow_step = steps.bind(steps.follow, setting, decoder.model)
        self._boundary = steps.bind(steps.boundary, None, decoder.model)
        self._generator = decoder.code.generator.astype(np.float32)
        self._waiting: _Waiting | None = None
        self._tried: tuple[bytes, steps.Heard] | None = None  # The search that `support` made.
        self._text = b""  # The end of the message so far.
        self._fills = 0  # Messages that were seen to end in fill.

    @property
    def memory(self) -> Memory:
        """A copy of the memory as it stands."""
        return self._learner.memory

    def decode(self, llr: ArrayLike) -> messages.DecodedText:
        """Decodes one whole message from its LLRs `[blocks, n]`, and learns from it."""
        values = messages.check_blocks(self.decoder.code, llr)
        decided = [decision for row in values for decision in self.hear(row)] + self.end()
        return messages.as_text(self.as_decoded(decided))

    def hear(
        self, llr: ArrayLike, *, find_ends: bool = False, arrival: Arrival | None = None
    ) -> list[Decision]:
        """Takes the LLRs of the next block, and returns the blocks that are now decided.

        With lookahead a doubtful block is held until the next call, or until `end`.

        Args:
          llr: `[n]`.
          find_ends: For a capture that does not mark its messages: one ends at a block with two
            or more bytes of fill, or where the next block is evidently a start.
          arrival: From `decode_capture`. Without it a block is taken to have been sent, unless the
            latest were noise.
        """
        values = self._checked(llr)
        decided: list[Decision] = []
        rivals = None
        if self._waiting is not None:
            decided, rivals = self._settle_by(values, arrival)
        if find_ends and self._end_at_fill():
            rivals = None
        if rivals is None:
            rivals = self._search(self._learner.cursor, values, arrival)
        if find_ends and self._text and self._is_a_start(rivals):
            self.end()
            rivals = self._search(self._learner.cursor, values, arrival)
        block = _Waiting(rivals, values, arrival)
        if self.decoder.lookahead and rivals.contest > _WAIT_ABOVE:
            self._waiting = block
            return decided
        decided.append(self._decide(block, b"", False))
        if find_ends:
            self._end_at_fill()
        return decided

    def support(self, llr: ArrayLike) -> float:
        """The log likelihood ratio, against noise, that `llr` is a next block that it finds."""
        values, cursor = self._checked(llr), self._learner.cursor
        if self._waiting is not None:
            cursor = self._learner.peek(cursor, self._waiting.rivals.message[0])[0]
        self._tried = None
        self._tried = values.tobytes(), self._heard(cursor, values)
        return log_sum(_rivals(self._tried[1], 0.0).score) - float(self._tried[1].noise)

    def end(self) -> list[Decision]:
        """Ends the message, and returns the block that was held, if any."""
        waiting, self._waiting, self._tried = self._waiting, None, None
        decided = [] if waiting is None else [self._decide(waiting, b"", True)]
        if self._text:
            self._learner.end_message()
            self._text = b""
        return decided

    def compile(self) -> None:
        """Compiles every step now, so that no block waits for that later. Nothing is learnt."""
        learner, llr = self._learner, np.full(self.decoder.code.n, 20, np.float32)
        rivals, paused = self._search(learner.cursor, llr, None), None
        for stage in self._stages:
            _, paused = stage(learner.lessons, learner.trigram, learner.cursor, llr, paused)
        learner.peek(learner.cursor, rivals.message[0])
        self._is_a_start(rivals)
        if self.decoder.lookahead:
            self._follow(rivals, rivals, llr)

    def as_decoded(self, decided: list[Decision]) -> base.Decoded:
        """Decisions as the arrays that every decoder returns."""
        data = np.frombuffer(b"".join(block.data for block in decided), np.uint8)
        message = np.unpackbits(data).reshape(-1, self.decoder.code.k)
        diagnostics = base.Diagnostics._make(
            np.array([getattr(block, name, False) for block in decided], kind)
            for name, kind in zip(base.Diagnostics._fields, "?i?f", strict=True)
        )
        return base.Decoded._make([message, self._encode(data), diagnostics])

    def _encode(self, data: np.ndarray) -> np.ndarray:
        bits = np.unpackbits(data.astype(np.uint8)).reshape(-1, len(self._generator))
        words, coset = (bits @ self._generator % 2).astype(np.uint8), self.decoder.code.coset
        return words if coset is None else words ^ coset

    def _checked(self, llr: ArrayLike) -> Float[np.ndarray, " n"]:
        values = base.check_llr(self.decoder.code, llr)
        if values.ndim != 1:
            raise InputError(f"one block's LLRs have the shape (n,), got {values.shape}")
        return np.clip(values, -LARGEST_LLR, LARGEST_LLR)

    def _heard(self, cursor: Cursor, llr: np.ndarray) -> steps.Heard:
        learner, tried, self._tried = self._learner, self._tried, None
        if tried is not None and tried[0] == llr.tobytes():
            return tried[1]
        inputs = learner.lessons, learner.trigram, cursor, llr
        return stage_by_stage(lambda stage, paused: self._stages[stage](*inputs, paused))

    def _search(self, cursor: Cursor, llr: np.ndarray, arrival: Arrival | None) -> Rivals:
        silent = self._learner.silence if arrival is None else np.float32(-arrival.odds)
        return _rivals(self._heard(cursor, llr), silent)

    def _settle_by(
        self, llr: np.ndarray, arrival: Arrival | None
    ) -> tuple[list[Decision], Rivals | None]:
        """Decides the held block with the next, whose search it returns if that still holds."""
        assert self._waiting is not None
        block, held, learner = self._waiting, self._waiting.rivals, self._learner
        later = self._search(learner.peek(learner.cursor, held.message[0])[0], llr, arrival)
        block = block._replace(rivals=held.after(self._follow(held, later, llr), later))
        # The rescorer weighs one text for each rival, so it gets the next block only if sure.
        following = _bytes(later.message[0]) if later.confidence > _LEARN_ABOVE else b""
        self._waiting, decision = None, self._decide(block, following, False)
        same = decision.data == _bytes(held.message[0]) and not _has_line_end(block, decision.data)
        return [decision], later if same else None

    def _follow(self, held: Rivals, later: Rivals, llr: np.ndarray) -> np.ndarray:
        learner = self._learner
        pair = held.message[: steps.RIVALS], later.message[: steps.FOLLOWERS]
        scores = self._follow_step(learner.lessons, learner.trigram, learner.cursor, *pair, llr)
        return np.asarray(scores, float)

    def _rescore(self, block: _Waiting, following: bytes, ended: bool) -> Rivals:
        rivals, rescorer = block.rivals, self.decoder.rescore
        if rescorer is None or rivals.contest < _RESCORE_ABOVE:
            return rivals
        candidates = rivals.message[: rivals.hopeful]
        texts = [self._text + _bytes(row) + following for row in candidates]
        opinion = np.asarray(rescorer(texts, ended), float)
        if opinion.shape != (len(texts),) or not np.isfinite(opinion).all():
            raise InputError("a rescorer returns one finite log probability for each text")
        # Where the memory knows much that a model of text does not, the rescorer knows little.
        with_memory, alone = np.asarray(self._learner.lessons.surprise) + 1
        say = _RESCORER_SAY * min(with_memory / alone, 1) ** 2
        return rivals.rescored(opinion - self._encode(candidates) @ block.llr, say)

    def _end_at_fill(self) -> bool:
        if ends := messages.ends_in_fill(self._text):
            self._fills += 1
            self.end()
        return ends

    def _is_a_start(self, rivals: Rivals) -> bool:
        learner = self._learner
        ends, ratio = np.asarray(self._boundary(learner.lessons, learner.cursor, rivals.message[0]))
        return bool((ends if self._fills > 1 else min(ends, _UNPADDED_END)) + ratio > _START_ODDS)

    def _decide(self, block: _Waiting, following: bytes, ended: bool) -> Decision:
        rivals, learner = self._rescore(block, following, ended), self._learner
        message, confidence, starts = rivals.message[0], rivals.confidence, not self._text
        if block.arrival is not None:
            agreement = block.llr * (1 - 2.0 * self._encode(message)[0])
            match = float((np.log(2) - np.logaddexp(0, -agreement)).sum())
            confidence = silence.capped(confidence * block.arrival.trust, match)
        data = _bytes(message)
        self._text = (self._text + data)[-_RESCORED_BYTES:]
        if _has_line_end(block, data):
            learner.read_lines(message, confidence > _LEARN_ABOVE)
            self._text = self._text.rpartition(b"\n")[2]
        else:
            learner.read(message, confidence > _LEARN_ABOVE)
        learner.silence = silence.after(float(learner.silence), rivals.support)
        return Decision(data, confidence, rivals.patterns, rivals.used_model, starts)
