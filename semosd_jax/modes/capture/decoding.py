"""From slots to blocks: the decoder's verdict, joined with the doubts of the earlier stages."""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, UInt8
from scipy import special

from semosd_jax.decoders import base
from semosd_jax.decoders.protocols import Scoring
from semosd_jax.link import silence
from semosd_jax.link.link import Link
from semosd_jax.link.receiver import Arrival, Decision
from semosd_jax.modes.capture.framing import Framing
from semosd_jax.modes.capture.presence import Judge, Slot
from semosd_jax.modes.capture.sync.alignment import Slots
from semosd_jax.modes.capture.sync.code_fit import SCALES
from semosd_jax.text.blocks import CONTEXT_BYTES, make_context

_TRIED_IN_A_GAP, _TRIED_EVERY = 8, 4  # Slots. Noise is what a text decoder is slowest on.
_SUREST = -silence.START  # Log odds: no block is surer to have been sent than in a sweep.
_BATCH = 64  # Blocks. Compiling for a second size would cost more than it saves.


class _Fields(NamedTuple):
    bits: UInt8[np.ndarray, " k"]
    confidence: float | None
    failed: bool
    starts: bool


class Block(_Fields):
    """A decoded block of a capture: a tuple of its first four attributes.

    Attributes:
      bits: Its message bits.
      confidence: The probability that they were sent, or None if the decoder gives none.
      failed: Berlekamp-Massey gave up on it.
      starts: It is the first block of a message.
      ends: It is evidently the last.
      position: The values of the capture before it.
      row: Its number from 1, with gaps counted in blocks.
      belief: The confidence, or a rough one from the channel alone if the decoder gives none.
    """

    ends: bool
    position: int
    row: int
    belief: float

    @property
    def data(self) -> bytes:
        """The bits as bytes, any padding included."""
        return np.packbits(self.bits).tobytes()


class _Verdict(NamedTuple):
    """A decoder's output.

    `match` is its codeword's log likelihood ratio against random signs, `support` that times its
    prior, and `share` its posterior by the channel alone.
    """

    bits: UInt8[np.ndarray, " k"]
    confidence: float | None
    failed: bool
    support: float
    share: float
    match: float


