"""The point from which an FT8 run goes on, as the journal stores it in `progress.npz`."""

import numpy as np

from semosd_jax.io import npz
from semosd_jax.modes.ft8.history.memory import Memory, from_arrays, to_arrays
from semosd_jax.modes.ft8.monitor.bands import BandMemories, BandMemory
from semosd_jax.modes.ft8.monitor.slots import DecodedSpans, Slot, Span
from semosd_jax.modes.ft8.protocol import SLOT_S
from semosd_jax.modes.ft8.receiver.receiver import Decode
from semosd_jax.modes.ft8.station import rows
from semosd_jax.station.journal import PROGRESS, Checkpoint, JournalFormat

_STEP_S = 5  # A line is known by its source, its bits and its start to within one such step.
_MAX_UNFINISHED = 1024  # Steps. The lines of a live pipe's last slot are never asked for again.


def _from_version_1(packed: npz.Arrays) -> npz.Arrays:
    """Upgrades a checkpoint that had one memory, and a string for each unfinished line."""
    state, arrays = Checkpoint.unpacked(packed)
    lines = (str.rsplit(key, " ", 2) for key in state["unfinished"])
    state |= {"unfinished": [(source, int(at), [bits]) for source, at, bits in lines], "bands": []}
    return Checkpoint(state, {f"0.{name}": array for name, array in arrays.items()}).packed()


FORMAT = JournalFormat("FT8", rows.HEADERS, 2, {1: _from_version_1})


class SlotProgress:
    """Which audio is finished, the memories at that point, and the lines written beyond it.

    A slot is unfinished while it is being decoded or awaits its second look, and if it lacks some
    audio. It may then be decoded again, and its lines must not be written twice.
    """

    def __init__(self, memory: Memory) -> None:
        self.done, self.bands = DecodedSpans(), BandMemories([BandMemory(memory)])
        self._unfinished: dict[tuple[str, int], list[str]] = {}  # Lines' bits, by source and step.

    def take_new(self, slot: Slot) -> Slot:
        """The slot with only those decodes that were not written before. They now count as such."""
        return slot._replace(decodes=[one for one in slot.decodes if self._is_new(slot.span, one)])

    def finish(self, slot: Slot, bands: BandMemories) -> None:
        """Moves on past a slot, with the memories after it, and forgets lines that cannot recur."""
        self.bands.all[1:] = bands.all[1:]  # The first stays as it was, without the run's sample.
        self.done.add(slot.span)
        for source, step in list(self._unfinished):
            span = self.done.at(source, step * _STEP_S + SLOT_S / 2)
            # Where few were heard, a later cut may overlap the slot and give its lines again.
            is_past = span and (span.is_locked or span.earliest > (step + 1) * _STEP_S)
            is_final = span and is_past and not span.lacks_s
            if is_final or len(self._unfinished) > _MAX_UNFINISHED:
                del self._unfinished[source, step]

    def checkpoint(self) -> Checkpoint:
        """All of this, for the journal to store."""
        state = {
            "done": self.done.spans,
            "unfinished": [(*key, lines) for key, lines in self._unfinished.items()],
            "bands": [(band.source, band.dial_mhz, band.time) for band in self.bands.all[1:]],
        }
        arrays = {
            f"{index}.{name}": array
            for index, band in enumerate(self.bands.all)
            for name, array in to_arrays(band.memory).items()
        }
        return Checkpoint(state, arrays)

    def restore(self, checkpoint: Checkpoint, with_memories: bool) -> None:
        """Goes back to what `checkpoint` gave, but for the memories if they are not wanted."""
        (state, arrays), bands = checkpoint, []
        self.done = DecodedSpans(Span(*fields) for fields in state["done"])
        for source, step, lines in state["unfinished"]:
            self._unfinished.setdefault((source, step), []).extend(lines)
        for index, served in enumerate([(), *state["bands"]]):
            own = {name.removeprefix(f"{index}."): array for name, array in arrays.items()}
            bands.append(BandMemory(from_arrays(own, PROGRESS), *served))
        if with_memories:
            self.bands = BandMemories(bands)

    def _is_new(self, span: Span, decode: Decode) -> bool:
        """Whether a line was not written before, even from a cut that differed. It is recorded."""
        step = round((span.start + decode.dt_s) / _STEP_S)
        bits = np.packbits(decode.bits).tobytes().hex()
        near = (self._unfinished.get((span.source, step + own), ()) for own in (-1, 0, 1))
        if any(bits in written for written in near):
            return False
        self._unfinished.setdefault((span.source, step), []).append(bits)
        return True
