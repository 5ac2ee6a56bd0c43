"""A memory for each receiver and dial frequency, where the audio of several comes in turns."""

import copy
import dataclasses
import math
from collections.abc import Iterable

from semosd_jax.modes.ft8.history.memory import Memory
from semosd_jax.modes.ft8.protocol import SLOT_S

MAX_BANDS = 16


@dataclasses.dataclass(eq=False)
class BandMemory:
    """A memory, with the source, dial frequency and time of the last slot that it served."""

    memory: Memory
    source: str | None = None
    dial_mhz: float = 0.0
    time: float = -math.inf


class BandMemories:
    """Chooses the memory for each slot. A slot's time is infinite if the audio has no UTC.

    A source keeps its own memory for each dial frequency. A new source takes over from one that
    has stopped, and never learns from another that has heard the same slot.

    Attributes:
      all: The memory to start from, and then the others in the order of their last use.
    """

    def __init__(self, bands: Iterable[BandMemory]) -> None:
        self.all = [copy.copy(band) for band in bands]

    @property
    def latest(self) -> BandMemory:
        """The band whose memory reaches furthest in time."""
        return max(self.all[1:], key=lambda band: band.memory.slot, default=self.all[0])

    def nearest(self, source: str, dial_mhz: float, time: float) -> BandMemory:
        """The band whose memory knows most about a slot."""
        return max(
            (band for band in reversed(self.all) if band.source == source or band.time < time),
            key=lambda band: (
                _is_tuned_to(band, dial_mhz),
                band.source == source,
                band.source is not None,
                band.memory.slot * SLOT_S <= time,
                band.memory.slot,
            ),
        )

    def serve(self, source: str, dial_mhz: float, time: float) -> BandMemory:
        """The band that is to learn a slot: `nearest`, or a copy if that has other uses still."""
        band = self.nearest(source, dial_mhz, time)
        is_earlier = band.memory.slot * SLOT_S <= time
        if band is not self.all[0] and is_earlier and _is_tuned_to(band, dial_mhz):
            self.all.remove(band)
        else:
            band = copy.copy(band)
        band.source, band.dial_mhz = source, dial_mhz
        band.time = time if math.isfinite(time) else band.memory.slot * SLOT_S
        self.all[1:] = [*self.all[1:], band][-MAX_BANDS:]
        return band


def _is_tuned_to(band: BandMemory, dial_mhz: float) -> bool:
    return dial_mhz in (0, band.dial_mhz or band.memory.dial_mhz)
