"""What follows the calls in an FT8 message: grid squares, reports and contest exchanges."""

import re
import string

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.messages.calls import to_number, to_text

# The 15-bit field that ends a standard message: the grid squares, a gap of one, these words,
# and the reports. RR73 is also a grid square, and is sent as that.
GRIDS = 18 * 18 * 10 * 10
ACKNOWLEDGEMENTS = ("", "RRR", "RR73", "73")
FIRST_ACKNOWLEDGEMENT = GRIDS + 1
FIRST_REPORT = FIRST_ACKNOWLEDGEMENT + len(ACKNOWLEDGEMENTS)
REPORTS_DB = (*range(-30, 51), *range(-50, -30))

# ARRL and RAC sections for Field Day, numbered from 1. These are WSJT-X 2.6.1's names: earlier
# lists have GTA, MAR and NT in the places of GH, NS and TER, and end at DX.
_SECTIONS = """
    AB AK AL AR AZ BC CO CT DE EB EMA ENY EPA EWA GA GH IA ID IL IN KS KY LA LAX NS MB MDC ME MI MN
    MO MS MT NC ND NE NFL NH NL NLI NM NNJ NNY TER NTX NV OH OK ONE ONN ONS OR ORG PAC PR QC RI SB
    SC SCV SD SDG SF SFL SJV SK SNJ STX SV TN UT VA VI VT WCF WI WMA WNY WPA WTX WV WWA WY DX PE NB
"""
SECTIONS = tuple(_SECTIONS.split())

# States and provinces for the RTTY Roundup, then seven Dutch provinces and 99 spare names.
_STATES = """
    AL AK AZ AR CA CO CT DE FL GA HI ID IL IN IA KS KY LA ME MD MA MI MN MS MO MT NE NV NH NJ NM NY
    NC ND OH OK OR PA RI SC SD TN TX UT VT VA WA WV WI WY NB NS QC ON MB SK AB BC NWT NF LB NU YT
    PEI DC DR FR GD GR OV ZH ZL
"""
STATES = (*_STATES.split(), *(f"X{number:02}" for number in range(1, 100)))
_FIRST_STATE = 8001  # Serial numbers lie below, from 1 to 7999.

GRID_PLACES = (string.ascii_uppercase[:18],) * 2 + (string.digits,) * 2
LOCATOR_PLACES = GRID_PLACES + (string.ascii_uppercase[:24],) * 2

_GRID = re.compile(r"(R )?([A-R]{2}[0-9]{2})")
_REPORT = re.compile(r"(R)?([+-][0-9]{2})")


def pack_ending(ending: str) -> tuple[int, int]:
    """The bit for R and the 15-bit field of an ending such as `FN42`, `R-07`, `73` or none."""
    if grid := _GRID.fullmatch(ending):
        return int(bool(grid[1])), to_number(grid[2], GRID_PLACES)
    if ending in ACKNOWLEDGEMENTS:
        return 0, FIRST_ACKNOWLEDGEMENT + ACKNOWLEDGEMENTS.index(ending)
    if (report := _REPORT.fullmatch(ending)) and int(report[2]) in REPORTS_DB:
        return int(bool(report[1])), FIRST_REPORT + REPORTS_DB.index(int(report[2]))
    raise InputError(
        f"{ending!r} is not a grid of 4 characters, a report from -50 to +50 with a sign and "
        "two digits, RRR, RR73 or 73"
    )


def unpack_ending(roger: int, field: int) -> str:
    """The inverse of `pack_ending`. Raises InputError for values that are not assigned."""
    if field < GRIDS:
        return "R " * roger + to_text(field, GRID_PLACES)
    if FIRST_ACKNOWLEDGEMENT <= field < FIRST_REPORT and not roger:
        return ACKNOWLEDGEMENTS[field - FIRST_ACKNOWLEDGEMENT]
    if FIRST_REPORT <= field < FIRST_REPORT + len(REPORTS_DB):
        return "R" * roger + f"{REPORTS_DB[field - FIRST_REPORT]:+03}"
    raise InputError(f"the ending {'R ' * roger}{field} is not assigned")


def pack_section(section: str) -> int:
    """The 7-bit field of a Field Day section."""
    if section not in SECTIONS:
        raise InputError(f"{section!r} is no ARRL or RAC section")
    return 1 + SECTIONS.index(section)


def unpack_section(field: int) -> str:
    """The inverse of `pack_section`."""
    if not 1 <= field <= len(SECTIONS):
        raise InputError(f"section {field} is not assigned")
    return SECTIONS[field - 1]


def pack_state_or_serial(word: str) -> int:
    """The 13-bit field that ends an RTTY Roundup exchange."""
    if word in STATES:
        return _FIRST_STATE + STATES.index(word)
    if re.fullmatch(r"[0-7][0-9]{3}", word) and int(word):
        return int(word)
    raise InputError(f"{word!r} is not a state, a province or a serial number from 0001 to 7999")


def unpack_state_or_serial(field: int) -> str:
    """The inverse of `pack_state_or_serial`."""
    if 1 <= field < _FIRST_STATE - 1:
        return f"{field:04}"
    if _FIRST_STATE <= field < _FIRST_STATE + len(STATES):
        return STATES[field - _FIRST_STATE]
    raise InputError(f"state or serial number {field} is not assigned")