class Decoding:
    """Decodes slots in order, and gives a `Block` for each that holds one.

    Args:
      receiver: A decoder, or a `Link`.
      framing: Ends the messages.
      independent: No block is the context of another.

    Attributes:
      judge: Of which slots hold blocks.
    """

    def __init__(self, receiver: base.Decoder | Link, framing: Framing, independent: bool) -> None:
        self._receiver, self._framing, self._independent = receiver, framing, independent
        self._text, self._starts, self._row, self._gap = b"", True, 0, 0
        self._held: collections.deque[Slot] = collections.deque()
        self.judge = Judge()

    def __call__(
        self, slots: Slots, llr: Float[np.ndarray, "slots n"], trust: float
    ) -> Iterator[Block]:
        """The blocks that are now decided. `trust` is that the code is read the right way."""
        receiver, verdicts = self._receiver, None
        if not isinstance(receiver, Link) and (self._independent or not receiver.reads_context):
            verdicts = _verdicts(_in_batches(receiver, llr), slots, slice(None))
        for index, slot in enumerate(self._rows(slots, trust)):
            if self._framing.passes_mark(slot.position):
                yield from self.end_message()
            is_tried = self._gap < _TRIED_IN_A_GAP or self._gap % _TRIED_EVERY == 0 or verdicts
            if slot.is_blank or not (slot.present > 0.5 or is_tried):
                yield from self._pass_gap()
            elif isinstance(receiver, Link):
                yield from self._by_link(receiver, slot, llr[index])
            elif verdicts:
                yield from self._by_decoder(slot, verdicts[index])
            else:
                yield from self._by_decoder(slot, self._in_context(slot, slots, llr, index))

    def end_message(self) -> Iterator[Block]:
        """Gives any block that was held for the next."""
        if isinstance(self._receiver, Link):
            yield from self._from_link(self._receiver.end())
        self._text, self._starts = b"", True

    def _rows(self, slots: Slots, trust: float) -> Iterator[Slot]:
        rows = self._row + 1 + np.arange(len(slots.start))
        self._row += len(rows)
        columns = slots.start, rows, slots.evidence.is_blank, slots.present, slots.odds
        more = (
            trust * slots.placed,
            slots.signed,
            slots.fitting,
            slots.by_parity,
            slots.by_law_alone,
        )
        return map(Slot, *(column.tolist() for column in (*columns, *more)))

    def _pass_gap(self) -> Iterator[Block]:
        self._gap += 1
        self.judge.pass_gap()
        if self._framing.rule != "marks":
            yield from self.end_message()

    def _by_link(self, link: Link, slot: Slot, llr: np.ndarray) -> Iterator[Block]:
        found = self.judge(slot, link.support(llr) if self.judge.needs_support(slot) else -np.inf)
        if found is None:
            yield from self._pass_gap()
            return
        self._gap, rule = 0, self._framing.rule
        # A sign that stays in doubt is the same for all blocks, so it does not bar learning.
        arrival = Arrival(min(found.odds, _SUREST), slot.trust, rule == "lines")
        self._held.append(slot)
        yield from self._from_link(link.hear(llr, find_ends=rule == "spaces", arrival=arrival))

    def _from_link(self, decided: list[Decision]) -> Iterator[Block]:
        for decision in decided:
            slot, bits = self._held.popleft(), np.unpackbits(np.frombuffer(decision.data, np.uint8))
            self._starts |= decision.starts and self._framing.rule == "spaces"
            confidence = decision.confidence * slot.signed
            yield self._block(slot, bits, confidence, False, confidence)

    def _in_context(self, slot: Slot, slots: Slots, llr: np.ndarray, index: int) -> _Verdict:
        decoder, own = self._receiver, llr[index]
        assert isinstance(decoder, base.Decoder)
        found = jax.device_get(decoder(own, self._text))
        (verdict,) = _verdicts(
            jax.tree.map(lambda x: x[None], found), slots, slice(index, index + 1)
        )
        if self.judge.needs_support(slot) and isinstance(decoder, Scoring):
            score = decoder.score(found.message[None], own[None], make_context(self._text)[None])
            support = float(score[0]) + silence.log_ratio(np.abs(own))
            verdict = verdict._replace(support=max(verdict.support, support))
        # A text decoder's word is often right where the channel alone would not choose it.
        return verdict._replace(share=1.0)

    def _by_decoder(self, slot: Slot, verdict: _Verdict) -> Iterator[Block]:
        found = self.judge(slot, -np.inf if verdict.failed else verdict.support)
        if found is None:
            yield from self._pass_gap()
            return
        self._gap, own = 0, verdict.share if verdict.confidence is None else verdict.confidence
        belief = silence.capped(own * found.chance * slot.trust * slot.signed, verdict.match)
        confidence = None if verdict.confidence is None else belief
        yield self._block(slot, verdict.bits, confidence, verdict.failed, belief)

    def _block(
        self, slot: Slot, bits: np.ndarray, confidence: float | None, failed: bool, belief: float
    ) -> Block:
        block = Block(bits, confidence, failed, self._starts)
        self._text = (self._text * (not self._starts) + block.data)[-CONTEXT_BYTES:]
        block.ends = self._starts = not self._independent and self._framing.ends(self._text)
        block.position, block.row, block.belief = slot.position, slot.row, belief
        if block.ends or self._framing.rule == "lines":
            self._text = b"" if block.ends else self._text.rpartition(b"\n")[2]
        return block


def _in_batches(decoder: base.Decoder, llr: Float[np.ndarray, "slots n"]) -> base.Decoded:
    spare = -len(llr) % min(_BATCH, decoder.batch_size)
    padded = np.pad(llr, [(0, spare), (0, 0)], constant_values=base.CERTAIN)
    parts = [decoder(padded[first : first + _BATCH]) for first in range(0, len(padded), _BATCH)]
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(llr)], *parts)


def _verdicts(found: base.Decoded, slots: Slots, rows: slice) -> list[_Verdict]:
    """With each word's evidence, as `code_fit` has it for the words that OSD lists."""
    own = jax.tree.map(lambda x: x[rows], slots.evidence)
    values, message = slots.values[rows], found.message.shape[1] * math.log(2)
    agreement = np.where(found.codeword, -values, values)

    def match(scale: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        llr = np.clip(agreement[which] * scale[which, None], -80, 80).astype(np.float32)
        return (math.log(2) - np.log(1 + np.exp(-llr))).sum(1, dtype=float)

    differs = found.codeword != own.word
    best, unlisted = match(own.scale, slice(None)), differs.any(1)
    for size in SCALES if unlisted.any() else ():  # Its scale was estimated without this word.
        best[unlisted] = np.maximum(best[unlisted], match(size / own.usual_level, unlisted))
    is_stuck = (values == values[:, :1]).all(1)
    support = np.where(is_stuck, 0, best - message - math.log(len(SCALES)))
    ahead = (agreement * differs).sum(1) * own.scale
    share = special.expit(np.where(unlisted, ahead - np.logaddexp(0, -own.lead), own.lead))
    told = found.diagnostics
    sure = [None] * len(best) if told.confidence is None else told.confidence.tolist()
    columns = (x.tolist() for x in (told.failed, support, share, best))
    return list(map(_Verdict, found.message, sure, *columns))
