"""Warnings where a capture is not as its arguments say, which name the likely cause."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import special

from semosd_jax.channels.bounds import capacity_and_dispersion
from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code
from semosd_jax.io.files import note
from semosd_jax.modes.capture.decoding import Block
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync import byte_models, evidence
from semosd_jax.modes.capture.sync.alignment import Aligned
from semosd_jax.modes.capture.sync.code_fit import SCALES
from semosd_jax.modes.capture.sync.search import OffsetSearch
from semosd_jax.modes.capture.sync.windows import Alignment, CaptureBuffer

_EVIDENT = 12.0  # In nats.
_JUDGED_BYTES = 4096  # The first bytes of a capture, on which its other readings are judged.
_SAMPLE_VALUES = 2048  # The stretch on which other layouts are tried.
_MOST_NOTES = 5
# Of BPSK in Gaussian noise, in nats, with each of `SCALES` taken for about the mean LLR.
_CAPACITY = math.log(2) * capacity_and_dispersion(np.maximum(SCALES - 0.5, 0.2) / 2)[0]


class OtherReadings:
    """Other ways to take a message from the same codewords, which no parity can tell apart."""

    def __init__(self, code: Code) -> None:
        self._code, self._bytes = code, 0
        self._sums = np.zeros((3, byte_models.TEXT.shape[1]))
        self._order = FrameLayout.of(code.n, lsb_first=True).order
        both = np.vstack([code.generator, code.generator[:, self._order]])
        self._keeps_code = code.n <= 1024 and gf2.rank(both) == code.k

    def take(self, aligned: Aligned) -> float:
        """The probability that the code's own reading is right. If it is low, a note says so."""
        code, own = self._code, aligned.evidence
        words = own.word[aligned.posterior.is_block & (own.lead > 0)]
        if len(words) and self._bytes < _JUDGED_BYTES and code.k % 8 == 0:
            given = evidence.message_bytes(code, words)
            turned = evidence.message_bytes(code, words[:, self._order])
            last = np.packbits(words[:, -code.k :], axis=1)
            data = np.stack([given, last, turned if self._keeps_code else given])
            self._sums += np.maximum(byte_models.of_bytes(byte_models.TEXT, data), -3).sum(1)
            self._bytes += given.size
        text = np.maximum(self._sums.max(1), 0)
        # Text that is read from the wrong bits still has many of its bytes.
        shares = special.softmax(text - _EVIDENT * np.array([0, 1, 1]))
        if shares[0] < 0.5:
            flag = ("--message_at=last", "--lsb_first")[shares[1:].argmax()]
            note(f"the blocks fit the code, but hold text only if read another way: try {flag}")
        return float(shares[0])


