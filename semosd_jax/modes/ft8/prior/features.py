"""What the prior knows of a slot before it is decoded, as binned features of log-linear models.

A model's score is the sum of one row of weights for each feature: score = sum_f W[bin_f]. Ages are
in slots, so an even age means the same parity as the slot to come. The bins were set by
judgement from the timing of a contact, and not tuned. A change here needs a new fit.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from semosd_jax.modes.ft8.history import records
from semosd_jax.modes.ft8.history.memory import Memory
from semosd_jax.modes.ft8.history.parts import Said
from semosd_jax.modes.ft8.history.records import LONG, SHORT
from semosd_jax.modes.ft8.messages.calls import FIRST_STANDARD

STATIONS = 256
# The rows after the known stations: any other with a standard call, any other with a compound
# call (one that a standard message must hash), and the addressee of a CQ.
UNKNOWN, UNKNOWN_COMPOUND, CQ = STATIONS, STATIONS + 1, STATIONS + 2
ROWS = STATIONS + 3
MAX_PAIRS = 1024
# A row's "state" is whether its call is compound and what it last said. The row of CQ has its own.
STATES = 2 * len(Said) + 1
# Of an addressee: known, known and free for a contact, unknown, unknown compound, and CQ.
CLASSES = 5

_NEVER = 2**30
_FINE = (1, 2, 3, 4, 5, 7, 9, 13, 19, 29, 45, 81, 161, 481, 2001, _NEVER)
_COARSE = (1, 3, 5, 9, 21, 81, _NEVER)
_REPEATS = (1, 2, 4, 8)
_COUNTS = (0.02, 0.1, 0.3, 0.6, 1, 1.5, 2.2, 3.2, 5, 8, 14)


class Feature(NamedTuple):
    """The bin of each case, and the number of bins."""

    bins: Int[np.ndarray, " cases"]
    size: int


class Design(NamedTuple):
    """A sparse design matrix: the rows of weights that each case adds up, out of `size`."""

    rows: Int[np.ndarray, "cases features"]
    size: int

    def score(self, weights: Float[np.ndarray, "size outcomes"]) -> np.ndarray:
        """Each case's score for each outcome."""
        return weights.take(self.rows.T, axis=0).sum(0)


def _binned(values: ArrayLike, edges: Sequence[float]) -> Feature:
    """The feature that says between which `edges` each value lies."""
    return Feature(np.searchsorted(edges, np.asarray(values), side="right"), len(edges) + 1)


def _flag(values: np.ndarray | np.bool) -> Feature:
    """A feature with two bins, for false and true."""
    return Feature(np.asarray(values, int), 2)


def _said(values: np.ndarray) -> Feature:
    """A feature with a bin for each step of a contact."""
    return Feature(values.astype(int), len(Said))


def _design(*crosses: Sequence[Feature]) -> Design:
    """Each argument's features are crossed: every combination of their bins has a row."""
    columns, size = [], 0
    for features in crosses:
        bins, count = 0, 1
        for feature in features:
            bins, count = bins * feature.size + feature.bins, count * feature.size
        columns.append(size + bins)
        size += count
    return Design(np.stack(np.broadcast_arrays(*columns), axis=1), size)


