"""A receiver for a stream: it decodes each block as it is heard, and learns as it goes."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from semosd_jax.codes import gf2
from semosd_jax.decoders import base, messages
from semosd_jax.decoders.adaptive import search
from semosd_jax.decoders.adaptive.model import Cursor, LinkModel
from semosd_jax.decoders.lists import LARGEST_LLR
from semosd_jax.decoders.map import consult, readings
from semosd_jax.decoders.map.cascade import Searched
from semosd_jax.errors import InputError
from semosd_jax.link import silence
from semosd_jax.link.learner import RUN_BLOCKS, Learner
from semosd_jax.link.memory import Memory
from semosd_jax.link.posterior import BlockPosterior
from semosd_jax.runtime import compiler, cores
from semosd_jax.text.blocks import CONTEXT_BYTES, make_context

# The confidence above which a block is learnt. At 0.9 a new link on a poor channel starts so slowly
# that it lost 1.4 to 1.9 times as many blocks of the sensor and GPS validation files at -3 dB.
_LEARN_ABOVE = 0.5
_WAIT_ABOVE = 1e-4  # The competing mass above which a block waits for the next. Chosen by hand.
# A block that leads the other candidates and the missed mass by so many nats neither waits nor is
# searched again.
_CLEAR_LEADS = np.log(2 / _WAIT_ABOVE), np.log(2 / (1 - readings.SURE))
# The log odds above which a block starts a message, and the most log probability that an end gets
# until the traffic has shown padding. Tuned on the same files as the mixer.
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


class _Incoming(NamedTuple):
    """A block to decode: its LLRs as given, their first reading, and any `Arrival`."""

    given: Float[np.ndarray, " n"]
    first: Float[np.ndarray, " n"]
    arrival: Arrival | None = None

    def ends_line(self, data: bytes) -> bool:
        """Whether a message ends inside the block, if it holds `data`."""
        return self.arrival is not None and self.arrival.has_lines and b"\n" in data


def _bytes(message: np.ndarray) -> bytes:
    return message.astype(np.uint8).tobytes()


def _as_run(llr: Float[np.ndarray, "blocks n"]) -> Float[np.ndarray, "run n"]:
    """LLRs padded to `RUN_BLOCKS` blocks, so that only one shape is compiled."""
    return np.concatenate([llr, np.zeros((RUN_BLOCKS - len(llr), llr.shape[1]), np.float32)])


def _read(llr: Float[np.ndarray, "blocks n"], is_first: bool) -> Float[np.ndarray, "blocks n"]:
    """The first or the second reading of each block. See `readings.read`."""
    read, result = compiler.jit(readings.read), llr.copy()
    for start in range(0, len(llr), RUN_BLOCKS):
        run = result[start : start + RUN_BLOCKS]
        wanted = np.arange(RUN_BLOCKS) < len(run)
        run[:] = np.asarray(read(_as_run(run), is_first, wanted))[wanted]
    return result


def _incoming(llr: Float[np.ndarray, "blocks n"]) -> list[_Incoming]:
    given = np.clip(llr, -LARGEST_LLR, LARGEST_LLR)
    return list(map(_Incoming, given, _read(given, True)))


class Link:
    """A receiver for a stream of messages. It holds a copy of the memory, and learns in place.

    Args:
      decoder: An `Adaptive`.
      memory: Where to start. Default: the decoder's own.
    """

    def __init__(self, decoder: Any, memory: Memory | None = None) -> None:
        self.decoder = decoder
        # `Adaptive` makes links, so this file cannot import it.
        if not (isinstance(decoder, base.Decoder) and hasattr(decoder, "lookahead")):
            raise InputError(f"a Link takes an Adaptive decoder, not {type(decoder).__name__}")
        self._learner = Learner(decoder, self.decoder.memory if memory is None else memory)
        self._held: tuple[_Incoming, BlockPosterior] | None = None  # It waits for the next block.
        # The steps of the next block's search that have already run, by their stage and LLRs.
        self._done: dict[tuple[int, bytes], Any] = {}
        self._text = b""  # The end of the message so far.
        self._padded = 0  # Messages that were seen to end in padding.

    @property
    def memory(self) -> Memory:
        """A copy of the memory as it stands."""
        return self._learner.memory

    def decode(self, llr: ArrayLike) -> messages.DecodedText:
        """Decodes one whole message from its LLRs `[blocks, n]`, and learns from it."""
        blocks, decided = _incoming(messages.check_blocks(self.decoder.code, llr)), []
        while blocks:
            most = self._learner.run_blocks()
            if most and self._held is None and not self._done:
                new = self._clear_run(np.array([block.first for block in blocks[:most]]))
                del blocks[: len(new)]
            else:
                new = self._hear(blocks.pop(0), False)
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
        return self._hear(self._checked(llr)._replace(arrival=arrival), find_ends)

    def support(self, llr: ArrayLike) -> float:
        """The log likelihood ratio that `llr` is the next block, against noise.

        Nothing is decided, and `hear` will not search the same block again.
        """
        block, self._done = self._checked(llr), {}
        return BlockPosterior.of(self._search(self._next_cursor(), block)[0], 0.0).support

    def end(self) -> list[Decision]:
        """Ends the message, and returns the block that was held, if any."""
        held, self._held, self._done = self._held, None, {}
        decided = [] if held is None else [self._decide(*held)]
        if self._text:
            self._learner.end_message()
            self._text = b""
        return decided

    def compile(self) -> None:
        """Compiles every step now, so that no block waits for that later. Nothing is learnt."""
        learner, llr = self._learner, self._checked(np.full(self.decoder.code.n, 20.0)).first
        found, begun = self._stage(0)(learner.cursor, llr)
        posterior, inputs = BlockPosterior.of(found, 0.0), (learner.cursor, llr, begun)
        later = range(self.decoder.effort + 1, 0, -1)  # The slowest to compile goes first.
        steps = [functools.partial(self._stage(stage), *inputs) for stage in later]
        steps.append(functools.partial(self._is_a_start, posterior))
        steps.append(functools.partial(self._stage(readings.JOIN), *inputs, begun))
        if consult.may_ask(self.decoder.lm, 0.0):
            steps.insert(0, functools.partial(self._consulted, learner.cursor, begun))
        if self.decoder.lookahead:
            steps.append(functools.partial(self._follow, posterior, posterior))
        list(cores.in_order(operator.call, steps, cores.usable()))
        # These two use up the state, so they cannot run beside the others.
        learner.peek(posterior.message[0])
        self._clear_run(llr[None][:0])

    def _checked(self, llr: ArrayLike) -> _Incoming:
        values = base.check_llr(self.decoder.code, llr)
        if values.ndim != 1:
            raise InputError(f"one block's LLRs have the shape (n,), got {values.shape}")
        return _incoming(values[None])[0]

    def _hear(self, block: _Incoming, find_ends: bool) -> list[Decision]:
        decided, posterior = self._decide_held(block)
        if (find_ends and self._end_at_padding()) or posterior is None:
            posterior = self._posterior(block)
        if find_ends and self._text and self._is_a_start(posterior):
            self.end()
            posterior = self._posterior(block)
        if self.decoder.lookahead and posterior.competing_mass > _WAIT_ABOVE:
            self._held = block, posterior
            return decided
        decided.append(self._decide(block, posterior))
        if find_ends:
            self._end_at_padding()
        return decided

    def _next_cursor(self) -> Cursor:
        """Where the next block starts, if any held block is its best candidate."""
        learner = self._learner
        return learner.cursor if self._held is None else learner.peek(self._held[1].message[0])

    def _stage(self, stage: int) -> Any:
        """`search.one_stage`, compiled, which takes a cursor, LLRs and the searches before it."""
        return self._learner.step(search.one_stage, self.decoder.code, self.decoder.effort, stage)

    def _search(self, cursor: Cursor, block: _Incoming) -> tuple[search.BestMessages, Searched]:
        """The block's best messages and their search. Its steps are left in `_done`."""

        def run(stage: int, llr: np.ndarray, *before: Any) -> Any:
            if (key := (stage, llr.tobytes())) not in self._done:
                self._done[key] = self._stage(stage)(cursor, llr, *before)
            return self._done[key]

        def confidence(found: search.BestMessages) -> float:
            return BlockPosterior.of(found, -np.inf).confidence

        return readings.search_in_steps(
            run, block.first, lambda: _read(block.given[None], False)[0], confidence
        )

    def _posterior(self, block: _Incoming) -> BlockPosterior:
        """Searches the next block, and weighs its candidates against noise."""
        cursor = self._next_cursor()
        (found, searched), self._done = self._search(cursor, block), {}
        silent = self._learner.silence if block.arrival is None else -np.float32(block.arrival.odds)
        posterior = BlockPosterior.of(found, silent)
        # Where noise alone is expected, every block would be in doubt.
        if silent < 0 and consult.may_ask(self.decoder.lm, posterior.confidence):
            return BlockPosterior.of(self._consulted(cursor, searched), silent)
        return posterior

    def _consulted(self, cursor: Cursor, searched: Searched) -> search.BestMessages:
        """The next block's best messages once the pretrained model has been asked."""
        text = self._text + (b"" if self._held is None else _bytes(self._held[1].message[0]))
        step = self._learner.step(search.consulted, self.decoder.code)
        return step(cursor, make_context(text), self.decoder.lm, searched)

    def _clear_run(self, llr: Float[np.ndarray, "blocks n"]) -> list[Decision]:
        """Decides the first blocks, for as long as `hear` would surely learn each at once."""
        learner, decided = self._learner, []
        leads = np.array([*_CLEAR_LEADS, silence.clear_lead(learner.silence)], np.float32)
        step = learner.step(search.clear_run, self.decoder.code, self.decoder.effort)
        inputs = learner.cursor, _as_run(llr), np.int32(len(llr)), leads
        learner.cursor, table, last, count = learner.update(step, *inputs)
        table, clear = [np.asarray(x) for x in table], int(np.asarray(count))
        learner.keep(table[0][:clear, 0].ravel())
        rows = list(map(search.BestMessages, *(x[: clear + 1] for x in table)))
        if clear < len(llr):
            self._done = {(0, llr[clear].tobytes()): (rows[clear], last)}
        for found in rows[:clear]:
            posterior = BlockPosterior.of(found, learner.silence)
            decided.append(self._recorded(posterior, posterior.confidence))
        return decided

    def _decide_held(self, block: _Incoming) -> tuple[list[Decision], BlockPosterior | None]:
        """Decides any held block by the next. Also returns that one's posterior, if still valid."""
        if self._held is None:
            return [], None
        (earlier, held), later = self._held, self._posterior(block)
        posterior = held.after(self._follow(held, later), later)
        self._held, decision = None, self._decide(earlier, posterior)
        is_valid = decision.data == _bytes(held.message[0]) and not earlier.ends_line(decision.data)
        return [decision], later if is_valid else None

    def _follow(self, held: BlockPosterior, later: BlockPosterior) -> np.ndarray:
        """The scores of the later block's best candidates behind each of the held block's."""
        step = self._learner.step(search.follow, self.decoder.code)
        pair = held.message[: search.CANDIDATES], later.message[: search.FOLLOWERS]
        return np.asarray(step(self._learner.cursor, *pair, later.searched.llr), float)

    def _end_at_padding(self) -> bool:
        """Ends the message if it evidently ends in padding, and returns whether it did."""
        if ends := messages.ends_in_padding(self._text):
            self._padded += 1
            self.end()
        return ends

    def _is_a_start(self, posterior: BlockPosterior) -> bool:
        """Whether the block's best candidate evidently starts a new message."""
        step = self._learner.step(LinkModel.message_end)
        ends, ratio = np.asarray(step(self._learner.cursor, posterior.message[0]))
        return bool((ends if self._padded > 1 else min(ends, _UNPADDED_END)) + ratio > _START_ODDS)

    def _decide(self, block: _Incoming, posterior: BlockPosterior) -> Decision:
        """Takes the best candidate, and learns it if it is likely enough."""
        learner, message, confidence = self._learner, posterior.message[0], posterior.confidence
        if block.arrival is not None:
            match = silence.log_ratio(posterior.searched.llr * (1 - 2.0 * self._encode(message)[0]))
            confidence = silence.capped(confidence * block.arrival.trust, match)
        decision = self._recorded(posterior, confidence)
        if not block.ends_line(decision.data):
            learner.read(message, confidence > _LEARN_ABOVE)
            return decision
        for byte in message[:, None]:
            learner.read(byte, confidence > _LEARN_ABOVE)
            if byte[0] == ord("\n"):
                learner.end_message()
        self._text = self._text.rpartition(b"\n")[2]
        return decision

    def _recorded(self, posterior: BlockPosterior, confidence: float) -> Decision:
        """Adds the best candidate to the message so far, and updates the odds of silence."""
        data, starts, searched = _bytes(posterior.message[0]), not self._text, posterior.searched
        self._text = (self._text + data)[-CONTEXT_BYTES:]
        self._learner.silence = silence.after(float(self._learner.silence), posterior.support)
        return Decision(data, confidence, int(searched.patterns), bool(searched.used_model), starts)

    def _as_decoded(self, decided: list[Decision]) -> base.Decoded:
        """Decisions as the arrays that every decoder returns."""
        data = np.frombuffer(b"".join(block.data for block in decided), np.uint8)
        kinds = "bool", "int32", "bool", "float32"
        names = "failed", "patterns", "used_model", "confidence"  # No block has `failed`.
        told: dict[str, Any] = {
            name: np.array([getattr(block, name, False) for block in decided], kind)
            for name, kind in zip(names, kinds, strict=True)
        }
        diagnostics = base.Diagnostics(**told, scored=told["patterns"])
        message = np.unpackbits(data).reshape(-1, self.decoder.code.k)
        return base.Decoded._make([message, self._encode(data), diagnostics])

    def _encode(self, data: np.ndarray) -> np.ndarray:
        """The codewords of whole blocks of bytes, worked out on the host."""
        code = self.decoder.code
        bits = np.unpackbits(data.astype(np.uint8)).reshape(-1, 1, code.k)
        words = gf2.multiply(bits, code.generator)[:, 0]  # By rows, which wakes no BLAS thread.
        return words if code.coset is None else words ^ code.coset
