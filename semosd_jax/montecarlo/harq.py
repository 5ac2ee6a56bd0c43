"""Hybrid ARQ with Chase combining: a block is sent again, and its LLRs are added up."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from semosd_jax.decoders.base import BROKEN_MODEL, Decoded, Decoder
from semosd_jax.decoders.crc_check import checking_crc
from semosd_jax.decoders.search.batching import select
from semosd_jax.errors import InputError, check_choice, check_integer, check_range
from semosd_jax.runtime import devices

MAX_TRANSMISSIONS = 64
MIN_CONFIDENCE = 0.999


@dataclasses.dataclass(frozen=True)
class Harq:
    """When a block is sent again. Feedback is free of errors and delay.

    Attributes:
      transmissions: The most that a block gets. One that is still refused then is lost.
      nack: What refuses a block: its `crc`, or a low `confidence`. With None it is the confidence
        of a decoder that gives one, and else the CRC.
      min_confidence: The least that is accepted.
    """

    transmissions: int
    nack: str | None = None
    min_confidence: float = MIN_CONFIDENCE

    def __post_init__(self) -> None:
        check_integer("harq", self.transmissions, 1, MAX_TRANSMISSIONS)
        check_range("min_confidence", self.min_confidence, 0, 1)
        if self.nack is not None:
            check_choice("nack", self.nack, ("crc", "confidence"))

    @classmethod
    def of(
        cls, transmissions: int | None, nack: str | None, min_confidence: float
    ) -> "Harq | None":
        """The scheme of a user's options, or None if they ask for none."""
        if transmissions is not None:
            return cls(transmissions, nack, min_confidence)
        if nack is not None or min_confidence != MIN_CONFIDENCE:
            raise InputError("nack and min_confidence need harq, the most transmissions of a block")
        return None

    @property
    def settings(self) -> dict[str, Any]:
        """What a sweep records of it."""
        least = {} if self.nack == "crc" else {"min_confidence": float(self.min_confidence)}
        return {"harq": int(self.transmissions), "nack": self.nack or "either", **least}

    def nack_of(self, decoder: Decoder) -> str:
        """What refuses this decoder's blocks."""
        return self.nack or ("confidence" if decoder.gives_confidence else "crc")

    def prepared(self, name: str, decoder: Decoder) -> Decoder:
        """The decoder in a form that can refuse a block."""
        if self.nack_of(decoder) == "crc":
            try:
                return checking_crc(decoder)
            except InputError as error:
                raise InputError(f"{name} cannot ask for a repeat by CRC: {error}") from None
        if not decoder.gives_confidence:
            raise InputError(f"{name} gives no confidence, so it needs --nack=crc and a CRC")
        return decoder

    def refuses(self, decoder: Decoder, result: Decoded) -> Bool[np.ndarray, " batch"]:
        """The blocks for which the receiver sends a NACK."""
        told: Any = devices.to_host(result.diagnostics)
        if self.nack_of(decoder) == "crc":
            return told.failed
        if told.confidence is None:
            raise InputError("a decoder that sets gives_confidence must return a confidence")
        return told.failed | (told.confidence < self.min_confidence)

    def exchange(
        self,
        decoder: Decoder,
        llr: Float[Array, "batch n"],
        hear: Callable[[int], Float[Array, "batch n"]],
        decode: Callable[[Array, Bool[np.ndarray, " batch"]], Decoded],
        real: Bool[np.ndarray, " batch"],
    ) -> tuple[Array, Decoded, np.ndarray, Bool[np.ndarray, " batch"]]:
        """Sends the `real` blocks of a batch until each is accepted or has had its transmissions.

        Args:
          decoder: The one that `decode` runs.
          llr: Those of the first transmission.
          hear: Gives those of a repeat, by its number from 1.
          decode: Decodes the rows that a mask selects.
          real: Which rows hold a block.

        Returns:
          The summed LLRs, the last output, the number of transmissions, and which blocks were lost.
        """
        result = decode(llr, real)
        waiting, count = real & self.refuses(decoder, result), real.astype(int)
        for number in range(1, self.transmissions):
            if not waiting.any():
                break
            mask = devices.place(waiting, devices.BATCH)
            llr = _combined(mask, llr, hear(number))
            result, count = _updated(mask, result, decode(llr, waiting)), count + waiting
            waiting = waiting & self.refuses(decoder, result)
        return llr, result, count, waiting


@jax.jit
def _combined(mask: Array, llr: Array, more: Array) -> Array:
    return jnp.where(mask[:, None], llr + more, llr)


@jax.jit
def _updated(mask: Array, old: Decoded, new: Decoded) -> Decoded:
    """The new output of the masked rows, with the work of both attempts."""
    before, now = old.diagnostics, new.diagnostics

    def total(one: Any, other: Any) -> Array:
        is_broken = (one == BROKEN_MODEL) | (other == BROKEN_MODEL)
        return jnp.where(is_broken, BROKEN_MODEL, jnp.minimum(one, 2**31 - 1 - other) + other)

    work = {
        name: total(getattr(before, name), getattr(now, name)) for name in ("patterns", "scored")
    }
    now = now._replace(used_model=before.used_model | now.used_model, **work)
    return select(mask, new._replace(diagnostics=now), old)
