"""A log played through the band's memory: what was known before each slot, and what was sent."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from semosd_jax.modes.ft8.history import memory as band_memory
from semosd_jax.modes.ft8.history import records
from semosd_jax.modes.ft8.history.memory import Memory, Observation
from semosd_jax.modes.ft8.history.parts import call_field
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.messages.calls import FIRST_STANDARD, Call
from semosd_jax.modes.ft8.prior.features import CQ, ROWS, UNKNOWN, UNKNOWN_COMPOUND, SlotFeatures
from semosd_jax.modes.ft8.protocol import SLOT_S

MAX_SILENCE = 4  # In slots. After a longer gap in a log, the receiver is taken to have been off.


class Sent(NamedTuple):
    """A message with its stations' rows in `SlotFeatures`. A missing addressee has -1."""

    observation: Observation
    sender: int
    addressee: int
    stayed: bool  # Whether it is on the frequency on which its sender was last heard.


def replay(
    lines: Sequence[Line],
    rng: np.random.Generator,
    *,
    reveal: float = 0.0,
    forget: float = 0.0,
    memory: Memory | None = None,
) -> Iterator[tuple[SlotFeatures, list[Sent]]]:
    """Each slot's features and messages, silent slots included.

    Args:
      lines: A log.
      rng: Draws the two events below.
      reveal: The probability that a random part of a slot is in the memory already.
      forget: The probability that the memory is emptied before a slot.
      memory: What is known at the start.
    """
    memory = memory or Memory.empty()
    for time, dial_mhz, observations in _slots(lines):
        if rng.random() < forget:
            memory = Memory.empty()
        memory = band_memory.advance(memory, time, dial_mhz)
        shown = rng.random(len(observations)) < (rng.random() if rng.random() < reveal else 0)
        if shown.any():
            memory = band_memory.observe(memory, itertools.compress(observations, shown))
        features, hidden = SlotFeatures(memory), list(itertools.compress(observations, ~shown))
        yield features, [_locate(features, observation) for observation in hidden]
        memory = band_memory.observe(memory, hidden)


def count(sent: Sequence[Sent]) -> np.ndarray:
    """How many messages each row sent on its last frequency, and how many elsewhere."""
    counts = np.zeros((ROWS, 2))
    for (_, message, exact), sender, _, stayed in sent:
        # A log's `<...>` is no newcomer: a receiver has the hash, and may well know it.
        counts[sender, int(not stayed)] += bool(message.sender or exact)
    return counts


def _slots(lines: Sequence[Line]) -> Iterator[tuple[float, float, list[Observation]]]:
    """The time, dial frequency and distinct messages of each slot, with short silences."""
    last = -np.inf
    in_order = sorted(lines, key=lambda line: line.time)
    for (time, dial_mhz), group in itertools.groupby(in_order, key=lambda line: line[:2]):
        if time - last <= (MAX_SILENCE + 1) * SLOT_S:
            yield from ((float(silent), 0.0, []) for silent in np.arange(last, time, SLOT_S)[1:])
        distinct = {line.message: line for line in group}
        yield time, dial_mhz, list(filter(None, map(band_memory.read_line, distinct.values())))
        last = time


def _locate(features: SlotFeatures, observation: Observation) -> Sent:
    """A message with the rows of its sender and addressee."""
    heard, message, _ = observation
    sender = _row(features, band_memory.sender_of(heard, message))
    addressee = _row(features, call) if (call := message.calls.get("addressee")) else -1
    stayed = bool(records.is_at(features.stations[sender], heard.frequency_hz))
    return Sent(observation, sender, CQ if message.cq >= 0 else addressee, stayed)


def _row(features: SlotFeatures, call: Call) -> int:
    """The row of a call's station, or else that of all unknown calls of its sort."""
    if (row := records.find(features.stations, call)) >= 0:
        return row
    compound = call.text and call_field(call.text) < 4 * FIRST_STANDARD
    return UNKNOWN_COMPOUND if compound else UNKNOWN
