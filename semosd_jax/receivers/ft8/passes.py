"""Decodes one slot by successive cancellation: search, examine, subtract, and search again.

Each pass examines the likeliest places that are untried. Subtracting a signal makes the places
around it untried again.
"""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt8

from semosd_jax.errors import InputError
from semosd_jax.receivers.ft8 import (
    baseband,
    detection,
    levelling,
    messages,
    search,
    subtraction,
    waveform,
)
from semosd_jax.receivers.ft8 import protocol as p
from semosd_jax.receivers.ft8.forecast import Forecast, forecast
from semosd_jax.receivers.ft8.memory import Heard, Memory, remember
from semosd_jax.receivers.ft8.relevance import relevance
from semosd_jax.receivers.ft8.weights import Weights

SURE = 0.99  # From this confidence on, a message is subtracted and remembered.
LEAST_CONFIDENCE = 0.01
# These were tuned on the first 12 busy slots of docs/ft8.md.
# A slot's budget of places bounds the time. It grows with the signals found, up to a limit.
_FIRST_PLACES, _PLACES_A_SIGNAL, _MAX_PLACES = 120, 3, 600
_PLACES_A_PASS = 40
_LEAST_SCORE = -4.5  # The log odds from the coarse search.
_LEAST_RATE = 0.1  # Of a known station, for a try at its place whatever the coarse search says.
_NEAR_HZ = p.WIDTH_HZ + p.SPACING_HZ  # Signals closer than this disturb each other.
SAME_HZ, _SAME_S = 3.0, 0.06  # Within these, what is left of a signal has its Costas arrays.
_AMPLE_LOG_EVIDENCE = 75.0  # Enough for any message with no prior: 77 bits are 53 nats.
_COPY_LOG_EVIDENCE = 25.0  # For a second signal with the bits of one that is known.
# A slot that ends early is nearly uncoded. A wrong tone then gives a plausible message, with more
# neighbours than the shortlist holds. On the busy band 0.4% were wrong with up to 12 of these.
_PARITY_SYMBOLS, _LEAST_PARITY_SYMBOLS = p.DATA_SYMBOLS[26:], 13


@dataclasses.dataclass(eq=False)
class Signal:
    """A message, its latest fit to the audio, and its confidence `alone`: with an empty memory."""

    bits: UInt8[np.ndarray, " 77"]
    confidence: float
    log_evidence: float
    fit: subtraction.Fit
    alone: float = 1.0

    @property
    def heard(self) -> Heard:
        """As the memory takes it."""
        fit = self.fit
        return Heard(self.bits, float(fit.frequency_hz), float(fit.dt_s), float(fit.snr_db))

    def is_at(self, frequency_hz: np.float32, dt_s: np.float32) -> bool:
        """Whether a search there would find this signal."""
        fit = self.fit
        return abs(fit.frequency_hz - frequency_hz) < SAME_HZ and abs(fit.dt_s - dt_s) < _SAME_S

    def replaces(self, old: "Signal") -> bool:
        """Whether `old` was an earlier, unsure look at the same signal."""
        is_here = old.is_at(self.fit.frequency_hz, self.fit.dt_s)
        return old.confidence < SURE and (is_here or np.array_equal(old.bits, self.bits))

    def is_near(self, frequency_hz: float) -> bool:
        """Whether it disturbs a signal there."""
        return abs(float(self.fit.frequency_hz) - frequency_hz) < _NEAR_HZ