class SlotFeatures:
    """The designs of all models for a memory's current slot.

    The rows are the `STATIONS` stations ranked best by how recently and how often they were heard
    or named. A pair is a sender and an addressee of which one has addressed the other.
    """

    def __init__(self, memory: Memory) -> None:
        everyone, self.slot = memory.stations, memory.slot
        uses = np.sqrt(1 + everyone["sent_long"] + everyone["named_long"], dtype=float)
        order = np.argsort((1 + self.slot - records.last_used(everyone)) / uses, kind="stable")
        self.stations = stations = np.full(ROWS, records.NO_STATION)
        stations[:STATIONS] = everyone[order[:STATIONS]]
        self.present = stations["key"] >= 0
        self.compound = (stations["field"] >= 0) & (stations["field"] < 4 * FIRST_STANDARD)
        self.compound[UNKNOWN_COMPOUND] = True
        self.age = np.minimum(self.slot - stations["heard"], _NEVER)
        self.named_age = np.minimum(self.slot - stations["named"], _NEVER)
        self.watched = np.array([self.slot - memory.since])
        self.state = self.compound * len(Said) + np.where(self.age <= 20, stations["said"], 0)
        self.state[CQ] = STATES - 1
        free = np.isin(stations["said"], (Said.CQ, Said.RRR, Said.RR73, Said.SEVENTY_THREE))
        self.classes = (free & (self.age <= 7) & (self.age % 2 == 1)).astype(int)
        self.classes[STATIONS:] = 2, 3, 4
        # The scale of the number of newcomers: 3 plus the stations heard in the last 30 s.
        self.crowd = 3.0 + np.count_nonzero(self.age <= 2)
        self._find_pairs(memory.contacts)

    def _find_pairs(self, contacts: np.ndarray) -> None:
        """Sets the rows of the latest pairs, and the last message in each direction."""
        keys = self.stations["key"].copy()
        keys[CQ] = records.EVERYBODY
        order = np.argsort(keys)
        senders, addressees = (
            order[np.minimum(np.searchsorted(keys[order], contacts[name]), ROWS - 1)]
            for name in ("sender", "addressee")
        )
        kept = (keys[senders] == contacts["sender"]) & (keys[addressees] == contacts["addressee"])
        kept = np.flatnonzero(kept & (contacts["sender"] >= 0))
        kept = kept[np.argsort(-contacts["slot"][kept], kind="stable")[: MAX_PAIRS // 2]]
        senders, addressees = senders[kept], addressees[kept]
        last = np.full((ROWS, ROWS), -1, np.int16)
        last[senders, addressees] = kept
        pairs = np.union1d(senders * ROWS + addressees, addressees * ROWS + senders)
        self.senders, self.addressees = np.divmod(pairs[pairs < CQ * ROWS], ROWS)
        padded = np.full(len(contacts) + 1, records.NO_CONTACT)
        padded[:-1] = contacts
        self.sent = padded[last[self.senders, self.addressees]]
        self.received = padded[last[self.addressees, self.senders]]

    def _count(self, name: str) -> Feature:
        """A column of decaying counts, as of this slot."""
        age = self.named_age if name.startswith("named") else self.age
        decay = np.exp(-age / (SHORT if name.endswith("short") else LONG))
        return _binned(self.stations[name] * decay, _COUNTS)

    @cached_property
    def station_design(self) -> Design:
        """The features of each row that predict whether it sends, and whether it is addressed."""
        stations = self.stations
        odd, named_odd = _flag(self.age % 2), _flag(self.named_age % 2)
        age, named_age = _binned(self.age, _COARSE), _binned(self.named_age, _COARSE)
        said, told = _said(stations["said"]), _said(stations["told"])
        named_since = _flag(self.named_age < self.age)
        return _design(
            [_binned(self.age, _FINE), odd],
            [_binned(self.named_age, _FINE), named_odd],
            [age, odd, named_age, named_odd],
            [said, age, odd],
            [told, named_age, named_odd, named_since],
            [self._count("sent_short"), odd],
            [self._count("sent_long"), odd],
            [self._count("named_short"), named_odd],
            [self._count("named_long")],
            [_binned(stations["repeats"], _REPEATS), _flag(stations["said"] == Said.CQ), odd],
            [_flag(stations["moved"]), age],
            [_flag(stations["placed"]), _flag(self.compound)],
            [_flag(stations["key"] >= records.ANONYMOUS)],
            [_flag(np.any(self.age == 0)), _flag(self.age == 0)],
        )

    @cached_property
    def newcomer_design(self) -> Design:
        """The features that predict how many senders are not among the rows, over `crowd`."""
        watched = _binned(self.watched, (1, 2, 3, 4, 6, 10, 20, 40, 100))
        begun = _flag(np.any(self.age == 0))
        return _design([watched, begun], [_binned([self.crowd], (4, 7, 12, 20)), begun])

    @cached_property
    def sender_design(self) -> Design:
        """The features of each row as a sender that predict the class of its addressee."""
        stations = self.stations
        age, said = _binned(self.age, _COARSE), _said(stations["said"])
        share = stations["cqs_long"] / np.maximum(stations["sent_long"], 1)
        present, free = np.count_nonzero(self.present), np.count_nonzero(self.classes == 1)
        return _design(
            [said, age],
            [said, _flag(stations["partner"] == records.NOBODY), _flag(self.age % 2)],
            [_binned(share, (0.01, 0.15, 0.4, 0.7)), _binned(stations["sent_long"], (0.5, 2, 6))],
            [_binned(stations["repeats"], _REPEATS), _flag(stations["said"] == Said.CQ)],
            [_binned(self.named_age, _COARSE), _flag(self.age < _NEVER)],
            [_flag(self.compound), _flag(self.present)],
            [_binned(self.watched, (1, 2, 4, 10, 40)), _flag(self.present)],
            [_binned(present, (1, 10, 30, 100))],
            [_binned(free, (1, 3, 6, 12))],
        )

    @cached_property
    def pair_design(self) -> Design:
        """The features of each pair that predict how much it favours its own addressee."""
        sender, sent, received = self.stations[self.senders], self.sent, self.received
        said, reply = _said(sent["said"]), _said(received["said"])
        cq = _flag(self.addressees == CQ)
        latest = _flag(sent["slot"] == np.maximum(sender["heard"], records.NEVER + 1))
        waiting = _flag(received["slot"] > sender["heard"])
        age, reply_age = self.slot - sent["slot"], self.slot - received["slot"]
        partner = self.stations["partner"][self.addressees]
        taken = _flag((partner >= 0) & (partner != sender["key"]))
        return _design(
            [_binned(age, _FINE), latest, cq],
            [_binned(reply_age, _FINE), waiting],
            [said, _binned(age, _COARSE), latest, cq],
            [reply, _binned(reply_age, _COARSE)],
            [said, reply, _flag(reply_age < age)],
            [_said(sender["said"]), latest, waiting, cq],
            [_binned(sender["repeats"], _REPEATS), latest, cq],
            [said, taken, latest],
            [_binned(self.age[self.addressees], _COARSE), latest],
            [_binned(self.named_age[self.addressees], _COARSE), latest],
        )

    @cached_property
    def contexts(self) -> Int[np.ndarray, "rows rows"]:
        """The "context" of each sender and addressee, which is their case in `form_design`."""
        contexts = (self.state[:, None] * STATES + self.state[None, :]).astype(np.int32)
        contexts[self.senders, self.addressees] = STATES**2 + np.arange(len(self.senders))
        return contexts

    @cached_property
    def form_design(self) -> Design:
        """The features that predict a message's form: of each two states, then of each pair."""
        no_contact = np.full(STATES**2, records.NO_CONTACT)
        sent, received = np.append(no_contact, self.sent), np.append(no_contact, self.received)
        sender, addressee = np.divmod(np.arange(STATES**2), STATES)
        sender = np.append(sender, self.state[self.senders])
        addressee = np.append(addressee, self.state[self.addressees])
        calls = Feature(addressee // len(Said), 3)  # Standard, compound or CQ.
        compound, cq = _flag(sender >= len(Said)), _flag(addressee == STATES - 1)
        said, reply = _said(sent["said"]), _said(received["said"])
        age, reply_age = self.slot - sent["slot"], self.slot - received["slot"]
        new = _flag(np.minimum(age, reply_age) > 20)
        return _design(
            [compound, calls],
            [compound, calls, said],
            [said, _binned(age, (3, 5, 9, 21, 81)), cq],
            [reply, _binned(reply_age, (2, 4, 9, 21)), _flag(reply_age < age)],
            [said, reply, _flag(reply_age < age)],
            [_said(sender % len(Said)), new, cq],
            [_said(addressee % len(Said)), new, cq],
        )
