"""A decoded slot, and the record of which audio is done."""

import bisect
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from semosd_jax.receivers.ft8 import protocol as p
from semosd_jax.receivers.ft8.memory import Memory
from semosd_jax.receivers.ft8.receiver import Decode


class Span(NamedTuple):
    """A stretch of one source, on its `Tape`'s time axis. It ends where the next slot starts.

    The rest is what a `Cutter` needs to go on from there.
    """

    source: str
    start: float
    end: float
    floor: float = 0.0
    is_sure: bool = True
    has_heard: bool = True


class Slot(NamedTuple):
    """What was received in 15 s.

    Attributes:
      time: Its start in POSIX seconds, or else in seconds from the start of the audio.
      is_utc: Which of the two.
      dial_mhz: 0 if it is not known.
      decodes: By rising frequency.
      audio: As it was cut, at 12 kHz.
      memory: After the slot.
      span: Where in its source it was cut. Its fields are not public.
      offset_s: A decode's `dt_s` counts from the cut, and with this added from `time`. It is 0 if
        the clock is unknown or over 3 s off.
    """

    time: float
    is_utc: bool
    dial_mhz: float
    decodes: list[Decode]
    audio: Float[np.ndarray, "180000"]
    memory: Memory
    span: Span
    offset_s: float = 0.0

    def clock(self, layout: str = "%H%M%S") -> str:
        """Its time as text, in a layout of `strftime`."""
        return datetime.fromtimestamp(self.time, UTC).strftime(layout)


class Done:
    """Spans of audio, in order, with neighbours merged."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self.spans = sorted(spans)

    def add(self, new: Span) -> None:
        """A gap of less than half a slot is a cut that moved, not a slot that is missing."""
        old = self.at(new.source, new.end - 1)
        if old and not old.is_sure and old.end - new.end < 2 * p.SLOT_S:  # It was cut wrongly.
            self.spans.remove(old)
            new = new._replace(start=min(old.start, new.start))
        at = bisect.bisect(self.spans, new)
        merged: list[Span] = []
        for span in [*self.spans[max(at - 1, 0) : at], new, *self.spans[at : at + 1]]:
            last = merged[-1] if merged else None
            if last and last.source == span.source and span.start < last.end + p.SLOT_S / 2:
                merged[-1] = max(span, last, key=lambda own: own.end)._replace(start=last.start)
            else:
                merged.append(span)
        self.spans[max(at - 1, 0) : at + 1] = merged

    def at(self, source: str, time: float) -> Span | None:
        """The span that holds a moment."""
        index = bisect.bisect(self.spans, (source, time, np.inf)) - 1
        span = self.spans[index] if index >= 0 else None
        return span if span and span.source == source and time < span.end else None

    def covers(self, source: str, start: float, end: float) -> bool:
        """Whether no slot that is still to do can need this audio."""
        span = self.at(source, start)
        return span is not None and end + p.SLOT_S <= span.end
