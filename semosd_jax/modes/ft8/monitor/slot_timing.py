"""Where the slots start, and whether the memory is in step with them, from decoded signals.

The receiver searches 6 s of time offsets, so three cuts 5 s apart cover a slot's 15 s. Only sure
messages count, so noise cannot move the clock. The first cut is at the start of the audio. After a
slot with fewer than `ENOUGH` sure messages the other two get a quick look, and the cut moves to
where most are heard. If most known stations turn up in the other half of the 30 s cycle, a slot
went missing, and the memory is moved by one.
"""

from collections.abc import Sequence

import numpy as np

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history import parts, records
from semosd_jax.modes.ft8.history.memory import Memory, delayed
from semosd_jax.modes.ft8.receiver.receiver import Decode

CUTS_S = (0.0, -5.0, -10.0)  # All back in time, so that live audio need not be waited for.
ENOUGH = 4  # Fewer stations than this may have wrong clocks of their own.
# A transmission is whole within the cut from -0.5 to 1.86 s. A cut stays while the median offset is
# in this range, so that a right clock gives the offsets that WSJT-X does.
_USUAL_DT_S, _CENTRED_DT_S = (-0.4, 1.5), 0.5


def _median_dt_s(decodes: Sequence[Decode]) -> float:
    return float(np.median([decode.dt_s for decode in decodes]))


def _is_usual(dt_s: float) -> bool:
    return _USUAL_DT_S[0] <= dt_s <= _USUAL_DT_S[1]


def is_settled(decodes: Sequence[Decode]) -> bool:
    """Whether a cut gave enough messages, and their time offsets show that it is well placed."""
    return len(decodes) >= ENOUGH and _is_usual(_median_dt_s(decodes))


def centred(start: float, decodes: Sequence[Decode], clock: float | None, memory: Memory) -> float:
    """A better start for the cut that gave `decodes`.

    That is the slot's start by the `clock` if it will do. Otherwise it puts known stations at the
    offsets that the memory has, or the median in the middle.
    """
    median = _median_dt_s(decodes)
    if clock is not None:
        by_clock = clock + p.SLOT_S * round((start + median - clock) / p.SLOT_S)
        if _is_usual(start + median - by_clock):
            return by_clock
    late = [one.dt_s - own["dt_s"] for one, own in _senders(memory, decodes) if own["placed"]]
    if len(late) >= 2 and _is_usual(median - np.median(late)):
        return start + float(np.median(late))
    return start + median - _CENTRED_DT_S


def in_step(memory: Memory, time: float, decodes: Sequence[Decode]) -> Memory:
    """The memory, or a corrected one if the slot at `time` shows that it is out of step.

    A station keeps to the even or the odd slots. If most have changed over, a slot went missing or
    came twice.
    """
    plain = [decode for decode in decodes if not decode.from_history]
    slot = round(time / p.SLOT_S)
    if slot < memory.slot:
        return memory
    ages = [slot - int(own["heard"]) for _, own in _senders(memory, plain)]
    odd = [age % 2 for age in ages if age <= records.SHORT]
    if len(odd) >= ENOUGH and np.mean(odd) >= 0.8:
        return delayed(memory, slots=-1)
    return memory


def _senders(memory: Memory, decodes: Sequence[Decode]) -> list[tuple[Decode, np.void]]:
    """The decodes whose sender the memory knows, each with its record."""
    rows = (records.find(memory.stations, parts.parse(one.bits).sender) for one in decodes)
    pairs = zip(decodes, rows, strict=True)
    return [(decode, memory.stations[row]) for decode, row in pairs if row >= 0]
