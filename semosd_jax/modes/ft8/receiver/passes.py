"""Decodes one slot by successive cancellation: search, examine, subtract, and search again.

Each pass examines the likeliest places that are untried. Subtracting a signal makes the places
around it untried again. A loud place that gives no sure message is examined once more, as a signal
that drifts or is partly absent.
"""

from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt8

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.history.memory import Heard, Memory, remember
from semosd_jax.modes.ft8.messages import packing
from semosd_jax.modes.ft8.modem import search, subtraction, wandering
from semosd_jax.modes.ft8.prior.forecast import Forecast, forecast
from semosd_jax.modes.ft8.prior.validity import probability_valid
from semosd_jax.modes.ft8.prior.weights import Weights
from semosd_jax.modes.ft8.receiver import detection
from semosd_jax.modes.ft8.receiver.signals import NEAR_HZ, SURE, Place, Signal

LEAST_CONFIDENCE = 0.01  # A less probable message is dropped.
# These were tuned on the first 12 busy slots of ft8_results.md.
# A slot's budget of places bounds the time. It grows with the signals found, up to a limit.
_FIRST_PLACES, _PLACES_A_SIGNAL, _MAX_PLACES = 120, 3, 600
_PLACES_A_PASS = 40
_LEAST_SCORE = -4.5  # The log odds from the coarse search.
_WANDERING_SCORE = 6.0  # From here on, a place with no sure message is tried as `wandering` too.
_LEAST_RATE = 0.1  # A known station's place is always tried if more signals are expected there.
AMPLE_LOG_EVIDENCE = 75.0  # Enough for any message with no prior: 77 bits are 53 nats.
_COPY_LOG_EVIDENCE = 25.0  # For a second signal with the bits of one that is known.


