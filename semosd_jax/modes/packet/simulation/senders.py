"""Made-up stations that move and count, in the formats of APRS 1.0.1 and two that are not APRS."""

import functools
import operator
import random
import string

from semosd_jax.modes.packet import tnc2
from semosd_jax.modes.packet.modem.network import DATA

MOBILE = ("mic-e", "tracker", "nmea")
_FIXED = ("position", "weather", "telemetry", "status", "message", "object", "session", "binary")
KINDS = (*MOBILE, *_FIXED, "mic-e", "mic-e", "tracker", "position")  # The common ones repeat.

_PATHS = ("", ",WIDE1-1", ",WIDE2-1", ",WIDE2-2", ",WIDE3-3", ",WIDE1-1,WIDE2-1", ",RELAY,WIDE")


def letters(rng: random.Random, count: int) -> str:
    """So many random capitals."""
    return "".join(rng.choices(string.ascii_uppercase, k=count))


def address(rng: random.Random) -> str:
    """A call sign that is drawn letter by letter, with or without an SSID."""
    prefix = rng.choice("AKKKNWWDFGIJOSVZ") + letters(rng, rng.choice([0, 1, 1]))
    ssid = rng.choice(["", f"-{rng.randrange(1, 16)}"])
    return f"{prefix}{rng.randrange(10)}{letters(rng, rng.choice([2, 3, 3]))}{ssid}"


@functools.cache
def _sentences() -> list[str]:
    return (DATA.parent / "demo.txt").read_text("utf-8").splitlines()


class Sender:
    """An endless iterator of one station's frames. Angles are in hundredths of a minute."""

    def __init__(self, rng: random.Random, kind: str, home: tuple[int, int]) -> None:
        self._rng, self._kind = rng, kind
        self._call, self._other, self._path = address(rng), address(rng), rng.choice(_PATHS)
        self._to = rng.choice(["APRS", "BEACON", f"AP{letters(rng, 1)}{rng.randrange(1000):03}"])
        self._symbol, self._is_old = rng.choice(">>>k-#_v&[jR"), rng.random() < 0.5
        self._words = " ".join(rng.choice(_sentences()).split()[: rng.randrange(7)])
        self._place = [*(own + rng.randint(-4000, 4000) for own in home), rng.randrange(5000)]
        self._values, self._knots = [rng.randrange(100) for _ in range(24)], 0
        self._clock, self._count, self._course = (rng.randrange(n) for n in (86_400, 500, 360))
        self._date = f"{rng.randint(1, 28):02}{rng.randint(1, 12):02}{rng.randrange(40):02}"

    def __iter__(self) -> "Sender":
        return self

    def __next__(self) -> bytes:
        rng, kind = self._rng, self._kind
        step = rng.choice([0, 0, 1, 1, 30, 100]) * (kind in MOBILE)
        self._place = [abs(own + rng.randint(-step, step)) for own in self._place]
        self._values = [abs(own + rng.choice([-1, *[0] * 8, 1])) % 256 for own in self._values]
        self._knots, self._count = rng.randint(0, step // 2), self._count + 1
        self._course = (self._course + rng.randint(-step, step) * bool(self._knots)) % 360
        self._clock += rng.randint(20, 600)
        if kind == "session":  # An I frame, or an acknowledgement.
            text = " ".join(rng.choices(_sentences(), k=rng.randrange(4)))
            frame = tnc2.from_text(f"{self._call}>{self._other}:{text}")
            control = rng.randrange(16) << 4 | (self._count % 8 << 1 if text else 1)
            return frame[:14] + bytes([control]) + frame[15:] * bool(text)
        to, text = self._mic_e() if kind == "mic-e" else (self._to, self._text())
        data = bytes([self._count % 256, *self._values]) + rng.randbytes(int(self._date[:2]))
        return tnc2.from_text(f"{self._call}>{to}{self._path}:{text}") + data * (kind == "binary")

    def _mic_e(self) -> tuple[str, str]:
        """The destination, which holds the latitude, and the text."""
        (north, west, feet), (tens, knots) = self._place, divmod(self._knots, 10)
        digits, (degrees, rest) = f"{north // 6000:02}{north % 6000:04}", divmod(west, 6000)
        marks = zip(digits, (1, 1, 0, 1, degrees > 99, 1), strict=True)
        values = [degrees % 100, rest // 100 + 60 * (rest < 1000), rest % 100, tens + 80]
        values += [10 * knots + self._course // 100 + 4, self._course % 100]
        text = "`'"[self._is_old] + "".join(f"<0x{value + 28:02x}>" for value in values)
        text += f'{self._symbol}/]"{chr(52 + feet // 300)}{chr(33 + feet % 90)}}}{self._words}'
        return "".join(chr(ord(digit) + 32 * mark) for digit, mark in marks), text

    def _text(self) -> str:
        (north, west, feet), v, clock = self._place, self._values, self._clock
        hms = f"{clock // 3600 % 24:02}{clock // 60 % 60:02}{clock % 60:02}"
        lat = f"{north // 6000:02}{north % 6000 / 100:05.2f}"
        lon = f"{west // 6000:03}{west % 6000 / 100:05.2f}"
        place, stamp = f"{lat}N/{lon}W{self._symbol}", f"{self._date[:2]}{hms[:4]}z"
        fix = f"GPRMC,{hms},A,{lat}{north % 97:02},N,{lon}{west % 97:02},W,{self._knots:05.1f},"
        fix += f"{self._course:05.1f},{self._date},0{self._date[:2]}.{self._date[5]},E"
        motion = f"{self._course:03}/{self._knots:03}/A={feet:06}"
        weather = f"{v[0]:03}/{v[1] // 9:03}g{v[2] // 5:03}t{v[3]:03}r000p000P000h{v[4] % 100:02}"
        said = self._rng.choice(_sentences())[: self._rng.randint(5, 60)]
        power, channels = f"PHG{self._date[3:]}0 ", "".join(f"{own:03}," for own in v[:5])
        return {
            "position": f"{'!='[self._is_old]}{place}{power * self._is_old}{self._words}",
            "tracker": f"{f'/{stamp}' if self._is_old else '!'}{place}{motion}{self._words}",
            "weather": f"@{stamp}{place[:-1]}_{weather}b10{v[5]:03}",
            "nmea": f"${fix}*{functools.reduce(operator.xor, fix.encode()):02X}",
            "telemetry": f"T#{self._count % 1000:03},{channels}{v[5]:08b}",
            "status": f">{stamp * self._is_old}{self._words}",
            "message": f":{self._other:9}:{said}{{{self._count % 100}",
            "object": f";{self._other:9}*{stamp}{place}{self._words}",
            "binary": "",
        }[self._kind]
