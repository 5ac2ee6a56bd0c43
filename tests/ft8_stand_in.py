"""A receiver that needs no compiling, and audio for it in which a transmission is one sample.

The sample's height says who sent it, and its place when. The receiver has the real one's memory and
range of time offsets.
"""

import itertools

import numpy as np
import soundfile

from semosd_jax import ft8
from semosd_jax.modes.ft8.history.memory import remember
from semosd_jax.modes.ft8.receiver.receiver import heard

NOON = 1_577_880_000  # 2020-01-01 12:00:00 UTC
RATE, SLOT = 12_000, 180_000
CALLS = ["K1" + "".join(letters) for letters in itertools.product("ABCD", repeat=3)]
WEAK = 4  # Of each ten stations, those from this one on are not found early.
FAINT = 9  # And this one only once it is in the memory, or if its sample is doubled.
DOUBTFUL = 8  # This one has a confidence of 0.995.
_MARK_S, _LOWEST = 3.5, 8000


def message(station):
    return f"CQ {CALLS[station]} FN42"


def decode(text, confidence=1.0, from_history=False):
    return ft8.Decode(text, confidence, from_history, -12.4, -0.02, 987.6, ft8.pack(text))


def slot_of(stations, dt_s=0.2):
    audio = np.zeros(SLOT, np.float32)
    audio[::1000] = 2**-15  # Not silent.
    for station in stations:
        audio[round((_MARK_S + dt_s) * RATE) + 10 * station + 1] = (_LOWEST + station) / 2**15
    return audio


def stations_of(index):
    """Six in the even slots, and six others in the odd."""
    return range(10 * (index % 2), 10 * (index % 2) + 6)


def band(slots):
    """Its audio, and each slot's messages."""
    audio = np.concatenate([slot_of(stations_of(index)) for index in range(slots)])
    return audio, [[message(own) for own in stations_of(index)] for index in range(slots)]


def name_of(index, late_s=0):
    minutes, seconds = divmod(15 * index + late_s, 60)
    return f"200101_12{minutes:02}{seconds:02}.wav"


def save(folder, audio, late_s=0):
    """A file for each 15 s."""
    folder.mkdir(exist_ok=True)
    for index in range(len(audio) // SLOT):
        soundfile.write(folder / name_of(index, late_s), audio[index * SLOT :][:SLOT], RATE)
    return str(folder)


class Receiver(ft8.Receiver):
    def decode(self, audio, time=None, *, seconds=np.inf, early=None, known=()):
        found, memory = [], self.memory if self.history else ft8.Memory.empty()
        for at in np.flatnonzero(audio * 2**15 > _LOWEST - 100):
            station, dt_s = round(audio[at] * 2**15) - _LOWEST, at / RATE - _MARK_S
            is_faint = station % 10 == FAINT and audio[at + 1] > -0.1
            if not -2.5 <= dt_s <= 3.5 or (is_faint and CALLS[station] not in memory.calls):
                continue
            one = decode(message(station), 0.995 if station % 10 == DOUBTFUL else 1.0, is_faint)
            found.append(one._replace(dt_s=dt_s, frequency_hz=300.0 + 40 * station))
        found = [one for one in found if one.message not in [old.message for old in known]]
        learnt, found = found, [one for one in found if one.confidence >= self.min_confidence]
        strong = [one for one in found if (one.frequency_hz - 300) / 40 % 10 < WEAK]
        if early:
            early(strong[::-1])
        found = found if seconds else strong
        if self.history:
            self.memory = remember(
                memory, self._seconds(time), heard(learnt if seconds else strong)
            )
        return found


def with_faint(audio, *, doubled=False):
    """With station `FAINT` in one slot's audio."""
    extra = slot_of([FAINT])
    audio = np.maximum(audio, extra)
    audio[extra.argmax() + 1] = -0.2 * doubled
    return audio
