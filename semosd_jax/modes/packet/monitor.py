"""Pieces of audio from any sources to frames, with their times, and how far each source is done."""

import bisect
import dataclasses
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from semosd_jax.errors import InputError, check_range
from semosd_jax.modes.packet.protocol import LONGEST, SYMBOLS
from semosd_jax.modes.packet.receiver.receiver import Frame, Receiver
from semosd_jax.modes.packet.receiver.stretch import Stretch
from semosd_jax.station.audio import Audio

_LIVE_S, _RECORDED = 0.4, 12_000  # New audio is searched after so many seconds, or symbols.
_STALL_S = 0.3  # Or once no more has come for so long, as when a squelch stops a pipe.
_JOINED_S = 1.5  # A time in a file's name is rounded to seconds.

Spans = dict[str, list[list[float]]]  # For each source, from when to when, in order.


class _Mark(NamedTuple):
    """Where a piece begins: in its stretch, on its source's clock, and in its file."""

    at_s: float
    clock: float
    file_s: float
    piece: Audio


class Monitor:
    """Joins the pieces that follow each other, and passes over what was decoded before.

    Attributes:
      receiver: As given.
      done: The spans in which every frame that ends there has been given out. A source's clock is
        UTC, or the seconds from its start if it has no time.
    """

    def __init__(self, receiver: Receiver, done: Spans | None = None) -> None:
        self.receiver, self.done = receiver, done or {}
        self._stretch: Stretch | None = None
        self._marks: list[_Mark] = []
        self._last: _Mark | None = None  # Where a piece would begin that follows the last.
        self._before: list[list[float]] = []  # What was done of its source when the stretch began.
        self._began = self._arrived = 0.0

    def is_done(self, source: str, start: float, end: float) -> bool:
        """Whether no frame that is still to come can need this audio."""
        end += 10 * LONGEST / self.receiver.modem.baud
        return any(a <= start and end <= b for a, b in self.done.get(source, ()))

    def follow(self, pieces: Iterable[Audio | None]) -> Iterator[list[Frame]]:
        """The new frames after each search. `None` among the pieces says that none has come."""
        modem = self.receiver.modem
        for whole in pieces:
            if whole is None:
                if time.monotonic() - self._arrived > _STALL_S:
                    yield from self._searched(0)
                continue
            rate = self.checked(whole).sample_rate
            # A pipe of symbols does not say when it stalls, so nothing of it may wait.
            live_s, recorded_s = _LIVE_S * (modem is not SYMBOLS), _RECORDED * modem.symbol_s(rate)
            for first in range(0, len(whole.samples), step := round(recorded_s * rate)):
                start = None if whole.time is None else whole.time + first / rate
                piece = whole._replace(samples=whole.samples[first:][:step], time=start)
                yield from self._add(piece)
                yield from self._searched(live_s if whole.live else recorded_s)
            self._arrived = time.monotonic()
        yield from self._finished()

    def release(self) -> list[Frame]:
        """The frames that are held for a second look, for a run that is stopped."""
        return self._given(self._stretch.release()) if self._stretch else []

    def checked(self, piece: Audio) -> Audio:
        """The piece, unless it is one that this modem cannot read."""
        modem, name, samples = self.receiver.modem, piece.name or "the audio", piece.samples
        check_range(f"for {modem.name}, the sample rate of {name}", piece.sample_rate, *modem.rates)
        is_vector = isinstance(samples, np.ndarray) and samples.ndim == 1
        if not is_vector or samples.dtype.kind not in "fiu":
            raise InputError(f"{name} must be a NumPy array of real samples from one channel")
        if np.isnan(samples).any() or (modem is not SYMBOLS and np.isinf(samples).any()):
            raise InputError(f"{name} holds samples that are NaN or infinite")
        return piece

    def _add(self, piece: Audio) -> Iterator[list[Frame]]:
        last, seconds = self._last, len(piece.samples) / piece.sample_rate
        if last and (
            last.piece.source != piece.source or last.piece.sample_rate != piece.sample_rate
        ):
            last = None
        clock = (last.clock if last else 0.0) if piece.time is None else piece.time
        file_s = last.file_s if last and last.piece.name == piece.name else 0.0
        is_joined = last and (piece.gapless or abs(clock - last.clock) < _JOINED_S)
        is_done = self.is_done(piece.source, clock, clock + seconds)
        if is_done or not is_joined:
            yield from self._finished()
        bare = piece._replace(samples=np.zeros(0))
        self._last = _Mark(0.0, clock + seconds, file_s + seconds, bare)
        if is_done:
            return
        if not self._stretch:
            self._stretch, self._marks = Stretch(self.receiver, piece.sample_rate), []
            self._began, self._before = clock, list(self.done.get(piece.source, ()))
        self._marks.append(_Mark(self._stretch.heard_s, clock, file_s, bare))
        self._stretch.add(piece.samples)

    def _searched(self, least_s: float) -> Iterator[list[Frame]]:
        if (own := self._stretch) and own.heard_s - own.searched_s > 0.99 * least_s:
            yield self._given(own.search(is_last=False, is_live=self._marks[-1].piece.live))

    def _finished(self) -> Iterator[list[Frame]]:
        if self._stretch:
            is_live = self._marks[-1].piece.live
            frames = self._given(self._stretch.search(is_last=True, is_live=is_live))
            self._stretch = None
            yield frames

    def _mark_at(self, seconds: float) -> int:
        return max(bisect.bisect(self._marks, seconds, key=lambda mark: mark.at_s) - 1, 0)

    def _given(self, frames: list[Frame]) -> list[Frame]:
        """The frames that are new, with their times. Their span then counts as done."""
        assert self._stretch
        new = []
        for frame in frames:
            at_s, clock, file_s, piece = self._marks[self._mark_at(frame.seconds)]
            clock, file_s = clock + frame.seconds - at_s, file_s + frame.seconds - at_s
            if not any(a <= clock <= b for a, b in self._before):
                utc = None if piece.time is None else clock
                new.append(dataclasses.replace(frame, seconds=file_s, time=utc, file=piece.name))
        del self._marks[: self._mark_at(self._stretch.given_s)]
        at_s, clock, _, piece = self._marks[0]
        span = [self._began, clock + self._stretch.given_s - at_s]
        spans = self.done[piece.source] = []
        for a, b in sorted([*self._before, span]):
            if spans and a <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], b)
            else:
                spans.append([a, b])
        self.receiver.remember(new)
        return new


def decode(
    samples: Float[np.ndarray, " samples"], sample_rate: float, receiver: Receiver | None = None
) -> list[Frame]:
    """The frames in one channel of audio, or in symbols at their rate. A receiver learns them."""
    batches = Monitor(receiver or Receiver()).follow([Audio(np.asarray(samples), sample_rate)])
    return [frame for batch in batches for frame in batch]