class AlignmentNotes:
    """Says where the blocks were found, and when they move or their sign is uncertain."""

    def __init__(self, buffer: CaptureBuffer, offset: int, sign: int) -> None:
        self._buffer, self._alignment = buffer, Alignment(offset % buffer.layout.period, sign)
        self._notes = self._run = self._unsigned = 0
        self._end: int | None = None  # Of the latest block.
        # The latest runs' blocks and the gaps after them, and the values in such gaps.
        self._frames: collections.deque[tuple[int, int]] = collections.deque(maxlen=2)
        self._markers: collections.deque[np.ndarray] = collections.deque(maxlen=16)

    def take(self, alignment: Alignment, aligned: Aligned) -> None:
        """Takes the next windows, which have this alignment."""
        starts = aligned.windows.start[is_block := aligned.posterior.is_block]
        if not len(starts):
            return
        first, before = int(starts[0]), self._alignment
        if self._end is None:
            if alignment.phase != before.phase:
                self._say(f"the first block starts after {first:,} values; --offset says where")
            if alignment.sign != before.sign:
                note(
                    "the capture decodes far better with a positive value as 1, so "
                    "--positive_is_one is assumed; --nopositive_is_one overrules that"
                )
        elif alignment != before:
            self._moved(first - self._end, first, alignment.phase != before.phase)
            if alignment.sign != before.sign:
                self._say(f"the polarity turns before value {first + 1:,}")
        self._alignment, self._end = alignment, int(starts[-1]) + self._buffer.layout.n
        self._run += len(starts)
        earlier = self._unsigned
        self._unsigned += int((aligned.posterior.signed[is_block] < 0.9).sum())
        if earlier < 4 <= self._unsigned:
            note(
                "on this code only text shows the sign, so blocks of other data stay in doubt: "
                "--positive_is_one or --nopositive_is_one settles it"
            )

    def _moved(self, gap: int, first: int, is_shifted: bool) -> None:
        """Notes a slip, or a sync word if the same values fill the gaps between equal runs."""
        n, frame = self._buffer.layout.n, (self._run, gap)
        if frame not in self._frames:
            self._markers.clear()
        self._frames.append(frame)
        self._run = 0
        if 8 <= gap <= 2 * n and not len(self._buffer.layout.sync):
            self._markers.append(self._buffer.between(first - gap, first) * self._alignment.sign)
        total = np.sum(self._markers, 0)
        if len(self._markers) == 3 and np.abs(total).sum() > 0.85 * np.abs(self._markers).sum() > 0:
            word = np.packbits(total < 0).tobytes().hex()[: gap // 4]
            note(
                f"the same {gap} values stand before every {frame[0]} block(s), as a sync word "
                f"would: try --sync_word={word} --frame_blocks={frame[0]}"
            )
            self._notes = _MOST_NOTES
        elif is_shifted and gap < 2 * n:
            shift = (gap + n // 2) % n - n // 2
            self._say(f"the blocks move by {shift:+d} value(s) before value {first + 1:,}")

    def _say(self, text: str) -> None:
        self._notes += 1
        if self._notes <= _MOST_NOTES:
            note(text + "; later moves are not noted" * (self._notes == _MOST_NOTES))


class FitCheck:
    """Compares the evidence that the magnitudes promise with what the parity checks give.

    Attributes:
      windows: How many windows that are not all zeros it has taken.
    """

    def __init__(self, code: Code, buffer: CaptureBuffer, signs: tuple[int, ...]) -> None:
        self._code, self._buffer, self._signs, self.windows = code, buffer, signs, 0
        self._promised = self._given = self._best = 0.0
        self._sample, self._said = np.zeros(0), False  # The most promising stretch, by `_best`.
        self._last: Block | None = None

    def take(self, aligned: Aligned) -> None:
        """Takes the next windows."""
        code, (windows, own, posterior, _) = self._code, aligned
        capacity = _CAPACITY[own.magnitudes_fit.argmax(1)] * (windows.values != 0).sum(1)
        promised = np.maximum(capacity - code.k * math.log(2), 0) * (np.ptp(windows.values, 1) > 0)
        self._promised += promised.sum()
        self._given += np.maximum(posterior.by_parity, 0)[posterior.is_block].sum()
        self.windows += int((~own.is_blank).sum())
        count = min(max(_SAMPLE_VALUES // code.n, 2), len(promised))
        runs = np.convolve(promised + 1e-3 * ~own.is_blank, np.ones(count), "valid")
        if runs.max() > self._best:
            self._best, first = runs.max(), int(runs.argmax())
            starts = windows.start[first : first + count]
            self._sample = np.concatenate([self._buffer.between(at, at + code.n) for at in starts])

    def counted(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Passes decoded blocks on. A confident one counts as evidence too."""
        for block in blocks:
            self._last = block
            self._given += (block.belief > 0.9) * 0.2 * (self._code.n - self._code.k)
            yield block

    def finish(self) -> None:
        """Says whether the whole capture ends in a part block, and whether it fits the code."""
        n, end = self._code.n, self._buffer.end - len(self._buffer.layout.sync)
        if self._last and 0 < (rest := end - self._last.position - n) < n:
            note(
                f"the capture ends with a part block, {rest} of {n} values, which is left out: if "
                "it was not cut short, check the code"
            )
        self.judge()

    def judge(self) -> None:
        """Says so, once, if the capture so far does not fit the code."""
        is_signal = self._promised > 2 * _EVIDENT
        if self._said or (self._last and not (is_signal and self._given < 0.1 * self._promised)):
            return
        self._said, name = True, self._code.name
        if not self.windows:
            note("the capture holds only zeros, or one value throughout, so no block fits")
        elif self._last:
            note(f"the capture does not fit {name}: {self._cause(is_signal)}")
        else:
            note(f"no block fits {name}: {self._cause(is_signal)}")

    def _cause(self, is_signal: bool) -> str:
        """The likeliest reason why the capture does not fit, found by trials on the sample."""
        code, n, sample = self._code, self._code.n, self._sample
        plain = dataclasses.replace(self._buffer.layout, sync=np.zeros(0))
        signs = np.sign(sample)
        if abs(signs.mean()) > 0.8:
            return "nearly all values have one sign: check --sample_format and their offset"
        if np.mean(signs[1:] * signs[:-1]) - signs.mean() ** 2 > 0.45:
            return "neighbouring values are alike, as in audio: demodulate to one value a bit"
        other_order = dataclasses.replace(plain, lsb_first=not plain.lsb_first)
        trials = {
            "--nolsb_first" if plain.lsb_first else "--lsb_first": other_order,
            "--scrambler=ccsds": FrameLayout.of(n, None, 1, plain.lsb_first, "ccsds"),
            "no --scrambler": FrameLayout.of(n, None, 1, plain.lsb_first),
            "the other sign, by --positive_is_one or --nopositive_is_one": plain,
        }
        scores = {flag: _score(code, layout, sample, (1, -1)) for flag, layout in trials.items()}
        if max(scores.values()) > max(2 * _EVIDENT, 2 * _score(code, plain, sample, self._signs)):
            return f"it would with {max(scores, key=scores.__getitem__)}"
        # The sum of two blocks under one mask is a word of the linear code.
        one, other = sample[:-n], sample[n:]
        sums = np.sign(one * other) * np.minimum(np.abs(one), np.abs(other))
        linear = dataclasses.replace(code, coset=None)
        if len(sums) and _score(linear, FrameLayout.of(n), sums, (1,)) > _EVIDENT:
            return (
                "the blocks differ from codewords by a fixed mask: give --scrambler, or name a "
                "CRC that has an initial value by its catalogue name, as --crc=crc-16/ibm-3740"
            )
        if not is_signal:
            return "the values look like noise, or like too weak a signal; or check --code"
        return (
            "check --code, --crc and --first_root, and whether it needs --scrambler, "
            "--sync_word or --lsb_first"
        )


def _score(code: Code, layout: FrameLayout, values: np.ndarray, signs: tuple[int, ...]) -> float:
    """The evidence of the best run of blocks in `values`, at any offset that is affordable."""
    buffer, steps = CaptureBuffer(layout), np.arange(len(values) // layout.n)
    buffer.extend(values)
    return OffsetSearch(code, buffer, signs, False)(0, 0, steps, layout.period <= 256)[1]
