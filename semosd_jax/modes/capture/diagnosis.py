"""What a capture's slots say about its flags, in warnings that name the likely cause."""

import collections
import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy import special

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code
from semosd_jax.io.files import note
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync import byte_laws, evidence
from semosd_jax.modes.capture.sync.alignment import Slots
from semosd_jax.modes.capture.sync.code_fit import SCALES
from semosd_jax.modes.capture.sync.search import Search
from semosd_jax.modes.capture.sync.stream import Stream, Track

_EVIDENT = 12.0  # In nats.
_JUDGED_BYTES = 4096
_SAMPLE_VALUES = 2048


class Readings:
    """Other ways to take a message from the same codewords, which no parity can tell apart."""

    def __init__(self, code: Code) -> None:
        self._code, self._bytes = code, 0
        self._sums = np.zeros((3, byte_laws.TEXT.shape[1]))
        self._order = FrameLayout.of(code.n, lsb_first=True).order
        both = np.vstack([code.generator, code.generator[:, self._order]])
        self._keeps_code = code.n <= 1024 and gf2.rank(both) == code.k

    def trust(self, slots: Slots) -> float:
        """The probability that the code's own reading is right. It says so if not."""
        code, own = self._code, slots.evidence
        words = own.word[(slots.present > 0.5) & (own.lead > 0)]
        if len(words) and self._bytes < _JUDGED_BYTES and code.k % 8 == 0:
            given = evidence.message_bytes(code, words)
            turned = evidence.message_bytes(code, words[:, self._order])
            last = np.packbits(words[:, -code.k :], axis=1)
            data = np.stack([given, last, turned if self._keeps_code else given])
            self._sums += np.maximum(byte_laws.of_bytes(byte_laws.TEXT, data), -3).sum(1)
            self._bytes += given.size
        text = np.maximum(self._sums.max(1), 0)
        # Text that is read from the wrong bits still has many of its bytes.
        shares = special.softmax(text - _EVIDENT * np.array([0, 1, 1]))
        if shares[0] < 0.5:
            flag = ("--message_at=last", "--lsb_first")[shares[1:].argmax()]
            note(f"the blocks fit the code, but hold text only if read another way: try {flag}")
        return float(shares[0])


