"""A log played through the band's memory: what was known before each slot, and what was sent."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from semosd_jax.modes.ft8.history import memory as band_memory
from semosd_jax.modes.ft8.history import records
from semosd_jax.modes.ft8.history.memory import Memory, Observation
from semosd_jax.modes.ft8.history.parts import Call, call_field
from semosd_jax.modes.ft8.interop.logs import SLOT_S, Line
from semosd_jax.modes.ft8.messages.calls import FIRST_STANDARD
from semosd_jax.modes.ft8.prior.features import CQ, UNKNOWN, UNKNOWN_COMPOUND, Band

MAX_SILENCE = 4  # In slots. After a longer gap in a log, the receiver is taken to have been off.


class Sent(NamedTuple):
    """A message with its stations' rows in a `Band`. The addressee's is -1 if it is not given."""

    observation: Observation
    sender: int
    addressee: int
    stayed: bool


def replay(
    lines: Sequence[Line],
    rng: np.random.Generator,
    *,
    reveal: float = 0.0,
    forget: float = 0.0,
    memory: Memory | None = None,
) -> Iterator[tuple[Band, list[Sent]]]:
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
        memory = band_memory.tune(memory, time, dial_mhz)
        shown = rng.random(len(observations)) < (rng.random() if rng.random() < reveal else 0)
        if shown.any():
            memory = band_memory.observe(memory, itertools.compress(observations, shown))
        band, hidden = Band(memory), list(itertools.compress(observations, ~shown))
        yield band, [_locate(band, observation) for observation in hidden]
        memory = band_memory.observe(memory, hidden)


def _slots(lines: Sequence[Line]) -> Iterator[tuple[float, float, list[Observation]]]:
    last = -np.inf
    in_order = sorted(lines, key=lambda line: line.time)
    for (time, dial_mhz), group in itertools.groupby(in_order, key=lambda line: line[:2]):
        if time - last <= (MAX_SILENCE + 1) * SLOT_S:
            yield from ((float(silent), 0.0, []) for silent in np.arange(last, time, SLOT_S)[1:])
        distinct = {line.message: line for line in group}
        yield time, dial_mhz, list(filter(None, map(band_memory.read_line, distinct.values())))
        last = time


def _locate(band: Band, observation: Observation) -> Sent:
    heard, message, _ = observation
    sender = _row(band, band_memory.sender_of(heard, message))
    addressee = -1 if message.addressee is None else _row(band, message.addressee)
    station = band.stations[sender]
    near = abs(heard.frequency_hz - station["frequency_hz"]) <= records.SAME_PLACE_HZ
    return Sent(observation, sender, CQ if message.cq >= 0 else addressee, near & station["placed"])


def _row(band: Band, call: Call) -> int:
    if (row := records.find(band.stations, call)) >= 0:
        return row
    compound = call.text and call_field(call.text) < 4 * FIRST_STANDARD
    return UNKNOWN_COMPOUND if compound else UNKNOWN