class Passes:
    """The work on one slot. It reads the memory, and never changes it.

    Attributes:
      residual: The spectrum, less the sure signals.
      signals: All that were found.
    """

    def __init__(
        self,
        audio: Float[np.ndarray, " samples"],
        rate: float,
        memory: Memory,
        time: float,
        weights: Weights,
    ) -> None:
        self.residual = jnp.asarray(baseband.spectrum_of(audio, rate))
        self._sounding = levelling.sounding(audio[: round(p.SLOT_S * rate)], rate)
        self._memory, self._time, self._weights = memory, time, weights
        self.signals: list[Signal] = []
        self._copies: list[Signal] = []  # Hum and echoes repeat a strong signal at other places.
        self._visited: set[tuple[np.float32, np.float32]] = set()
        # The score that a place must exceed to be tried, or tried again.
        self._to_beat = np.full((len(search.DTS_S), len(search.FREQUENCIES_HZ)), _LEAST_SCORE)

    @property
    def sure(self) -> list[Signal]:
        """The signals that are subtracted, and may be remembered."""
        return [signal for signal in self.signals if signal.confidence >= SURE]

    @property
    def _subtracted(self) -> list[Signal]:
        return [*self.sure, *self._copies]

    @property
    def certain(self) -> list[Signal]:
        """The signals whose confidence nothing later in the slot can lower."""
        return [signal for signal in self.sure if signal.log_evidence >= _AMPLE_LOG_EVIDENCE]

    def subtract(self, known: Iterable[Heard]) -> None:
        """Takes out signals that an earlier look found."""
        self._take(
            [
                detection.Finding(one.bits, 1.0, _AMPLE_LOG_EVIDENCE, one.frequency_hz, one.dt_s)
                for one in sorted(known, key=lambda one: -one.snr_db)
            ]
        )

    def decode(self, go_on: Callable[[], bool]) -> None:
        """Runs passes while a likely place is left, the budget lasts, and it is told to `go_on`."""
        tried, changed = 0, True
        while True:
            if changed:
                band = self._forecast(self._memory, self.sure)
                scores = np.asarray(search.scores(self.residual, band))
            budget = min(_FIRST_PLACES + _PLACES_A_SIGNAL * len(self.sure), _MAX_PLACES) - tried
            chosen = self._choose(scores, min(budget, _PLACES_A_PASS)) if budget > 0 else []
            if not (chosen := chosen or self._awaited(band)):
                break
            tried += len(chosen)
            findings = [
                detection.examine(self.residual, *place, band, self._is_taken(*place))
                for place in chosen
            ]
            changed = self._take(jax.device_get(findings))
            if not go_on():
                break
        for signal in self.signals:
            if signal.confidence < SURE:  # For its SNR.
                _, signal.fit = self._refit(signal)
        self._weigh_history()

    def _weigh_history(self) -> None:
        """Mixes each confidence with the one for an empty memory, by the memory's relevance."""
        weak = [signal for signal in self.signals if signal.log_evidence < _AMPLE_LOG_EVIDENCE]
        if not (weak and (self._memory.stations["key"] >= 0).any()):
            return
        band = self._forecast(Memory.empty(), [s for s in self.sure if s not in weak])
        findings = ((signal.bits, signal.confidence) for signal in self.signals)
        share = relevance(self._memory, self._time, self._weights, findings)
        for signal in weak:
            # The others stay subtracted, though some of them may have needed the history.
            fit, spectrum = signal.fit, self.residual
            if signal.confidence >= SURE:
                spectrum = subtraction.put_back(spectrum, fit)
            again = detection.examine(spectrum, fit.frequency_hz, fit.dt_s, band, np.False_)
            signal.alone = float(again.confidence) * np.array_equal(again.bits, signal.bits)
            signal.confidence = share * signal.confidence + (1 - share) * signal.alone

    def _forecast(self, memory: Memory, signals: list[Signal]) -> Forecast:
        """Given also these signals of the slot itself."""
        heard = [signal.heard for signal in signals]
        memory = remember(memory, self._time, heard)
        return jax.device_put(forecast(memory, self._time, self._weights))

    def _choose(
        self, scores: Float[np.ndarray, "times frequencies"], count: int
    ) -> list[tuple[np.float32, np.float32]]:
        """The next places, as frequency and time offset. They are marked as tried."""
        rows, columns = np.nonzero(scores > self._to_beat)
        chosen, bar = [], np.full(len(search.FREQUENCIES_HZ), -np.inf)
        for index in np.argsort(-scores[rows, columns]):
            row, column = rows[index], columns[index]
            score, hz = scores[row, column], search.FREQUENCIES_HZ[column]
            # A much better peak nearby is likely to be subtracted, which would waste this try.
            if max(score, 0) + 3 < bar[column]:
                continue
            near = np.abs(search.FREQUENCIES_HZ - hz) < _NEAR_HZ
            bar[near] = np.maximum(bar[near], score)
            around = np.s_[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
            self._to_beat[around] = score + 1 + 0.1 * abs(score)
            chosen.append((hz, search.DTS_S[row]))
            if len(chosen) == count:
                break
        return chosen

    def _awaited(self, band: Forecast) -> list[tuple[np.float32, np.float32]]:
        """The places of known stations that are still missing, each once.

        A repeat can be too weak for the coarse search.
        """
        hz, dt_s, rates = jax.device_get((band.frequency_hz, band.dt_s, band.stays))
        likely = (rates > _LEAST_RATE) & search.covers(hz, dt_s)
        fresh = set(zip(hz[likely], dt_s[likely], strict=True)) - self._visited
        self._visited |= fresh
        return sorted(fresh)

    def _is_taken(self, frequency_hz: np.float32, dt_s: np.float32) -> np.bool_:
        return np.any([signal.is_at(frequency_hz, dt_s) for signal in self._subtracted])

    def _has_parity(self, dt_s: float) -> bool:
        """Whether the audio holds enough of a signal's check bits."""
        symbols = (self._sounding - p.START_S - dt_s) // p.SYMBOL_S
        return np.isin(symbols, _PARITY_SYMBOLS).sum() >= _LEAST_PARITY_SYMBOLS

    def _take(self, findings: list[detection.Finding]) -> bool:
        """Keeps what is new, and subtracts what is sure. Returns whether there was any of that."""
        new = []
        for found in sorted(findings, key=lambda found: -found.log_evidence):
            if not (found.confidence >= LEAST_CONFIDENCE and _is_valid(found.bits)):
                continue
            if not self._has_parity(found.dt_s):
                continue
            fit = subtraction.unfitted(found.frequency_hz, found.dt_s)
            signal = Signal(found.bits, float(found.confidence), float(found.log_evidence), fit)
            if same := [s for s in self._subtracted if np.array_equal(found.bits, s.bits)]:
                if signal.log_evidence > _COPY_LOG_EVIDENCE and not any(
                    s.is_at(fit.frequency_hz, fit.dt_s) for s in same
                ):
                    signal.confidence = 1
                    self._copies.append(signal)
                    new.append(signal)
                continue
            self.signals = [*(old for old in self.signals if not signal.replaces(old)), signal]
            new += [signal] * (signal.confidence >= SURE)

        def is_disturbed(signal: Signal) -> bool:
            return any(signal.is_near(float(other.fit.frequency_hz)) for other in new)

        # Each fit is better once its neighbours are gone.
        for signal in [*new, *filter(is_disturbed, self._subtracted)]:
            self.residual, signal.fit = self._refit(signal)
        for signal in new:
            near = np.abs(search.FREQUENCIES_HZ - signal.fit.frequency_hz) < _NEAR_HZ
            self._to_beat[:, near] = _LEAST_SCORE
        self.signals = [s for s in self.signals if s.confidence >= SURE or not is_disturbed(s)]
        return bool(new)

    def _refit(self, signal: Signal) -> tuple[Complex[Array, " bins"], subtraction.Fit]:
        residual, fit = subtraction.refit(self.residual, waveform.tones(signal.bits), signal.fit)
        return residual, jax.device_get(fit)


def _is_valid(bits: UInt8[np.ndarray, " 77"]) -> bool:
    try:
        messages.unpack(bits)
    except InputError:
        return False
    return True
