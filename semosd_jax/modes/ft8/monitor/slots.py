"""A decoded slot, and the record of which audio is done."""

import bisect
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history.memory import Memory
from semosd_jax.modes.ft8.receiver.receiver import Decode

_MAX_INCOMPLETE = 128  # Slots. The oldest beyond these are taken as complete.
_SLIGHT_S = 1.5  # Those that lack only this much go first: some recorders cut every slot short.


class Span(NamedTuple):
    """A stretch of one source, on its buffer's time axis. It ends where the next slot starts.

    Attributes:
      earliest, is_locked, has_heard: The state of the `Cutter` at its end, to go on from there.
      lacks_s: The audio that is missing from it. It is decoded again if more of that turns up.
    """

    source: str
    start: float
    end: float
    earliest: float = 0.0
    is_locked: bool = True
    has_heard: bool = True
    lacks_s: float = 0.0


class Slot(NamedTuple):
    """What was received in one slot of 15 s.

    Attributes:
      time: Its start in POSIX seconds, or else in seconds from the start of the audio.
      is_utc: Whether `time` is in POSIX seconds.
      dial_mhz: 0 if it is not known.
      decodes: By rising frequency.
      audio: The samples that were decoded, at 12 kHz.
      memory: The receiver's memory after the slot.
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
        """The slot's time as text, in a layout of `strftime`."""
        return datetime.fromtimestamp(self.time, UTC).strftime(layout)


class DecodedSpans:
    """The audio that has been decoded, as spans in order, with complete neighbours merged."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self.spans = sorted(spans)

    def add(self, new: Span) -> None:
        """Adds a slot's span, in place of what was cut wrongly there or lacked audio."""
        spans = [own for old in self.spans if (own := _left_of(old, new))]
        incomplete = sorted((span for span in spans if span.lacks_s), key=lambda span: span.start)
        if len(incomplete) >= _MAX_INCOMPLETE:
            oldest = min(incomplete, key=lambda span: span.lacks_s > _SLIGHT_S)
            spans[spans.index(oldest)] = oldest._replace(lacks_s=0.0)
        self.spans = []
        for span in sorted([*spans, new]):
            last = self.spans[-1] if self.spans else None
            if last and _touch(last, span) and not (last.lacks_s or span.lacks_s):
                later = max(span, last, key=lambda own: own.end)
                self.spans[-1] = later._replace(start=last.start)
            else:
                self.spans.append(span)

    def at(self, source: str, time: float) -> Span | None:
        """The span that holds a moment, or that follows it after a cut has moved."""
        index = bisect.bisect(self.spans, (source, time, np.inf)) - 1
        if index < 0 or (span := self.spans[index]).source != source:
            return None
        if time < span.end:
            return span
        return next((own for own in self.spans[index + 1 : index + 2] if _touch(span, own)), None)

    def covers(self, source: str, start: float, end: float) -> bool:
        """Whether no slot that is still to do can need this audio."""
        span = self.at(source, start)
        return span is not None and not span.lacks_s and end + p.SLOT_S <= span.end


def _touch(span: Span, later: Span) -> bool:
    """Whether two spans adjoin. A gap under half a slot is a cut that moved, not a missing slot."""
    return span.source == later.source and later.start < span.end + p.SLOT_S / 2


def _left_of(old: Span, new: Span) -> Span | None:
    """What still counts as done of a span, once a new slot has been cut."""
    if old.source != new.source or old.end <= new.start:
        return old
    if old.lacks_s and abs(old.start - new.start) <= p.SLOT_S / 2:
        return None
    is_silent = not old.is_locked and old.earliest <= new.start  # It heard nothing from there on.
    if is_silent and old.start < new.end - 1 and old.end - new.end < 2 * p.SLOT_S:
        return old._replace(end=new.start) if old.start < new.start else None
    return old
