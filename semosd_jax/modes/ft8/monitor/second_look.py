"""Decodes a recorded slot again, with what the slots after it taught.

The prior only looks forward, so the later slots are mirrored in time: the slot 30 s after stands
for the one 30 s before. Places, calls, grids and repeats hold either way. The order of a contact
does not, so the gain is mostly from those.
"""

import copy
from collections.abc import Iterable

import numpy as np

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history.memory import Memory, remember
from semosd_jax.modes.ft8.receiver.receiver import Decode, Receiver, heard, sure
from semosd_jax.modes.ft8.receiver.signals import SAME_HZ

REACH = 8  # Slots. Chosen on the busy band of ft8_results.md, where 2 give 70% of the gain.


def look_again(
    receiver: Receiver,
    audio: np.ndarray,
    decodes: list[Decode],
    after: Iterable[tuple[int, list[Decode]]],
) -> list[Decode]:
    """A slot's `decodes` and any more. `after` has each later slot's distance and decodes."""
    others = [(later, sure(found)) for later, found in after if 0 < later <= REACH]
    if not any(found for _, found in others):
        return decodes
    again, memory = copy.copy(receiver), Memory.empty()
    for later, found in sorted(others, key=lambda other: -other[0]):
        memory = remember(memory, (REACH - later) * p.SLOT_S, heard(found))
    again.memory, known = memory, sure(decodes)
    new = sure(again.decode(audio, REACH * p.SLOT_S, known=known))

    def is_replaced(old: Decode) -> bool:
        return any(
            np.array_equal(old.bits, one.bits) or abs(old.frequency_hz - one.frequency_hz) < SAME_HZ
            for one in new
        )

    unsure = [one for one in decodes if not (sure([one]) or is_replaced(one))]
    return sorted([*known, *unsure, *new], key=lambda decode: decode.frequency_hz)
