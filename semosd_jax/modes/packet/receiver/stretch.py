"""Decodes one unbroken stretch of audio as it comes, and gives its frames in order.

The audio is searched up to the first start whose search runs past what has come. A recording's
frames are then held for a while, because a digipeater's copy may still explain a start that failed.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from semosd_jax.modes.packet import protocol
from semosd_jax.modes.packet.modem.demodulator import REACH
from semosd_jax.modes.packet.receiver.attempts import Heard, attempt
from semosd_jax.modes.packet.receiver.receiver import Frame, Receiver

_HELD_S, _LOOKS = 15.0, 3  # A failed start is searched again so often, for frames within so long.
_SAME_SENDER = 15.0  # In nats: a frame's two addresses fit a start so much better than chance.
_SETTLED = 48  # Symbols this far from the end of the audio will hardly change when more comes.


@dataclasses.dataclass
class _Start:
    """A start that was searched. `origin` is where its symbols' audio begins in the stretch."""

    heard: Heard
    index: int
    origin: float
    frame: Frame | None
    looks: int = 0

    @property
    def seconds(self) -> float:
        return self.origin + float(self.heard.symbols.seconds[self.index])

    @property
    def end(self) -> float:
        return self.origin + self.frame.seconds if self.frame else self.seconds


class Stretch:
    """Audio of one sample rate with no gap. All times are seconds from its start.

    Attributes:
      rate: In Hz.
      heard_s: How much audio has come.
      searched_s: How much had come at the last `search`.
      given_s: Every frame that ends before this has been given out.
    """

    def __init__(self, receiver: Receiver, rate: float) -> None:
        self._receiver, self.rate, self._symbol_s = receiver, rate, receiver.modem.symbol_s(rate)
        self._pieces: list[np.ndarray] = []
        self._held: list[_Start] = []
        self._first = self._count = 0  # The samples before those that are kept, and in all.
        self._next_s = self.searched_s = self.given_s = 0.0  # No start before the first is open.

    @property
    def heard_s(self) -> float:
        """See the class."""
        return self._count / self.rate

    def add(self, samples: Float[np.ndarray, " samples"]) -> None:
        """Takes the next samples."""
        self._pieces.append(samples)
        self._count += len(samples)

    def search(self, *, is_last: bool, is_live: bool) -> list[Frame]:
        """Searches what has come, and returns the frames that are now final."""
        if self._count > self._first:
            audio, origin = np.concatenate(self._pieces), self._first / self.rate
            self._search(Heard.of(audio, self.rate, self._receiver.modem), origin, is_last, is_live)
            first = max(int((self._next_s - REACH * self._symbol_s) * self.rate), self._first)
            self._pieces, self._first = [audio[first - self._first :].copy()], first
        self.searched_s = self.heard_s
        return self.release(np.inf if is_last or is_live else self._next_s - _HELD_S)

    def release(self, before_s: float = np.inf) -> list[Frame]:
        """Gives out the frames up to the first failed start that is not yet so old."""
        frames = []
        while self._held and (self._held[0].frame or self._held[0].seconds < before_s):
            own = self._held.pop(0)
            if own.frame and own.seconds > self.given_s - 4 * self._symbol_s:
                frames.append(dataclasses.replace(own.frame, seconds=own.end))
                self.given_s = own.end + 4 * self._symbol_s
        self.given_s = max(self.given_s, self._held[0].seconds if self._held else self._next_s)
        return frames

    def _search(self, heard: Heard, origin: float, is_last: bool, is_live: bool) -> None:
        seconds = origin + heard.symbols.seconds
        settled = len(seconds) if is_last else len(seconds) - _SETTLED
        scored = len(seconds) if is_last else max(len(seconds) - 8 * (protocol.SHORTEST + 2), 0)
        for index in heard.framing.starts[heard.framing.starts < scored]:
            if seconds[index] < self._next_s:
                continue
            frame, end, reached = attempt(self._receiver, heard, index, not is_last)
            if not is_last and (end + 8 > len(seconds) if frame else reached > settled):
                self._next_s = seconds[index] - self._symbol_s / 2
                return
            self._held.append(own := _Start(heard, index, origin, frame))
            self._next_s = own.end + self._symbol_s / 2
            if frame:
                self._receiver.learn(frame)
                if self._receiver.history and not is_live:
                    self._look_again(frame, own.seconds)
        self._next_s = max(
            self._next_s, self.heard_s if is_last else seconds[scored] - self._symbol_s / 2
        )

    def _look_again(self, copy: Frame, seconds: float) -> None:
        """Searches again from the recent failed starts that seem to have the sender of a frame."""
        addresses = protocol.stuffed_bits(copy.data)[: 8 * 14]
        for at, own in enumerate(self._held):
            is_open = not own.frame and own.looks < _LOOKS and own.seconds > seconds - _HELD_S
            if is_open and own.heard.evidence(own.index, addresses) > _SAME_SENDER:
                own.looks += 1
                frame = attempt(self._receiver, own.heard, own.index).frame
                later = next(other.seconds for other in self._held[at:] if other.frame)
                if frame and own.origin + frame.seconds < later:
                    own.frame = frame
                    self._receiver.learn(frame)
