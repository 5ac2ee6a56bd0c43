"""Which station a hashed call stands for, and how probable that is.

A stranger's call has a given hash of h bits with the probability 2^-h. If o_c are the prior odds
that a message names the known station c and not a stranger, then over those that have the hash

    P(c | hash) = o_c / (sum o + 2^-h).

The odds are high for a station that is in contact with the message's other station, and for a
sender that was last heard on this frequency. For any other they are low, which is enough for a
hash of 22 bits and not for one of 12 or 10.
"""

from typing import NamedTuple

import numpy as np

from semosd_jax.modes.ft8.history import records
from semosd_jax.modes.ft8.history.parts import Call, Parts

PROBABLE = 0.999  # A hash stands for a station only if it is at least this probable.
# Set by judgement. The first is shared among a station's partners, or those on a frequency. The
# second is the odds of any one known station: the known ones together are as likely as a stranger.
_TIED, _ANY = 5.0, 1e-3


class Named(NamedTuple):
    """A message with its hashed calls replaced where they are known.

    Attributes:
      message: In which a hash that stands for no station is left as it was.
      calls: For each hash in the order of the text, its call or an empty string.
      probability: That all of those calls are right.
    """

    message: Parts
    calls: list[str]
    probability: float


def resolve(
    stations: np.ndarray, contacts: np.ndarray, slot: int, message: Parts, frequency_hz: float
) -> Named:
    """The calls of a message that is heard at a frequency, given a memory's tables in that slot."""
    named = {"finished": message.finished, "addressee": message.addressee, "sender": message.sender}
    keys = [call.hash for call in named.values() if call and call.hash_bits == 22]
    calls, probability = [], 1.0
    for role, call in named.items():
        if call is None or call.text:
            continue
        rows = np.flatnonzero(stations["key"] >> (22 - call.hash_bits) == call.hash)
        calls.append("")
        if not len(rows):
            continue
        ties = _in_contact(stations, contacts, slot, keys)
        if role == "sender":
            is_here = abs(stations["frequency_hz"] - frequency_hz) <= records.SAME_PLACE_HZ
            ties += _recency(slot - stations["heard"]) * (is_here & stations["placed"])
        odds = _ANY + _TIED * ties[rows] / (1 + ties.sum())
        chance = odds.max() / (odds.sum() + 2.0**-call.hash_bits)
        if chance >= PROBABLE:
            station = stations[rows[odds.argmax()]]
            calls[-1] = str(station["call"])
            probability *= chance if calls[-1] else 1
            named[role] = Call(int(station["key"]), 22, calls[-1])
    found = message._replace(
        finished=named["finished"], addressee=named["addressee"], sender=named["sender"]
    )
    return Named(found, calls, float(probability))


def _recency(age: np.ndarray) -> np.ndarray:
    return np.exp(-age / records.SHORT)


def _in_contact(
    stations: np.ndarray, contacts: np.ndarray, slot: int, keys: list[int]
) -> np.ndarray:
    """For each station, the recency of its last message to or from one of these keys."""
    ties = np.zeros(len(stations))
    for own, other in ("sender", "addressee"), ("addressee", "sender"):
        for contact in contacts[np.isin(contacts[own], keys) & (contacts[other] >= 0)]:
            is_partner = stations["key"] == contact[other]
            ties = np.maximum(ties, is_partner * _recency(slot - contact["slot"]))
    return ties