class Moves:
    """Says where the blocks were found, and when they move or their sign is in doubt."""

    _MOST_NOTES = 5

    def __init__(self, stream: Stream, offset: int, sign: int) -> None:
        self._stream, self._sign, self._notes = stream, sign, 0
        self._track, self._run, self._doubted = Track(offset % stream.layout.period, sign), 0, 0.0
        self._end: int | None = None
        self._frames: collections.deque[tuple[int, int]] = collections.deque(maxlen=2)
        self._markers: collections.deque[np.ndarray] = collections.deque(maxlen=16)

    def hear(self, slots: Slots) -> None:
        """Takes the next slots."""
        starts = slots.start[slots.present > 0.5]
        if not len(starts):
            return
        first, track, before = int(starts[0]), slots.track, self._track
        if self._end is None:
            if track.phase != before.phase:
                self._say(f"the first block starts after {first:,} values; --offset says where")
            if track.sign != self._sign:
                note(
                    "the capture decodes far better with a positive value as 1, so "
                    "--positive_is_one is assumed; --nopositive_is_one overrules that"
                )
        elif track != before:
            self._moved(first - self._end, first, track.phase != before.phase)
            if track.sign != before.sign:
                self._say(f"the polarity turns before value {first + 1:,}")
        self._track, self._end = track, int(starts[-1]) + self._stream.layout.n
        self._run += len(starts)
        self._doubted += int(((slots.signed < 0.9) & (slots.present > 0.5)).sum())
        if 4 <= self._doubted < np.inf:
            self._doubted = np.inf
            note(
                "on this code only text shows the sign, so blocks of other data stay in doubt: "
                "--positive_is_one or --nopositive_is_one settles it"
            )

    def _moved(self, gap: int, first: int, is_shifted: bool) -> None:
        n, frame = self._stream.layout.n, (self._run, gap)
        if frame not in self._frames:
            self._markers.clear()
        self._frames.append(frame)
        self._run = 0
        if 8 <= gap <= 2 * n and not len(self._stream.layout.sync):
            self._markers.append(self._stream.between(first - gap, first) * self._track.sign)
        if len(self._markers) == 3 and _agree(markers := np.array(self._markers)):
            word = np.packbits(markers.sum(0) < 0).tobytes().hex()[: gap // 4]
            note(
                f"the same {gap} values stand before every {frame[0]} block(s), as a sync word "
                f"would: try --sync_word={word} --frame_blocks={frame[0]}"
            )
            self._notes = self._MOST_NOTES
        elif is_shifted and gap < 2 * n:
            shift = (gap + n // 2) % n - n // 2
            self._say(f"the blocks move by {shift:+d} value(s) before value {first + 1:,}")

    def _say(self, text: str) -> None:
        self._notes += 1
        if self._notes <= self._MOST_NOTES:
            note(text + "; later moves are not noted" * (self._notes == self._MOST_NOTES))


def _agree(markers: Float[np.ndarray, "count values"]) -> bool:
    return bool(np.abs(markers.sum(0)).sum() > 0.85 * np.abs(markers).sum() > 0)


class Misfit:
    """Compares the evidence that the sizes of the values promise with what the parity gives."""

    def __init__(self, code: Code, layout: FrameLayout, signs: tuple[int, ...]) -> None:
        self._code, self._layout, self._signs = code, layout, signs
        self._promised = self._given = self._best = 0.0
        self.slots = self._blocks = 0
        self._sample, self._said = np.zeros(0), False

    def hear(self, slots: Slots, stream: Stream) -> None:
        """Takes the next slots."""
        own, code = slots.evidence, self._code
        capacity = _CAPACITY[own.sizes_fit.argmax(1)] * (slots.values != 0).sum(1)
        promised = np.maximum(capacity - code.k * math.log(2), 0) * (
            np.ptp(slots.values, axis=1) > 0
        )
        self._promised += promised.sum()
        self._given += np.maximum(slots.by_parity, 0)[slots.present > 0.5].sum()
        self.slots += int((~own.is_blank).sum())
        count = min(max(_SAMPLE_VALUES // code.n, 2), len(promised))
        runs = np.convolve(promised + 1e-3 * ~own.is_blank, np.ones(count), "valid")
        if runs.max() > self._best:
            self._best, first = runs.max(), int(runs.argmax())
            starts = slots.start[first : first + count]
            self._sample = np.concatenate([stream.between(at, at + code.n) for at in starts])

    def count(self, belief: float) -> None:
        """Takes a decoded block."""
        self._blocks += 1
        self._given += (belief > 0.9) * 0.2 * (self._code.n - self._code.k)

    def judge(self) -> None:
        """Says so, once, if the capture so far does not fit the code."""
        is_signal = self._promised > 2 * _EVIDENT
        if self._said or (self._blocks and not (is_signal and self._given < 0.1 * self._promised)):
            return
        self._said, name = True, self._code.name
        if not self.slots:
            note("the capture holds only zeros, or one value throughout, so no block fits")
        elif self._blocks:
            note(f"the capture does not fit {name}: {self._cause(is_signal)}")
        else:
            note(f"no block fits {name}: {self._cause(is_signal)}")

    def _cause(self, is_signal: bool) -> str:
        n, sample = self._code.n, self._sample
        plain = dataclasses.replace(self._layout, sync=np.zeros(0))
        signs = np.sign(sample)
        if abs(signs.mean()) > 0.8:
            return "nearly all values have one sign: check --sample_format and their offset"
        if np.mean(signs[1:] * signs[:-1]) - signs.mean() ** 2 > 0.45:
            return "neighbouring values are alike, as in audio: demodulate to one value a bit"
        trials = {
            "--nolsb_first" if plain.lsb_first else "--lsb_first": dataclasses.replace(
                plain, lsb_first=not plain.lsb_first
            ),
            "--scrambler=ccsds": FrameLayout.of(n, None, 1, plain.lsb_first, "ccsds"),
            "no --scrambler": FrameLayout.of(n, None, 1, plain.lsb_first),
            "the other sign, by --positive_is_one or --nopositive_is_one": plain,
        }
        scores = {flag: self._score(layout, sample) for flag, layout in trials.items()}
        if max(scores.values()) > max(2 * _EVIDENT, 2 * self._score(plain, sample, self._signs)):
            return f"it would with {max(scores, key=scores.__getitem__)}"
        # The sum of two blocks under one mask is a word of the linear code.
        one, other = sample[:-n], sample[n:]
        sums = np.sign(one * other) * np.minimum(np.abs(one), np.abs(other))
        linear = dataclasses.replace(self._code, coset=None)
        if len(sums) and self._score(FrameLayout.of(n), sums, (1,), linear) > _EVIDENT:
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

    def _score(
        self,
        layout: FrameLayout,
        values: np.ndarray,
        signs: tuple[int, ...] = (1, -1),
        code: Code | None = None,
    ) -> float:
        stream = Stream(layout)
        stream.extend(values)
        search, rounds = (
            Search(code or self._code, stream, signs),
            np.arange(len(values) // layout.n),
        )
        return float(search.scores(Track(0, 1), 0, rounds, layout.period <= 256, False)[2].max())


def _capacity() -> Float[np.ndarray, " scales"]:
    """Of BPSK in Gaussian noise at each of `SCALES`, in nats, taking them for the mean LLR."""
    points, weights = np.polynomial.hermite_e.hermegauss(31)
    mean = np.maximum(SCALES - 0.5, 0.2)[:, None]
    return (
        math.log(2) + special.log_expit(mean + np.sqrt(2 * mean) * points) @ weights / weights.sum()
    )


_CAPACITY = _capacity()
