"""Audio in, messages out, with the band's memory carried from slot to slot."""

import datetime
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, UInt8

from semosd_jax.errors import InputError, check_range
from semosd_jax.io.ft8_logs import Line
from semosd_jax.receivers.ft8 import baseband, passes
from semosd_jax.receivers.ft8 import protocol as p
from semosd_jax.receivers.ft8.memory import Memory, learn, remember

LONGEST_S = 20.0  # A recorder may run over a little. More would hide part of another slot.


class Decode(NamedTuple):
    """A message that was received.

    Attributes:
      message: As WSJT-X spells it, with `<...>` for a hashed call that is not known.
      confidence: The probability that these bits were sent.
      from_history: It would not have been shown without the memory of earlier slots.
      snr_db: In 2,500 Hz.
      dt_s: How late it started.
      frequency_hz: Of the lowest tone.
      bits: Its 77 bits.
    """

    message: str
    confidence: float
    from_history: bool
    snr_db: float
    dt_s: float
    frequency_hz: float
    bits: UInt8[np.ndarray, " 77"]


class Receiver:
    """Decodes the slots of one band in time order.

    Args:
      memory: What is known of the band at the start. By default nothing.
      min_confidence: Less probable messages are left out. It changes nothing else: the memory
        learns from those of 0.99 or more.
      history: If False, every slot is decoded as if it were the first, and nothing is learnt.

    Attributes:
      memory: After the last slot. It is a value, which later slots replace and never change.
    """

    def __init__(
        self, memory: Memory | None = None, *, min_confidence: float = 0.99, history: bool = True
    ) -> None:
        check_range("min_confidence", min_confidence, passes.LEAST_CONFIDENCE, 1)
        if not isinstance(memory, Memory | None):
            raise InputError(f"an FT8 receiver takes an ft8.Memory, not a {type(memory).__name__}")
        self.memory = memory or Memory.empty()
        self._min_confidence, self._history = min_confidence, history

    def learn(self, lines: Iterable[Line]) -> None:
        """Adds earlier traffic to the memory, as `read_log` gives it."""
        self.memory = learn(self.memory, lines)

    def decode(
        self,
        audio: Float[ArrayLike, " samples"],
        time: float | datetime.datetime | None = None,
        *,
        sample_rate: float = p.SAMPLE_RATE,
    ) -> list[Decode]:
        """The messages of one slot, by rising frequency.

        Args:
          audio: One channel from the start of the slot, at any scale. The first 15 s are used.
          time: The slot's start, in POSIX seconds or as a datetime, which is UTC unless it says
            otherwise. By default it is the slot after the last.
          sample_rate: In Hz.
        """
        samples, seconds = _checked(audio, sample_rate), self._seconds(time)
        before = self.memory if self._history else Memory.empty()
        slot = passes.Slot(jnp.asarray(baseband.spectrum_of(samples, sample_rate)), before, seconds)
        with jax.default_matmul_precision("highest"):  # An accelerator's default is too coarse.
            slot.decode()
        after = remember(before, seconds, [signal.heard for signal in slot.sure])
        decodes = [
            Decode(
                after.spell(signal.bits),
                signal.confidence,
                signal.alone < self._min_confidence,
                signal.heard.snr_db,
                signal.heard.dt_s,
                signal.heard.frequency_hz,
                signal.bits,
            )
            for signal in slot.signals
            if signal.confidence >= self._min_confidence
        ]
        if self._history:
            self.memory = after
        return sorted(decodes, key=lambda decode: decode.frequency_hz)

    def _seconds(self, time: float | datetime.datetime | None) -> float:
        if time is None:
            return max(self.memory.slot + 1, 0) * p.SLOT_S
        if isinstance(time, datetime.datetime):
            time = time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp()
        check_range("the slot's time in POSIX seconds", time, 0, 2**33)
        return float(time)


def _checked(audio: ArrayLike, rate: float) -> Float[np.ndarray, " samples"]:
    check_range("sample_rate", rate, 2000, 1e6)
    samples = np.asarray(audio)
    if samples.ndim != 1 or samples.dtype.kind not in "fiu":
        raise InputError(
            f"audio is one channel of real numbers, got {samples.dtype} of shape {samples.shape}"
        )
    if not p.SYMBOL_S <= len(samples) / rate <= LONGEST_S:
        raise InputError(
            f"the audio lasts {len(samples) / rate:.2f} s at {rate:g} Hz, and a slot "
            f"{p.SLOT_S:g} s: give one slot at a time, with its sample_rate"
        )
    if not np.isfinite(samples).all():
        raise InputError(f"sample {np.argmin(np.isfinite(samples))} of the audio is not finite")
    return samples
