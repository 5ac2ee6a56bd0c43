"""Who says what to whom: a message's 77 bits as the memory and the prior see them.

A station is identified by the 22-bit hash of its call, so that it is the same station whether a
message spells it in 28 bits, in full (the 58 bits of type 4) or as a hash.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from semosd_jax.modes.ft8.messages import calls, exchanges, packing
from semosd_jax.modes.ft8.messages.calls import Call
from semosd_jax.modes.ft8.messages.exchanges import FIRST_REPORT, GRIDS, REPORTS, ROGER
from semosd_jax.modes.ft8.messages.formats import Kind

PLAIN_CQ, CQ_DX = calls.pack_call("CQ"), calls.pack_call("CQ DX")
# A standard call has the number head * TAILS + tail. Its "head" is 10 * prefix + digit, and its
# "tail" is the up to three letters after the digit.
PREFIXES, TAILS = 37 * 36, 27**3


class Said(IntEnum):
    """The step of a contact that a message takes."""

    NOTHING = 0
    GRID = 1
    REPORT = 2
    ROGER_REPORT = 3
    RRR = 4
    RR73 = 5
    SEVENTY_THREE = 6
    BLANK = 7
    CQ = 8
    OTHER = 9


# The "form" of a `Kind.STANDARD` message is its layout and sort of ending. Forms 0 to 6 are types
# 1 and 2 with the ending Said(form + 1), and form 7 has "R" and a grid. Type 4 has four endings
# with the sender in full, then four with the addressee in full.
GRID_FORM, REPORT_FORM, ROGER_REPORT_FORM, RRR_FORM, RR73_FORM = range(5)
SEVENTY_THREE_FORM, BLANK_FORM, ROGER_GRID_FORM = 5, 6, 7
SENDER_IN_FULL, ADDRESSEE_IN_FULL, FORMS = 8, 12, 16
_TYPE_4_SAID = Said.BLANK, Said.RRR, Said.RR73, Said.SEVENTY_THREE
_SAID = (*range(1, 8), Said.ROGER_REPORT, *_TYPE_4_SAID, *_TYPE_4_SAID)

# Groups of forms: types 1 and 2, those of them with a grid, and type 4 with either call in full.
SHORT_CALLS, WITH_GRID, FULL_SENDER, FULL_ADDRESSEE = range(4)
GROUPS = np.zeros((FORMS, 4), np.float32)
GROUPS[:SENDER_IN_FULL, SHORT_CALLS] = GROUPS[GRID_FORM, WITH_GRID] = 1
GROUPS[SENDER_IN_FULL:ADDRESSEE_IN_FULL, FULL_SENDER] = 1
GROUPS[ADDRESSEE_IN_FULL:, FULL_ADDRESSEE] = 1

# The form of each 16-bit ending, or -1 for those that are not assigned.
ENDING_FORMS = np.full(2 * ROGER, -1, np.int32)
ENDING_FORMS[:GRIDS], ENDING_FORMS[ROGER:][:GRIDS] = GRID_FORM, ROGER_GRID_FORM
ENDING_FORMS[FIRST_REPORT:][:REPORTS] = REPORT_FORM
ENDING_FORMS[ROGER + FIRST_REPORT :][:REPORTS] = ROGER_REPORT_FORM
ENDING_FORMS[exchanges.BLANK : FIRST_REPORT] = BLANK_FORM, RRR_FORM, RR73_FORM, SEVENTY_THREE_FORM
ENDING_FORMS[exchanges.RR73_GRID] = RR73_FORM


class Parts(NamedTuple):
    """A message's parts. Numbers that do not apply are -1."""

    kind: Kind
    # Any of "sender", "addressee" and "finished", to whom a DXpedition also sends RR73.
    calls: dict[str, Call]
    said: int = Said.OTHER
    form: int = -1
    ending: int = -1  # The 16 bits after the calls, in types 1 and 2.
    cq: int = -1  # The value of the token, such as CQ DX, in the addressee's place.

    @property
    def sender(self) -> Call | None:
        """The sender's call, if the message has one."""
        return self.calls.get("sender")

    @property
    def has_short_hash(self) -> bool:
        """Whether a call is known only by a hash of 10 or 12 bits."""
        return any(call.hash_bits < 22 for call in self.calls.values())

    @property
    def report(self) -> int:
        """The index in `exchanges.REPORTS_DB` of a standard message's report, or -1."""
        is_report = self.form in (REPORT_FORM, ROGER_REPORT_FORM)
        return self.ending % ROGER - FIRST_REPORT if is_report else -1


def call_field(text: str) -> int:
    """4 times the 28 bits that spell a call in a standard message, plus 1 for /R or 2 for /P."""
    suffix = {"/R": 1, "/P": 2}.get(text[-2:], 0)
    if suffix and calls.is_standard(text[:-2]):
        return 4 * calls.pack_call(text[:-2]) + suffix
    return 4 * calls.pack_call(text if calls.is_standard(text) else f"<{text}>")


def parse(bits: UInt8[np.ndarray, " 77"], known: Sequence[str] = ()) -> Parts:
    """The parts of a valid message, whose hashes may stand for the `known` calls."""

    def with_text(call: Call) -> Call:
        texts = (text for text in known if calls.hash_call(text, call.hash_bits) == call.hash)
        return call if call.text else next(map(calls.known_call, texts), call)

    unpacked = packing.read(bits)
    values, named = unpacked.values, {role: with_text(c) for role, c in unpacked.calls.items()}
    message = Parts(unpacked.format.kind, named)
    if message.kind != Kind.STANDARD:
        return message._replace(said=Said.REPORT + values.get("roger", 0)) if named else message
    if unpacked.format.tag == "100":
        form, is_cq = SENDER_IN_FULL + values["ending"] // 2, values["ending"] % 2
        return message._replace(said=_SAID[form], form=form, cq=PLAIN_CQ if is_cq else -1)
    form = int(ENDING_FORMS[values["ending"]])
    cq = -1 if "addressee" in named else values["addressee"] // 2
    return message._replace(said=_SAID[form], form=form, ending=values["ending"], cq=cq)
