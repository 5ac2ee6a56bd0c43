"""Which station a hashed call stands for, and how probable that is.

An unknown call has a given hash of h bits with the probability 2^-h. If o_c are the prior odds
that a message names the known station c and not an unknown one, then over those with the hash

    P(c | hash) = o_c / (sum o + 2^-h).

The odds are high for a station that is in contact with the message's other station, and for a
sender that was last heard on this frequency. For any other they are low, which is enough for a
hash of 22 bits and not for one of 12 or 10.
"""

import numpy as np

from semosd_jax.modes.ft8.history import records
from semosd_jax.modes.ft8.history.parts import Parts
from semosd_jax.modes.ft8.messages.calls import Call

PROBABLE = 0.999  # A hash stands for a station only if it is at least this probable.
# Prior odds, set by judgement. The first is shared among a station's partners, or those on a
# frequency. Any known station has the second, so together they are as likely as an unknown one.
_EXPECTED, _ANY = 5.0, 1e-3


def resolve(
    stations: np.ndarray, contacts: np.ndarray, slot: int, message: Parts, frequency_hz: float
) -> tuple[Parts, float]:
    """A message with its hashes replaced by probable stations, and P(their calls are all right).

    The message is heard at this frequency, in the `slot` of a memory with these tables.
    """
    keys = [call.hash for call in message.calls.values() if call.hash_bits == 22]
    calls, probability = dict(message.calls), 1.0
    for role, call in message.calls.items():
        if call.text:
            continue
        rows = np.flatnonzero(stations["key"] >> (22 - call.hash_bits) == call.hash)
        if not len(rows):
            continue
        weights = _in_contact(stations, contacts, slot, keys)
        if role == "sender":
            is_here = records.is_at(stations, frequency_hz)
            weights += np.exp(-(slot - stations["heard"]) / records.SHORT) * is_here
        odds = _ANY + _EXPECTED * weights[rows] / (1 + weights.sum())
        chance = odds.max() / (odds.sum() + 2.0**-call.hash_bits)
        if chance >= PROBABLE:
            key, text = stations[["key", "call"]][rows[odds.argmax()]].item()
            probability *= chance if text else 1
            calls[role] = Call(key, 22, text)
    return message._replace(calls=calls), float(probability)


def _in_contact(
    stations: np.ndarray, contacts: np.ndarray, slot: int, keys: list[int]
) -> np.ndarray:
    """Each station's weight, which decays since its last message to or from one of these keys."""
    weights = np.zeros(len(stations))
    for own, other in ("sender", "addressee"), ("addressee", "sender"):
        for contact in contacts[np.isin(contacts[own], keys) & (contacts[other] >= 0)]:
            recency = np.exp(-(slot - contact["slot"]) / records.SHORT)
            weights = np.maximum(weights, (stations["key"] == contact[other]) * recency)
    return weights
