"""From windows to blocks: the decoder's output, with the uncertainty of the earlier stages."""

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
from semosd_jax.link.link import Arrival, Decision, Link
from semosd_jax.modes.capture.framing import Framing
from semosd_jax.modes.capture.presence import PresenceFilter
from semosd_jax.modes.capture.sync.alignment import Aligned
from semosd_jax.modes.capture.sync.code_fit import SCALES
from semosd_jax.modes.capture.sync.trellis import SyncPosterior
from semosd_jax.text.blocks import CONTEXT_BYTES, make_context

# A text decoder is slowest on noise, so it tries only a gap's first windows, and then one in four.
_TRIED_IN_A_GAP, _TRIED_EVERY = 8, 4
_SUREST = -silence.START  # Log odds: no block is surer to have been sent than in a sweep.
_BATCH = 64  # Blocks. Compiling for a second size would cost more than it saves.


class Block(NamedTuple):
    """A decoded block of a capture.

    Attributes:
      bits: Its message bits.
      confidence: The probability that they were sent, or None if the decoder gives none.
      failed: Berlekamp-Massey gave up on it.
      starts: It is the first block of a message.
      ends: It is evidently the last block of a message.
      position: How many values of the capture come before it.
      row: Its number from 1, with gaps counted in blocks.
      belief: The confidence, or a rough one from the channel alone if the decoder gives none.
    """

    bits: UInt8[np.ndarray, " k"]
    confidence: float | None
    failed: bool
    starts: bool
    ends: bool
    position: int
    row: int
    belief: float

    @property
    def data(self) -> bytes:
        """The bits as bytes, any padding included."""
        return np.packbits(self.bits).tobytes()


class _Output(NamedTuple):
    """What a decoder without a memory made of a window.

    `match` is its codeword's log likelihood ratio against random signs, and `support` that plus
    its log prior. `probability` is the confidence, or else a posterior by the channel alone.
    """

    bits: UInt8[np.ndarray, " k"]
    failed: bool
    has_confidence: bool
    probability: float
    support: float
    match: float


