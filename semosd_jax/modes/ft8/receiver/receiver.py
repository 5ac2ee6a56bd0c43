"""Audio in, messages out, with the band's memory carried from slot to slot."""

import datetime
import math
from collections.abc import Callable, Iterable, Sequence
from time import monotonic
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, UInt8

from semosd_jax.errors import InputError, check_range
from semosd_jax.io import files
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.history.memory import Heard, Memory, learn, remember, spell
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.messages.packing import unpack
from semosd_jax.modes.ft8.modem import baseband
from semosd_jax.modes.ft8.prior.weights import bundled_weights, load_weights
from semosd_jax.modes.ft8.receiver import passes
from semosd_jax.modes.ft8.receiver.signals import SURE, Signal
from semosd_jax.station.audio import HIGHEST_RATE, LOWEST_RATE


class Decode(NamedTuple):
    """A message that was received.

    Attributes:
      message: As WSJT-X spells it, with `<...>` for a hashed call that is not known well
        enough.
      confidence: The probability that the line is right: its bits, and the calls in brackets.
      from_history: Without the memory of other slots, its confidence would be below 0.99, or below
        `min_confidence` if that is lower.
      snr_db: The SNR in 2,500 Hz.
      dt_s: How many seconds late it started.
      frequency_hz: The frequency of the lowest tone.
      bits: Its 77 bits.
    """

    message: str
    confidence: float
    from_history: bool
    snr_db: float
    dt_s: float
    frequency_hz: float
    bits: UInt8[np.ndarray, " 77"]


def sure(decodes: Iterable[Decode]) -> list[Decode]:
    """The decodes whose confidence is high enough to learn from."""
    return [decode for decode in decodes if decode.confidence >= SURE]


def heard(decodes: Iterable[Decode]) -> list[Heard]:
    """Each decode's bits, place and SNR, in the form that the memory takes."""
    return [Heard(one.bits, one.frequency_hz, one.dt_s, one.snr_db) for one in decodes]


