"""Decodes one slot by successive cancellation: search, examine, subtract, and search again.

Each pass examines the likeliest places that are untried. Subtracting a signal makes the places
around it untried again. A loud place that gives no sure message is examined once more, as a signal
that drifts or is partly absent.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt8

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.history.memory import Heard, Memory, remember
from semosd_jax.modes.ft8.messages import packing
from semosd_jax.modes.ft8.modem import baseband, search, subtraction, wandering
from semosd_jax.modes.ft8.prior.forecast import Forecast, forecast
from semosd_jax.modes.ft8.prior.validity import probability_valid
from semosd_jax.modes.ft8.prior.weights import Weights
from semosd_jax.modes.ft8.receiver import detection
from semosd_jax.modes.ft8.receiver.signals import NEAR_HZ, SURE, Place, Signal

LEAST_CONFIDENCE = 0.01
# These were tuned on the first 12 busy slots of docs/ft8.md.
# A slot's budget of places bounds the time. It grows with the signals found, up to a limit.
_FIRST_PLACES, _PLACES_A_SIGNAL, _MAX_PLACES = 120, 3, 600
_PLACES_A_PASS = 40
_LEAST_SCORE = -4.5  # The log odds from the coarse search.
_WANDERING_SCORE = 6.0  # From here on, a place with no sure message is tried as `wandering` too.
_LEAST_RATE = 0.1  # Of a known station, for a try at its place whatever the coarse search says.
_AMPLE_LOG_EVIDENCE = 75.0  # Enough for any message with no prior: 77 bits are 53 nats.
_COPY_LOG_EVIDENCE = 25.0  # For a second signal with the bits of one that is known.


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
        self._memory, self._time, self._weights = memory, time, weights
        self.signals: list[Signal] = []
        self._copies: list[Signal] = []  # Hum and echoes repeat a strong signal at other places.
        self._visited: set[Place] = set()
        self._doubted: set[bytes] = set()  # Unsure messages that have had their second try.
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
        sure = 1.0, _AMPLE_LOG_EVIDENCE
        self._take(
            (
                detection.Finding(one.bits, *sure, one.frequency_hz, one.dt_s),
                Place(one.frequency_hz, one.dt_s),
            )
            for one in sorted(known, key=lambda one: -one.snr_db)
        )

    def decode(self, go_on: Callable[[], bool]) -> None:
        """Runs passes while a likely place is left, the budget lasts, and it is told to `go_on`."""
        tried, changed = 0, True
        while True:
            if changed:
                band = self._forecast(self._memory, self.sure)
                scores = np.asarray(search.scores(self.residual, band))
            budget = min(_FIRST_PLACES + _PLACES_A_SIGNAL * len(self.sure), _MAX_PLACES) - tried
            chosen = self._choose(scores, min(budget, _PLACES_A_PASS)) if budget > 0 else {}
            if not (places := list(chosen) or self._awaited(band)):
                break
            tried += len(places)
            changed = self._try(places, band)
            loud = [at for at in chosen if chosen[at] > _WANDERING_SCORE and self._is_tried(at)]
            changed |= self._try([place._replace(wanders=True) for place in loud], band)
            if not go_on():
                break
        for signal in self.signals:
            if signal.confidence < SURE:  # For its SNR.
                signal.fit = self._tracked(signal)
                _, signal.fit = self._refit(signal)
        self._weigh_history()

    def _try(self, places: list[Place], band: Forecast) -> bool:
        """Takes what is found at these places. Returns whether anything was subtracted."""
        taken = self._subtracted
        findings = [
            _examine(self.residual, place, band, any(signal.is_at(place) for signal in taken))
            for place in places
        ]
        return self._take(zip(jax.device_get(findings), places, strict=True))

    def _is_tried(self, place: Place) -> bool:
        """False once a signal is subtracted near a place, which will then be searched again."""
        column = np.argmin(abs(search.FREQUENCIES_HZ - place.frequency_hz))
        return self._to_beat[np.argmin(abs(search.DTS_S - place.dt_s)), column] > _LEAST_SCORE

    def _weigh_history(self) -> None:
        """Mixes each confidence with the one for an empty memory, by the memory's relevance."""
        weak = [signal for signal in self.signals if signal.log_evidence < _AMPLE_LOG_EVIDENCE]
        if not (weak and (self._memory.stations["key"] >= 0).any()):
            return
        band = self._forecast(Memory.empty(), [s for s in self.sure if s not in weak])
        findings = ((signal.bits, signal.confidence) for signal in self.signals)
        share = probability_valid(self._memory, self._time, self._weights, findings)
        for signal in weak:
            # The others stay subtracted, though some of them may have needed the history.
            spectrum = self.residual
            if signal.confidence >= SURE:
                spectrum = subtraction.put_back(spectrum, signal.fit)
            signal.alone = 0.0
            for wanders in False, True:  # As it would have been examined with an empty memory.
                if signal.alone < SURE:
                    again = _examine(spectrum, signal.place._replace(wanders=wanders), band, False)
                    is_same = np.array_equal(again.bits, signal.bits)
                    signal.alone = max(signal.alone, float(again.confidence) * is_same)
            signal.confidence = share * signal.confidence + (1 - share) * signal.alone

    def _forecast(self, memory: Memory, signals: list[Signal]) -> Forecast:
        """Given also these signals of the slot itself."""
        heard = [signal.heard for signal in signals]
        memory = remember(memory, self._time, heard)
        return jax.device_put(forecast(memory, self._time, self._weights))

    def _choose(
        self, scores: Float[np.ndarray, "times frequencies"], count: int
    ) -> dict[Place, float]:
        """The next places, each with its score. They are marked as tried."""
        rows, columns = np.nonzero(scores > self._to_beat)
        chosen, bar = {}, np.full(len(search.FREQUENCIES_HZ), -np.inf)
        for index in np.argsort(-scores[rows, columns]):
            row, column = rows[index], columns[index]
            score, hz = scores[row, column], search.FREQUENCIES_HZ[column]
            # A much better peak nearby is likely to be subtracted, which would waste this try.
            if max(score, 0) + 3 < bar[column]:
                continue
            near = np.abs(search.FREQUENCIES_HZ - hz) < NEAR_HZ
            bar[near] = np.maximum(bar[near], score)
            around = np.s_[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
            self._to_beat[around] = score + 1 + 0.1 * abs(score)
            chosen[Place(hz, search.DTS_S[row])] = score
            if len(chosen) == count:
                break
        return chosen

    def _awaited(self, band: Forecast) -> list[Place]:
        """The places of known stations and of unsure signals, each once.

        A repeat can be too weak for the coarse search. An unsure signal may gain from what the
        rest of the slot has taught the prior.
        """
        hz, dt_s, rates = jax.device_get((band.frequency_hz, band.dt_s, band.stays))
        likely = (rates > _LEAST_RATE) & search.covers(hz, dt_s)
        fresh = set(map(Place, hz[likely], dt_s[likely])) - self._visited
        self._visited |= fresh
        for signal in self.signals:
            if signal.confidence < SURE and signal.bits.tobytes() not in self._doubted:
                self._doubted.add(signal.bits.tobytes())
                fresh.add(signal.place)
        return sorted(fresh)

    def _take(self, findings: Iterable[tuple[detection.Finding, Place]]) -> bool:
        """Keeps what is new, and subtracts what is sure. Returns whether there was any of that.

        Each finding comes with the place that was examined.
        """
        new = []
        for found, examined in sorted(findings, key=lambda pair: -pair[0].log_evidence):
            if not (found.confidence >= LEAST_CONFIDENCE and _is_valid(found.bits)):
                continue
            place = Place(float(found.frequency_hz), float(found.dt_s), examined.wanders)
            fit = subtraction.unfitted(place.frequency_hz, place.dt_s)
            scores = float(found.confidence), float(found.log_evidence)
            signal = Signal(found.bits, *scores, examined, fit)
            if same := list(filter(signal.has_bits_of, self._subtracted)):
                if signal.log_evidence > _COPY_LOG_EVIDENCE and not any(
                    s.is_at(place) for s in same
                ):
                    self._copies.append(signal)
                    new.append(signal)
                continue
            # An unsure look at the same signal gives way to a better one.
            unsure = [old for old in self.signals if old.confidence < SURE]
            earlier = [
                old
                for old in unsure
                if old.is_at(place._replace(wanders=False)) or old.has_bits_of(signal)
            ]
            if all(old.confidence < signal.confidence for old in earlier):
                self.signals = [*(old for old in self.signals if old not in earlier), signal]
                new += [signal] * (signal.confidence >= SURE)

        def is_disturbed(signal: Signal) -> bool:
            return any(signal.is_near(float(other.fit.frequency_hz)) for other in new)

        for signal in new:
            signal.fit = self._tracked(signal)
        # Each fit is better once its neighbours are gone.
        for signal in [*new, *filter(is_disturbed, self._subtracted)]:
            self.residual, signal.fit = self._refit(signal)
        for copy in self._copies:  # A message is shown where it is strongest.
            for signal in filter(copy.has_bits_of, self.sure):
                if copy.power > signal.power:
                    signal.fit, copy.fit = copy.fit, signal.fit
        for signal in new:
            near = np.abs(search.FREQUENCIES_HZ - signal.fit.frequency_hz) < NEAR_HZ
            self._to_beat[:, near] = _LEAST_SCORE
        self.signals = [s for s in self.signals if s.confidence >= SURE or not is_disturbed(s)]
        return bool(new)

    def _tracked(self, signal: Signal) -> subtraction.Fit:
        """The fit that a signal starts from, which follows its frequency."""
        at = signal.fit.frequency_hz, signal.fit.dt_s
        return subtraction.unfitted(*at, wandering.track(self.residual, signal.tones, *at))

    def _refit(self, signal: Signal) -> tuple[Complex[Array, " bins"], subtraction.Fit]:
        residual, fit = subtraction.refit(self.residual, signal.tones, signal.fit)
        return residual, jax.device_get(fit)


def _examine(
    spectrum: Complex[Array, " bins"], place: Place, band: Forecast, is_taken: bool
) -> detection.Finding:
    at = np.float32(place.frequency_hz), np.float32(place.dt_s)
    return detection.examine(spectrum, *at, band, np.bool_(is_taken), np.bool_(place.wanders))


def _is_valid(bits: UInt8[np.ndarray, " 77"]) -> bool:
    try:
        packing.unpack(bits)
    except InputError:
        return False
    return True
