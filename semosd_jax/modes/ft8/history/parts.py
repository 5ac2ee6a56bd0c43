"""Who says what to whom: a message's 77 bits as the prior sees them.

A station is identified by the 22-bit hash of its call, so that it is the same station whether a
message spells it in 28 bits, in full (type 4) or as a hash.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8

from semosd_jax.modes.ft8.messages.calls import (
    FIRST_HASH,
    FIRST_STANDARD,
    TOKENS_END,
    hash_call,
    is_call,
    is_standard,
    pack_call,
)
from semosd_jax.modes.ft8.messages.packing import calls_in

PLAIN_CQ, CQ_DX = pack_call("CQ"), pack_call("CQ DX")
TAILS = 27**3  # A standard call is (prefix * 10 + digit) * TAILS + its last three letters.
PREFIXES = 37 * 36

# An ending is the 16 bits after the calls: a flag for "R", then a grid square or one of these.
GRIDS = 32400
RR73_GRID = 32373
BLANK, RRR, RR73, SEVENTY_THREE, FIRST_REPORT = range(GRIDS + 1, GRIDS + 6)
REPORTS = 101  # -30 to +50 dB, then -50 to -31.
ROGER = 2**15


class Kind(IntEnum):
    """The layouts of a message. `STANDARD` has the types 1, 2 and 4, which carry most contacts."""

    STANDARD = 0
    DXPEDITION = 1
    FIELD_DAY = 2
    ROUNDUP = 3
    EU_VHF = 4
    FREE_TEXT = 5
    TELEMETRY = 6


class Said(IntEnum):
    """The steps of a contact."""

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


# A `STANDARD` message has one of 16 forms. Forms 0 to 6 are types 1 and 2 with the ending
# Said(form + 1), and form 7 has "R" and a grid. Type 4 has four endings with the sender in full,
# then four with the addressee in full.
GRID_FORM, REPORT_FORM, ROGER_REPORT_FORM, RRR_FORM, RR73_FORM = range(5)
SEVENTY_THREE_FORM, BLANK_FORM, ROGER_GRID_FORM = 5, 6, 7
SENDER_IN_FULL, ADDRESSEE_IN_FULL, FORMS = 8, 12, 16
_SAID = (
    *range(1, 8),
    Said.ROGER_REPORT,
    *2 * (Said.BLANK, Said.RRR, Said.RR73, Said.SEVENTY_THREE),
)
# Sets of forms: types 1 and 2, those of them with a grid, and type 4 with either call in full.
SHORT_CALLS, WITH_GRID, FULL_SENDER, FULL_ADDRESSEE = range(4)
GROUPS = np.zeros((FORMS, 4), np.float32)
GROUPS[:SENDER_IN_FULL, SHORT_CALLS] = GROUPS[GRID_FORM, WITH_GRID] = 1
GROUPS[SENDER_IN_FULL:ADDRESSEE_IN_FULL, FULL_SENDER] = 1
GROUPS[ADDRESSEE_IN_FULL:, FULL_ADDRESSEE] = 1


def _ending_forms() -> np.ndarray:
    forms = np.full((2, ROGER), -1, np.int32)
    forms[:, :GRIDS] = [[GRID_FORM], [ROGER_GRID_FORM]]
    forms[:, FIRST_REPORT : FIRST_REPORT + REPORTS] = [[REPORT_FORM], [ROGER_REPORT_FORM]]
    forms[0, [RRR, SEVENTY_THREE, BLANK]] = RRR_FORM, SEVENTY_THREE_FORM, BLANK_FORM
    forms[0, [RR73, RR73_GRID]] = RR73_FORM
    return forms.ravel()


ENDING_FORMS = _ending_forms()
"""The form of each ending, or -1 for those that are never sent."""


class Call(NamedTuple):
    """A call sign, as far as one message gives it."""

    hash: int
    hash_bits: int = 22
    text: str = ""
    """Empty if only the hash is known."""


class Parts(NamedTuple):
    """A message's parts. Numbers that do not apply are -1."""

    kind: Kind
    sender: Call | None = None
    addressee: Call | None = None
    said: int = Said.OTHER
    form: int = -1
    ending: int = -1
    cq: int = -1
    """The token in the addressee's place."""
    finished: Call | None = None
    """The station that a DXpedition sends RR73 to in the same message."""

    @property
    def has_short_hash(self) -> bool:
        """Whether a call is known only by a hash of 10 or 12 bits."""
        return any(call.hash_bits < 22 for call in (self.sender, self.addressee) if call)


def call_field(text: str) -> int:
    """4 times the 28 bits that spell a call in a standard message, plus 1 for /R or 2 for /P."""
    suffix = {"/R": 1, "/P": 2}.get(text[-2:], 0)
    if suffix and is_standard(text[:-2]):
        return 4 * pack_call(text[:-2]) + suffix
    return 4 * (pack_call(text) if is_standard(text) else FIRST_HASH + hash_call(text, 22))


def parse(bits: UInt8[np.ndarray, " 77"], calls: Sequence[str] = ()) -> Parts:
    """The parts of a message. `calls` are those that its hashes may stand for."""
    word = int.from_bytes(np.packbits(bits).tobytes()) >> 3
    spelt = [text for text in calls_in(bits) if is_call(text)]

    def field(start: int, width: int) -> int:
        return word >> (77 - start - width) & (2**width - 1)

    def hashed(start: int, width: int, offset: int = 0, size: int = 0) -> Call:
        value, size = field(start, width) - offset, size or width
        known = (_call(text) for text in calls if hash_call(text, size) == value)
        return next(known, Call(value, size))

    def call(start: int, suffix: int = 0) -> Call | None:
        value = field(start, 28)
        if FIRST_HASH <= value < FIRST_STANDARD:
            return hashed(start, 28, FIRST_HASH, 22)
        return next((_call(text) for text in spelt if call_field(text) == 4 * value + suffix), None)

    match field(74, 3), field(71, 3):
        case (1 | 2) as i3, _:
            sender, addressee = call(29, i3 * field(57, 1)), call(0, i3 * field(28, 1))
            form, cq = int(ENDING_FORMS[field(58, 16)]), field(0, 28)
            said, cq = _SAID[form] if form >= 0 else Said.OTHER, cq if cq < TOKENS_END else -1
            return Parts(Kind.STANDARD, sender, addressee, said, form, field(58, 16), cq)
        case 4, _:
            full, short = next(map(_call, spelt), None), hashed(0, 12)
            if field(73, 1):
                return Parts(Kind.STANDARD, full, None, Said.BLANK, SENDER_IN_FULL, cq=PLAIN_CQ)
            form = SENDER_IN_FULL + field(70, 3)
            sender, addressee = (short, full) if field(70, 1) else (full, short)
            return Parts(Kind.STANDARD, sender, addressee, _SAID[form], form)
        case 0, 1:
            return Parts(Kind.DXPEDITION, hashed(56, 10), call(28), Said.REPORT, finished=call(0))
        case 0, (3 | 4):
            return Parts(Kind.FIELD_DAY, call(28), call(0), Said.REPORT + field(56, 1))
        case 3, _:
            return Parts(Kind.ROUNDUP, call(29), call(1), Said.REPORT + field(57, 1))
        case 5, _:
            return Parts(Kind.EU_VHF, hashed(12, 22), hashed(0, 12), Said.REPORT + field(34, 1))
        case 0, 5:
            return Parts(Kind.TELEMETRY)
    return Parts(Kind.FREE_TEXT)


def _call(text: str) -> Call:
    return Call(hash_call(text, 22), 22, text)
