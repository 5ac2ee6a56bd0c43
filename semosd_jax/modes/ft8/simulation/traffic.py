"""The transmissions of a simulated FT8 band, slot by slot: made up, or sent again from a log."""

import itertools
import math
import random
import re
from collections.abc import Iterable, Iterator

from semosd_jax.errors import InputError, check_integer, check_range
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.messages import calls, packing
from semosd_jax.modes.ft8.simulation import operators, rendering
from semosd_jax.modes.ft8.simulation.operators import Operator
from semosd_jax.modes.ft8.simulation.rendering import Transmission

Slots = Iterator[tuple[float, list[Transmission]]]

START_TIME = 1_767_268_800.0  # 2026-01-01 12:00:00 UTC

_WARM_UP_SLOTS = 20  # So that contacts are under way in the first slot.
_BAND_HZ = (200.0, 2800.0)
_SNR_DB = (-28.0, 10.0)
_UNKNOWN = re.compile(r"<\.+>")  # JTDX writes four dots.


def generate(slots: int, stations: int, seed: int) -> Slots:
    """A band of made-up stations that hold contacts: each slot's UTC and its transmissions.

    Stations change their report, partner and frequency, pause and leave. A newcomer replaces each
    that leaves, at times on the very same frequency.

    Args:
      slots: How many, 15 s apart. Their times are POSIX seconds.
      stations: How many are within range at a time. A little under half of them send in a slot.
        As many again are out of range, and show only as partners.
      seed: The seed of all random choices.
    """
    check_integer("slots", slots, 0)
    check_integer("stations", stations, 0, 1000)
    check_integer("seed", seed, 0)
    band = _SimulatedBand(stations, random.Random(int(seed)))
    for index in range(-_WARM_UP_SLOTS, 0):
        band.slot(index % 2)
    return ((START_TIME + index * p.SLOT_S, band.slot(index % 2)) for index in range(slots))


class _Reception:
    """How a station within range is received: its place, SNR and fading, drawn at random."""

    def __init__(self, frequency_hz: float, rng: random.Random) -> None:
        self.frequency_hz = frequency_hz
        self.dt_s = rng.gauss(0.2, 0.2) if rng.random() < 0.9 else rng.uniform(-1.0, 2.0)
        self.jitter_s = rng.uniform(0.01, 0.02)
        self.mean_snr_db = rng.triangular(*_SNR_DB, -18.0)
        self.spread_hz = math.exp(rng.uniform(math.log(0.1), 0))
        self.wander_db = rng.gauss(0, 3)

    def carry(self, message: str, rng: random.Random) -> Transmission:
        self.wander_db = 0.8 * self.wander_db + rng.gauss(0, 1.8)  # 3 dB rms in the long run.
        self.frequency_hz += rng.gauss(0, 0.05)
        snr_db = min(max(self.mean_snr_db + self.wander_db, _SNR_DB[0]), _SNR_DB[1])
        dt_s = rng.gauss(self.dt_s, self.jitter_s)
        return Transmission(message, self.frequency_hz, dt_s, snr_db, self.spread_hz)


class _SimulatedBand:
    """The stations on the air. Only those within range have a `_Reception`, and are heard."""

    def __init__(self, stations: int, rng: random.Random) -> None:
        self._rng = rng
        self._operators = [Operator(rng) for _ in range(stations + max(stations, 8))]
        self._in_range: dict[Operator, _Reception] = {}
        for operator in self._operators[:stations]:
            self._in_range[operator] = _Reception(self._clear_frequency(operator), rng)

    def slot(self, parity: int) -> list[Transmission]:
        rng, heard, calling, addressed = self._rng, [], [], []
        for index, operator in enumerate(self._operators):
            if operator.parity != parity or rng.random() < 0.04:
                continue
            if rng.random() < 0.025:
                self._operators[index] = self._replace(operator)
            elif sent := operator.send(rng):
                message, to, step = sent
                if to is None:
                    calling.append(operator)
                elif to.parity != parity and rng.random() < 0.65:
                    addressed.append((to, operator, step))
                if signal := self._in_range.get(operator):
                    if rng.random() < 0.025:
                        signal.frequency_hz = self._clear_frequency(operator)
                    heard.append(signal.carry(message, rng))
        for to, sender, step in rng.sample(addressed, len(addressed)):
            to.hear(sender, step, rng)
        if calling:
            self._answer(calling)
        return sorted(heard, key=lambda sent: sent.frequency_hz)

    def _answer(self, calling: list[Operator]) -> None:
        rng = self._rng
        for operator in self._operators:
            if operator.calls_cq or operator.partner or rng.random() < 0.5:
                continue
            if operator.can_work(other := rng.choice(calling)):
                operator.answer_cq(other, rng)
                own, theirs = self._in_range.get(operator), self._in_range.get(other)
                if own and theirs and rng.random() < 0.25:  # No two radios quite agree.
                    own.frequency_hz = theirs.frequency_hz + rng.gauss(0, 1)

    def _replace(self, leaver: Operator) -> Operator:
        newcomer = Operator(self._rng)
        if signal := self._in_range.pop(leaver, None):
            if self._rng.random() < 0.3:
                # One that calls CQ starts at once, and keeps to the leaver's slots.
                newcomer.parity, newcomer.calls_cq = leaver.parity, leaver.calls_cq
                self._in_range[newcomer] = _Reception(signal.frequency_hz, self._rng)
            else:
                self._in_range[newcomer] = _Reception(self._clear_frequency(newcomer), self._rng)
        return newcomer

    def _clear_frequency(self, operator: Operator) -> float:
        """The clearer of two random frequencies: a station seeks a gap, but hears other signals."""
        taken = [s.frequency_hz for o, s in self._in_range.items() if o.parity == operator.parity]
        places = [self._rng.uniform(*_BAND_HZ) for _ in range(2)]
        return max(places, key=lambda place: min((abs(place - f) for f in taken), default=0))