class Receiver:
    """Decodes the slots of one band in time order.

    Args:
      memory: What is known of the band at the start. By default nothing.
      min_confidence: Less probable messages are left out. It changes nothing else: the memory
        learns from those of 0.99 or more.
      history: If False, every slot is decoded as if it were the first, and nothing is learnt.
      prior: A file that `python -m training.ft8_prior` wrote. By default the bundled one.

    Attributes:
      memory: After the last slot. It is a value, which later slots replace and never change.
      min_confidence: As given.
    """

    def __init__(
        self,
        memory: Memory | None = None,
        *,
        min_confidence: float = 0.99,
        history: bool = True,
        prior: files.PathLike | None = None,
    ) -> None:
        check_range("min_confidence", min_confidence, passes.LEAST_CONFIDENCE, 1)
        if not isinstance(memory, Memory | None):
            raise InputError(f"an FT8 receiver takes an ft8.Memory, not a {type(memory).__name__}")
        self.memory = memory or Memory.empty()
        self.min_confidence, self.history = min_confidence, history
        self._weights = bundled_weights() if prior is None else load_weights(prior)

    def learn(self, lines: Iterable[Line]) -> None:
        """Adds earlier traffic to the memory, as `read_log` gives it."""
        self.memory = learn(self.memory, lines)

    def decode(
        self,
        audio: Float[ArrayLike, " samples"],
        time: float | datetime.datetime | None = None,
        *,
        sample_rate: float = p.SAMPLE_RATE,
        seconds: float = math.inf,
        early: Callable[[list[Decode]], None] | None = None,
        known: Sequence[Decode] = (),
    ) -> list[Decode]:
        """The messages of one slot, by rising frequency.

        Args:
          audio: One channel from the start of the slot, at any scale. The first 15 s are used.
          time: The slot's start, in POSIX seconds or as a datetime, which is UTC unless it says
            otherwise. By default it is the slot after the last.
          sample_rate: In Hz.
          seconds: No pass but the first starts later than this, so weak signals may be missed.
          early: Called after each pass with the strong signals that it found, strongest first.
            Those with a hashed call wait for the end, when more calls are known.
          known: Messages that were found in this slot before. They are subtracted, and left out.
        """
        check_range("seconds", seconds, 0, math.inf)
        deadline, start = monotonic() + seconds, self._seconds(time)
        samples = checked_audio(audio, sample_rate)
        if not p.SYMBOL_S <= len(samples) / sample_rate <= p.ONE_SLOT_S:
            raise InputError(
                f"the audio lasts {len(samples) / sample_rate:.2f} s at {sample_rate:g} Hz, and a "
                f"slot {p.SLOT_S:g} s: give one slot with its sample_rate, or use ft8.Monitor"
            )
        before = self.memory if self.history else Memory.empty()
        spectrum = baseband.spectrum_of(samples, sample_rate)
        work = passes.SlotDecoder(spectrum, before, start, self._weights)
        with jax.default_matmul_precision("highest"):  # An accelerator's default is too coarse.
            work.subtract(heard(known))
            old, given = set(work.signals), set(work.signals)
            for _ in work.passes():
                # Nothing later in the slot can lower the confidence of a signal this strong.
                strong = [one for one in work.sure if one.log_evidence >= passes.AMPLE_LOG_EVIDENCE]
                if early and (new := [signal for signal in strong if signal not in given]):
                    given.update(new)
                    plain = self._shown([one for one in new if "<" not in unpack(one.bits)], before)
                    early(sorted(plain, key=lambda decode: -decode.snr_db))
                if monotonic() >= deadline:
                    break
            work.finish()
        # Any call of this slot may spell a hash, but no message may vouch for its own.
        hashed, others = list[Heard](), list[Heard]()
        for signal in work.sure:
            (hashed if parts.parse(signal.bits).has_short_hash else others).append(signal.heard)
        named = remember(before, start, others)
        if self.history:
            self.memory = remember(named, start, hashed)
        decodes = self._shown([signal for signal in work.signals if signal not in old], named)
        return sorted(decodes, key=lambda decode: decode.frequency_hz)

    def _shown(self, signals: list[Signal], memory: Memory) -> list[Decode]:
        """The signals that reach `min_confidence`, with hashed calls spelt from `memory`."""
        decodes = []
        for signal in signals:
            bits, frequency_hz, dt_s, snr_db = signal.heard
            text, is_right = spell(memory, signal.heard)
            if signal.confidence * is_right < SURE <= signal.confidence:
                text, is_right = unpack(bits), 1.0  # An uncertain call must not lose the line.
            from_history = signal.confidence_alone < min(self.min_confidence, SURE)
            confidence = signal.confidence * is_right
            decodes.append(Decode(text, confidence, from_history, snr_db, dt_s, frequency_hz, bits))
        return [decode for decode in decodes if decode.confidence >= self.min_confidence]

    def _seconds(self, time: float | datetime.datetime | None) -> float:
        if time is None:
            return max(self.memory.slot + 1, 0) * p.SLOT_S
        if isinstance(time, datetime.datetime):
            time = time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp()
        check_range("the slot's time in POSIX seconds", time, 0, 2**33)
        return float(time)


def checked_audio(audio: ArrayLike, rate: float) -> Float[np.ndarray, " samples"]:
    """The samples as an array. Raises unless they are one finite channel at a supported rate."""
    check_range("sample_rate", rate, LOWEST_RATE, HIGHEST_RATE)
    samples = np.asarray(audio)
    if samples.ndim != 1 or samples.dtype.kind not in "fiu":
        raise InputError(
            f"audio is one channel of real numbers, got {samples.dtype} of shape {samples.shape}"
        )
    if not np.isfinite(samples).all():
        raise InputError(f"sample {np.argmin(np.isfinite(samples))} of the audio is not finite")
    return samples
