"""Made-up FT8 stations, and how they hold contacts.

The rules and their odds are invented, not fitted to any log, so that a band of these stations
tests a receiver's prior and does not mirror it.
"""

import enum
import random
import string

from semosd_jax.modes.ft8.messages import calls

# Prefixes, each with the fields of the grid where its stations lie.
_COUNTRIES = {
    "DL DK DJ DO": "JO JN",
    "G M 2E": "IO",
    "F": "JN IN",
    "I IK IZ": "JN JM",
    "EA EB": "IN IM",
    "PA PD ON OZ": "JO",
    "SP SQ OK": "JO KO",
    "SM LA OH": "JP KP",
    "S5 9A HA YO LZ": "JN KN",
    "R RA UA UR": "KO LO MO",
    "K N W AA KB WA": "FN EN EM DM CN",
    "VE VA": "FN EN DO",
    "JA JH JR": "PM QM",
    "BG BD": "OM OL",
    "VK ZL": "QF RF",
    "PY LU": "GG GF",
}
_MODIFIERS = ("DX", "DX", "DX", "NA", "EU", "POTA", "TEST")
_FAREWELLS = ("TNX 73 GL", "TU 73", "73 GD DX", "QSL LOTW 73", "5W DIPOLE 73")


class Step(enum.IntEnum):
    """The messages of a contact, in order. Each is answered by the next."""

    CQ = 0
    GRID = 1
    REPORT = 2
    ROGER_REPORT = 3
    ROGERS = 4
    SIGN_OFF = 5


def random_identity(rng: random.Random) -> tuple[str, str]:
    """A standard call sign, and a grid square that suits its prefix."""
    prefixes, fields = rng.choice(list(_COUNTRIES.items()))
    suffix = "".join(rng.choices(string.ascii_uppercase, k=rng.choice((2, 3, 3))))
    call = f"{rng.choice(prefixes.split())}{rng.randrange(10)}{suffix}"
    return call, f"{rng.choice(fields.split())}{rng.randrange(100):02}"


def nonstandard(call: str, rng: random.Random) -> str:
    """A nonstandard form of `call`: a visitor's, a low-power or mobile station's, or an event's."""
    visitor = f"{rng.choice(('EA8', 'SV9', 'PJ4', 'OH0', 'LA'))}/{call}"
    event = f"{call[:2]}{rng.randrange(100, 1000)}{call[-2:]}"
    return rng.choice((visitor, f"{call}/QRP", f"{call}/M", event))


class Operator:
    """A station that has just come on the air: its random habits, and the state of its contact."""

    def __init__(self, rng: random.Random) -> None:
        call, self.grid = random_identity(rng)
        (self.call,) = rng.choices((call, f"{call}/P", nonstandard(call, rng)), (90, 4, 6))
        self.is_standard = calls.is_standard(self.call.removesuffix("/P"))  # It needs no hash.
        self.calls_cq = rng.random() < 0.4  # Otherwise it answers the CQs of others.
        self.modifier = rng.choice(_MODIFIERS) if rng.random() < 0.15 else ""
        self.rogers = "RR73" if rng.random() < 0.8 else "RRR"
        self.skips_grid = rng.random() < 0.2
        self.patience = rng.randint(2, 7)  # How often it sends a message that gets no answer.
        self.parity = rng.randrange(2)  # It sends in the even slots, or in the odd ones.
        self.partner: Operator | None = None
        self.step, self.report_db, self.tries = Step.CQ, 0, 0

    def can_work(self, other: "Operator") -> bool:
        """Whether WSJT-X can send reports between the two: a nonstandard call needs a plain one."""
        both = self.is_standard and other.is_standard
        return both or calls.is_standard(self.call) or calls.is_standard(other.call)

    def answer_cq(self, other: "Operator", rng: random.Random) -> None:
        """Starts to call `other`, in the slots in which that station listens."""
        self._start(other, Step.REPORT if self.skips_grid else Step.GRID, rng)
        self.parity = 1 - other.parity

    def hear(self, sender: "Operator", step: Step, rng: random.Random) -> None:
        """Moves the contact on, or starts one, on a message that is addressed to this station."""
        if sender is self.partner and step == Step.SIGN_OFF:
            self.partner = None
        elif sender is self.partner and step >= self.step:
            self.step, self.tries = Step(step + 1), 0
        elif self.partner is None and self.calls_cq and step <= Step.ROGER_REPORT:
            self._start(sender, Step(step + 1), rng)

    def send(self, rng: random.Random) -> tuple[str, "Operator | None", Step] | None:
        """The station's next message, its addressee and its step. None if it has none to send."""
        once = self.step == Step.SIGN_OFF or (self.step == Step.ROGERS and self.rogers == "RR73")
        if self.tries >= (1 if once else self.patience):
            self.partner = None
        if self.partner is None:
            return (self._cq(), None, Step.CQ) if self.calls_cq else None
        if self.tries and rng.random() < 0.25:
            self.report_db = max(self.report_db + rng.choice((-3, -2, -1, 1, 2, 3)), -30)
        self.tries += 1
        if self.step == Step.SIGN_OFF and rng.random() < 0.04:
            return rng.choice(_FAREWELLS), self.partner, self.step
        return self._directed(self.partner), self.partner, self.step

    def _start(self, partner: "Operator", step: Step, rng: random.Random) -> None:
        self.partner, self.step, self.tries = partner, step, 0
        self.report_db = round(rng.triangular(-24, 15, -13))

    def _cq(self) -> str:
        words = ("CQ", self.modifier, self.call, self.grid)
        return " ".join(filter(None, words)) if self.is_standard else f"CQ {self.call}"

    def _directed(self, to: "Operator") -> str:
        report = f"{self.report_db:+03}"
        ending = ("", self.grid, report, f"R{report}", self.rogers, "73")[self.step]
        if self.step == Step.GRID and not self.is_standard:
            return f"<{to.call}> {self.call}"
        # A nonstandard call is hashed beside a grid or a report, and spelt out at the end.
        closing = self.step >= Step.ROGERS and not (self.is_standard and to.is_standard)
        pair = (f"<{o.call}>" if o.is_standard == closing else o.call for o in (to, self))
        return " ".join([*pair, ending])
