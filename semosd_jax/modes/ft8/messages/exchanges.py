"""What follows the calls in an FT8 message: grid squares, reports and contest exchanges."""

import re
import string

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.messages.calls import to_number, to_text

# The "ending" of a standard message has 16 bits: a flag for "R", and then the grid squares, a gap
# of one, these words, and the reports. RR73 is also a grid square, and is sent as that.
ROGER, GRIDS, RR73_GRID = 2**15, 18 * 18 * 10 * 10, 32373
ACKNOWLEDGEMENTS = ("", "RRR", "RR73", "73")
BLANK, RRR, RR73, SEVENTY_THREE, FIRST_REPORT = range(GRIDS + 1, GRIDS + 6)
REPORTS_DB = (*range(-30, 51), *range(-50, -30))
REPORTS = len(REPORTS_DB)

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

GRID_PLACES = (string.ascii_uppercase[:18],) * 2 + (string.digits,) * 2
LOCATOR_PLACES = GRID_PLACES + (string.ascii_uppercase[:24],) * 2

_GRID = re.compile(r"(R )?([A-R]{2}[0-9]{2})")
_REPORT = re.compile(r"(R)?([+-][0-9]{2})")


def pack_ending(ending: str) -> int:
    """The 16 bits of an ending such as `FN42`, `R-07`, `73` or none."""
    if grid := _GRID.fullmatch(ending):
        return ROGER * bool(grid[1]) + to_number(grid[2], GRID_PLACES)
    if ending in ACKNOWLEDGEMENTS:
        return BLANK + ACKNOWLEDGEMENTS.index(ending)
    if (report := _REPORT.fullmatch(ending)) and int(report[2]) in REPORTS_DB:
        return ROGER * bool(report[1]) + FIRST_REPORT + REPORTS_DB.index(int(report[2]))
    raise InputError(
        f"{ending!r} is not a grid of 4 characters, a report from -50 to +50 with a sign and "
        "two digits, RRR, RR73 or 73"
    )


def unpack_ending(ending: int) -> str:
    """The text of an ending's bits. Raises InputError for values that are not assigned."""
    roger, value = divmod(ending, ROGER)
    if value < GRIDS:
        return "R " * roger + to_text(value, GRID_PLACES)
    if BLANK <= ending < FIRST_REPORT:
        return ACKNOWLEDGEMENTS[ending - BLANK]
    if FIRST_REPORT <= value < FIRST_REPORT + REPORTS:
        return "R" * roger + f"{REPORTS_DB[value - FIRST_REPORT]:+03}"
    raise InputError(f"the ending {'R ' * roger}{value} is not assigned")