class SlotDecoder:
    """The state of the cancellation in one slot. It reads the memory, and never changes it.

    Attributes:
      signals: All that have been found, sure or not.
    """

    def __init__(
        self, spectrum: Complex[np.ndarray, " bins"], memory: Memory, time: float, weights: Weights
    ) -> None:
        self._residual = jnp.asarray(spectrum)  # Less the signals that are subtracted.
        self._memory, self._time, self._weights = memory, time, weights
        self.signals: list[Signal] = []
        self._copies: list[Signal] = []  # Hum and echoes repeat a strong signal at other places.
        self._visited: set[Place] = set()  # The known stations' places that were tried.
        self._retried: set[bytes] = set()  # Unsure messages that have had their second try.
        # The score that a place must exceed to be tried, or tried again.
        self._to_beat = np.full((len(search.DTS_S), len(search.FREQUENCIES_HZ)), _LEAST_SCORE)

    @property
    def sure(self) -> list[Signal]:
        """The signals that are subtracted, and may be remembered."""
        return [signal for signal in self.signals if signal.confidence >= SURE]

    def subtract(self, known: Iterable[Heard]) -> None:
        """Takes out signals that an earlier decoding of the slot found, strongest first."""
        signals = []
        for bits, hz, dt_s, _ in sorted(known, key=lambda one: -one.snr_db):
            fit = subtraction.unfitted(hz, dt_s)
            signals.append(Signal(bits, 1.0, AMPLE_LOG_EVIDENCE, Place(hz, dt_s), fit))
        self._accept(signals)

    def passes(self) -> Iterator[None]:
        """Runs a pass at each step, while a likely place is left and the budget lasts."""
        tried, changed = 0, True
        while True:
            if changed:
                band = self._forecast(self._memory, self.sure)
                scores = np.asarray(search.scores(self._residual, detection.intensity(band)))
            budget = min(_FIRST_PLACES + _PLACES_A_SIGNAL * len(self.sure), _MAX_PLACES) - tried
            chosen = self._choose(scores, min(budget, _PLACES_A_PASS)) if budget > 0 else {}
            if not (places := list(chosen) or self._last_places(band)):
                return
            tried += len(places)
            changed = self._try(places, band)
            loud = [at for at in chosen if chosen[at] > _WANDERING_SCORE and self._is_tried(at)]
            changed |= self._try([place._replace(wanders=True) for place in loud], band)
            yield

    def finish(self) -> None:
        """Gives unsure signals an SNR, and allows that the memory may not describe this slot.

        Each confidence is mixed with that for an empty memory, by the probability that it does not.
        """
        for signal in self.signals:
            if signal.confidence < SURE:
                self._track(signal)
                self._refit(signal)
        weak = [signal for signal in self.signals if signal.log_evidence < AMPLE_LOG_EVIDENCE]
        if not (weak and (self._memory.stations["key"] >= 0).any()):
            return
        band = self._forecast(Memory.empty(), [s for s in self.sure if s not in weak])
        findings = ((signal.bits, signal.confidence) for signal in self.signals)
        share = probability_valid(self._memory, self._time, self._weights, findings)
        for signal in weak:
            # The others stay subtracted, though some of them may have needed the history.
            spectrum, alone = self._residual, 0.0
            if signal.confidence >= SURE:
                spectrum = subtraction.put_back(spectrum, signal.fit)
            for wanders in False, True:  # As it would have been examined with an empty memory.
                if alone < SURE:
                    again = _examine(spectrum, signal.place._replace(wanders=wanders), band, False)
                    is_same = np.array_equal(again.bits, signal.bits)
                    alone = max(alone, float(again.confidence) * is_same)
            signal.confidence = share * signal.confidence + (1 - share) * alone
            signal.confidence_alone = alone

    def _forecast(self, memory: Memory, signals: list[Signal]) -> Forecast:
        """The slot's forecast, from a memory and from these signals of the slot itself."""
        memory = remember(memory, self._time, [signal.heard for signal in signals])
        return jax.device_put(forecast(memory, self._time, self._weights))

    def _choose(self, scores: Float[np.ndarray, "dts hz"], count: int) -> dict[Place, float]:
        """Up to `count` of the best untried places, with their scores. They are marked as tried."""
        rows, columns = np.nonzero(scores > self._to_beat)
        chosen, best_nearby = {}, np.full(len(search.FREQUENCIES_HZ), -np.inf)
        for index in np.argsort(-scores[rows, columns]):
            row, column = rows[index], columns[index]
            score, hz = scores[row, column], search.FREQUENCIES_HZ[column]
            # A much better peak nearby is likely to be subtracted, which would waste this try.
            if max(score, 0) + 3 < best_nearby[column]:
                continue
            near = np.abs(search.FREQUENCIES_HZ - hz) < NEAR_HZ
            best_nearby[near] = np.maximum(best_nearby[near], score)
            around = np.s_[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
            self._to_beat[around] = score + 1 + 0.1 * abs(score)
            chosen[Place(hz, search.DTS_S[row])] = score
            if len(chosen) == count:
                break
        return chosen

    def _is_tried(self, place: Place) -> bool:
        """Whether a place is still marked as tried. A subtraction near it clears the mark."""
        column = np.argmin(abs(search.FREQUENCIES_HZ - place.frequency_hz))
        return self._to_beat[np.argmin(abs(search.DTS_S - place.dt_s)), column] > _LEAST_SCORE

    def _last_places(self, band: Forecast) -> list[Place]:
        """The places of known stations and of unsure signals, each given only once.

        A repeat can be too weak for the coarse search. An unsure signal may gain from what the
        rest of the slot has taught the prior.
        """
        hz, dt_s, rates = jax.device_get((band.frequency_hz, band.dt_s, band.stays))
        likely = map(Place, hz[rates > _LEAST_RATE], dt_s[rates > _LEAST_RATE])
        fresh = {at for at in likely if search.covers(at.frequency_hz, at.dt_s)} - self._visited
        self._visited |= fresh
        for signal in self.signals:
            if signal.confidence < SURE and signal.bits.tobytes() not in self._retried:
                self._retried.add(signal.bits.tobytes())
                fresh.add(signal.place)
        return sorted(fresh)

    def _try(self, places: list[Place], band: Forecast) -> bool:
        """Examines places and accepts what is found. Returns whether anything was subtracted."""
        subtracted, signals = [*self.sure, *self._copies], []
        detections = [
            _examine(self._residual, place, band, any(old.is_at(place) for old in subtracted))
            for place in places
        ]
        for place, found in zip(places, jax.device_get(detections), strict=True):
            if found.confidence >= LEAST_CONFIDENCE:
                fit = subtraction.unfitted(float(found.frequency_hz), float(found.dt_s))
                scores = float(found.confidence), float(found.log_evidence)
                signals.append(Signal(found.bits, *scores, place, fit))
        return self._accept(sorted(signals, key=lambda signal: -signal.log_evidence))

    def _accept(self, signals: list[Signal]) -> bool:
        """Keeps the new signals, and subtracts the sure ones. Returns whether any was sure."""
        new = [signal for signal in signals if _is_valid(signal.bits) and self._keep(signal)]
        for signal in new:
            self._track(signal)
        # Each fit is better once the signals that overlap it are gone.
        disturbed = (old for old in [*self.sure, *self._copies] if any(map(old.overlaps, new)))
        for signal in [*new, *disturbed]:
            self._residual = self._refit(signal)
        for copy in self._copies:  # A message is shown where it is strongest.
            for signal in filter(copy.has_bits_of, self.sure):
                if copy.power > signal.power:
                    signal.fit, copy.fit = copy.fit, signal.fit
        for signal in new:
            near = np.abs(search.FREQUENCIES_HZ - signal.fit.frequency_hz) < NEAR_HZ
            self._to_beat[:, near] = _LEAST_SCORE
        self.signals = [
            old for old in self.signals if old.confidence >= SURE or not any(map(old.overlaps, new))
        ]
        return bool(new)

    def _keep(self, signal: Signal) -> bool:
        """Lists a signal, unless it is known already. Returns whether it is to be subtracted."""
        place = Place(signal.fit.frequency_hz, signal.fit.dt_s)
        if same := list(filter(signal.has_bits_of, [*self.sure, *self._copies])):
            is_known = any(old.is_at(place._replace(wanders=signal.place.wanders)) for old in same)
            if is_copy := signal.log_evidence > _COPY_LOG_EVIDENCE and not is_known:
                self._copies.append(signal)
            return is_copy
        # An unsure detection of the same signal gives way to a better one.
        unsure = [old for old in self.signals if old.confidence < SURE]
        earlier = [old for old in unsure if old.is_at(place) or old.has_bits_of(signal)]
        if any(old.confidence >= signal.confidence for old in earlier):
            return False
        self.signals = [*(old for old in self.signals if old not in earlier), signal]
        return signal.confidence >= SURE

    def _track(self, signal: Signal) -> None:
        """Starts a signal's fit afresh, on the track that its frequency follows."""
        at = signal.fit.frequency_hz, signal.fit.dt_s
        signal.fit = subtraction.unfitted(*at, wandering.track(self._residual, signal.tones, *at))

    def _refit(self, signal: Signal) -> Complex[Array, " bins"]:
        """Renews a signal's fit, and returns the residual with that in place of the old fit."""
        residual, fit = subtraction.refit(self._residual, signal.tones, signal.fit)
        signal.fit = jax.device_get(fit)
        return residual


def _examine(
    spectrum: Complex[Array, " bins"], place: Place, band: Forecast, occupied: bool
) -> detection.Detection:
    """`detection.examine`, with arguments of fixed types so that it is compiled only once."""
    at = np.float32(place.frequency_hz), np.float32(place.dt_s)
    return detection.examine(spectrum, *at, band, np.bool_(occupied), np.bool_(place.wanders))


def _is_valid(bits: UInt8[np.ndarray, " 77"]) -> bool:
    try:
        packing.unpack(bits)
    except InputError:
        return False
    return True