class WindowDecoder:
    """Decodes windows in order, and gives a `Block` for each that holds one.

    If `independent`, no block is the context of another, and none ends a message.
    """

    def __init__(self, receiver: base.Decoder | Link, framing: Framing, independent: bool) -> None:
        self._receiver, self._framing, self._independent = receiver, framing, independent
        self._text, self._starts, self._row, self.presence = b"", True, 0, PresenceFilter()
        # Of each block that is not yet given out: its position, its row and its sign's probability.
        self._pending: collections.deque[tuple[int, int, float]] = collections.deque()

    def __call__(
        self, aligned: Aligned, llr: Float[np.ndarray, "steps n"], read_right: float
    ) -> Iterator[Block]:
        """The blocks that are now decided. `read_right` is what `diagnosis.OtherReadings` gives."""
        receiver, presence, batch = self._receiver, self.presence, []
        if not isinstance(receiver, Link) and (self._independent or not receiver.reads_context):
            batch = _outputs(_in_batches(receiver, llr), aligned, slice(None))
        for index, step in enumerate(map(SyncPosterior, *aligned.posterior)):
            position, by_later = int(aligned.windows.start[index]), float(aligned.by_later[index])
            self._row += 1
            if self._framing.passes_mark(position + llr.shape[1] // 2):
                yield from self.end_message()
            is_due = presence.gap < _TRIED_IN_A_GAP or presence.gap % _TRIED_EVERY == 0
            if aligned.evidence.is_blank[index] or not (step.is_block or is_due or batch):
                yield from self._pass_gap()
                continue
            needs_support = presence.needs_support(step, by_later)
            if isinstance(receiver, Link):
                support = receiver.support(llr[index]) if needs_support else -np.inf
            else:
                output = batch[index] if batch else self._read(aligned, llr, index, needs_support)
                support = -np.inf if output.failed else output.support
            if (present := presence(step, by_later, support)) is None:
                yield from self._pass_gap()
                continue
            self._pending.append((position, self._row, signed := float(step.signed)))
            (odds, chance), trust = present, read_right * float(step.placed)
            if isinstance(receiver, Link):
                yield from self._hear(receiver, llr[index], odds, trust)
            else:
                belief = silence.capped(output.probability * chance * trust * signed, output.match)
                yield self._block(output.bits, belief, output.has_confidence, output.failed)

    def end_message(self) -> Iterator[Block]:
        """Ends the message, and gives any block that a link held back for its lookahead."""
        if isinstance(self._receiver, Link):
            yield from map(self._from_link, self._receiver.end())
        self._text, self._starts = b"", True

    def _pass_gap(self) -> Iterator[Block]:
        self.presence.pass_gap()
        if self._framing.rule != "marks":
            yield from self.end_message()

    def _hear(self, link: Link, llr: np.ndarray, odds: float, trust: float) -> Iterator[Block]:
        # An uncertain sign is the same for all blocks, so it does not bar learning.
        rule = self._framing.rule
        arrival = Arrival(min(odds, _SUREST), trust, rule == "lines")
        return map(self._from_link, link.hear(llr, find_ends=rule == "spaces", arrival=arrival))

    def _from_link(self, decision: Decision) -> Block:
        self._starts |= decision.starts and self._framing.rule == "spaces"
        (_, _, signed), data = self._pending[0], np.frombuffer(decision.data, np.uint8)
        return self._block(np.unpackbits(data), decision.confidence * signed, True, False)

    def _read(self, aligned: Aligned, llr: np.ndarray, index: int, with_score: bool) -> _Output:
        """Decodes one window after the text so far. `with_score`, the model adds to its support."""
        decoder, own = self._receiver, llr[index]
        assert isinstance(decoder, base.Decoder)
        found = jax.tree.map(lambda x: np.asarray(x)[None], decoder(own, self._text))
        (output,) = _outputs(found, aligned, slice(index, index + 1))
        if with_score and isinstance(decoder, Scoring):
            score = decoder.score(found.message, own[None], make_context(self._text)[None])
            support = float(score[0]) + silence.log_ratio(np.abs(own))
            output = output._replace(support=max(output.support, support))
        # A text decoder's word is often right where the channel alone would not choose it.
        return output if output.has_confidence else output._replace(probability=1.0)

    def _block(self, bits: np.ndarray, belief: float, is_confidence: bool, failed: bool) -> Block:
        """The oldest pending block, whose bytes join the message so far."""
        (position, row, _), starts = self._pending.popleft(), self._starts
        text = ((b"" if starts else self._text) + np.packbits(bits).tobytes())[-CONTEXT_BYTES:]
        self._starts = ends = not self._independent and self._framing.ends(text)
        if self._framing.rule == "lines":
            text = text.rpartition(b"\n")[2]
        self._text, confidence = b"" if ends else text, belief if is_confidence else None
        return Block(bits, confidence, failed, starts, ends, position, row, belief)


def _in_batches(decoder: base.Decoder, llr: Float[np.ndarray, "steps n"]) -> base.Decoded:
    spare = -len(llr) % min(_BATCH, decoder.batch_size)
    padded = np.pad(llr, [(0, spare), (0, 0)], constant_values=base.CERTAIN)
    parts = [decoder(padded[first : first + _BATCH]) for first in range(0, len(padded), _BATCH)]
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(llr)], *parts)


def _outputs(found: base.Decoded, aligned: Aligned, steps: slice) -> list[_Output]:
    """The words found in some windows, each with evidence like that of the words in `code_fit`."""
    values, own = jax.tree.map(lambda x: x[steps], (aligned.windows.values, aligned.evidence))
    agreement = np.where(found.codeword, -values, values)

    def match(scale: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        llr = np.clip(agreement[which] * scale[which, None], -80, 80).astype(np.float32)
        return (math.log(2) - np.log(1 + np.exp(-llr))).sum(1, dtype=float)

    differs = found.codeword != own.word
    best, unlisted = match(own.scale, slice(None)), differs.any(1)
    for size in SCALES if unlisted.any() else ():  # Its scale was estimated without this word.
        best[unlisted] = np.maximum(best[unlisted], match(size / own.local_level, unlisted))
    support = best - found.message.shape[1] * math.log(2) - math.log(len(SCALES))
    support[(values == values[:, :1]).all(1)] = 0
    ahead = (agreement * differs).sum(1) * own.scale
    posterior = special.expit(np.where(unlisted, ahead - np.logaddexp(0, -own.lead), own.lead))
    failed, confidence = found.diagnostics.failed, found.diagnostics.confidence
    has_confidence = np.full(len(best), confidence is not None)
    columns = failed, has_confidence, posterior if confidence is None else confidence, support, best
    return list(map(_Output, found.message, *(column.tolist() for column in columns)))