def replay(
    lines: Iterable[Line],
    weaker_db: float = 0.0,
    spread_hz: tuple[float, float] = (0.1, 1.0),
    seed: int = 0,
) -> Slots:
    """A log sent again: the UTC and transmissions of each slot that has a line, in time order.

    A log rounds to 1 Hz and 0.1 s, so each station gets a steady offset within those steps. A call
    that the log shows as `<...>` is made up, the same for all lines with the same other station.
    Lines that cannot be sent are left out, and so is a message's second line in a slot.

    Args:
      lines: As `read_log` gives them.
      weaker_db: Taken from every SNR.
      spread_hz: Each station's Doppler spread is drawn evenly from this range.
      seed: Decides the offsets, the spreads and the made-up calls.
    """
    check_range("weaker_db", weaker_db, -100, 100)
    check_range("the least spread_hz", spread_hz[0], 0, rendering.MAX_SPREAD_HZ)
    check_range("the greatest spread_hz", spread_hz[1], spread_hz[0], rendering.MAX_SPREAD_HZ)

    def transmissions(slot: Iterable[Line]) -> list[Transmission]:
        found: dict[str, Transmission] = {}
        for line in slot:
            if (message := _sendable(line, seed)) is None:
                continue
            own = random.Random(f"{seed} signal {_sender(message)}")
            frequency_hz = line.frequency_hz + own.uniform(-0.5, 0.5)
            dt_s = line.dt_s + own.uniform(-0.05, 0.05)
            fits = 0 <= frequency_hz <= rendering.MAX_FREQUENCY_HZ
            if fits and abs(dt_s) <= rendering.MAX_DT_S:
                channel = line.snr_db - weaker_db, own.uniform(*spread_hz)
                found.setdefault(message, Transmission(message, frequency_hz, dt_s, *channel))
        return list(found.values())

    slots = itertools.groupby(sorted(lines, key=lambda line: line.time), lambda line: line.time)
    return ((time, transmissions(slot)) for time, slot in slots)


def _sendable(line: Line, seed: int) -> str | None:
    """The line's message as `pack` takes it, if there is a way to send it."""
    words = line.message.split()
    named = (word.strip("<>") for word in words[:3] if _looks_like_call(word.strip("<>")))
    other = next(named, line.frequency_hz)
    rng = random.Random(f"{seed} partner {other}")
    for index, word in enumerate(words):
        if _UNKNOWN.fullmatch(word):
            words[index] = f"<{operators.nonstandard(operators.random_identity(rng)[0], rng)}>"
    # JTDX drops the brackets from a hashed call that it knows, so each call is tried in them.
    spellings = [words] + [
        [*words[:index], f"<{word}>", *words[index + 1 :]]
        for index, word in enumerate(words[:2])
        if _looks_like_call(word)
    ]
    for message in map(" ".join, spellings):
        try:
            packing.pack(message)
        except InputError:
            continue
        return message
    return None


def _looks_like_call(word: str) -> bool:
    grid_or_number = re.fullmatch(r"([A-R]{2})?[0-9]{2}|[0-9]+", word)
    return calls.is_call(word) and not word.isalpha() and not grid_or_number


def _sender(message: str) -> str:
    """The call of the station that sends, or the whole text if it names none."""
    named = [word for word in message.split() if _looks_like_call(word.strip("<>"))]
    named = named[: 3 if "RR73;" in message else 2]
    return named[-1].strip("<>") if named else message
