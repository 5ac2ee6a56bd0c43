"""WSJT-X's UDP messages, which its companion programs listen to. Nothing is ever received.

The layout is that of `Network/NetworkMessage.hpp` in WSJT-X: big-endian fields, and text as a
32-bit length and UTF-8. Schema 2 needs no negotiation, and encodes these fields as schema 3 does.

Listeners trust each field, whichever client it comes from. So a Status is sent only if the dial
frequency, call and grid in it are known, and never a Close, on which CQRLOG stops logging WSJT-X.
"""

import re
import socket
import struct
import time

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.protocol import SLOT_S
from semosd_jax.version import __version__

CLIENT = "semosd-jax"
_MAGIC, _SCHEMA = 0xADBCCBDA, 2
_HEARTBEAT, _STATUS, _DECODE = 0, 1, 2
_PULSE_S = 15.0
_STATION = r"([A-Z0-9/]{3,13}), ?([A-R]{2}[0-9]{2}(?:[A-X]{2})?)"
_NOT_APPLICABLE = 0xFFFF_FFFF


def _text(*texts: str) -> bytes:
    return b"".join(struct.pack(">I", len(data)) + data for data in map(str.encode, texts))


class Sender:
    """Sends WSJT-X's messages to one `HOST:PORT`, which is looked up once.

    `station` is the operator's call and grid: `K1ABC,FN42`. Multicast stays on the local network.
    """

    def __init__(self, address: str, station: str | None = None) -> None:
        own = re.fullmatch(_STATION, (station or "").upper())
        if station is not None and not own:
            raise InputError(f"{station!r} is no station: write CALL,GRID, as K1ABC,FN42")
        self._station = (own[1], own[2][:4] + own[2][4:].lower()) if own else None
        parts = re.fullmatch(r"(?:\[(.+)\]|([^:\s]+)):([0-9]{1,5})", address)
        if not (parts and 0 < int(parts[3]) < 2**16):
            raise InputError(f"{address!r} is no UDP address: write HOST:PORT, as 127.0.0.1:2237")
        with files.refusing(f"cannot send to {address}", OSError, UnicodeError):
            found = socket.getaddrinfo(parts[1] or parts[2], int(parts[3]), type=socket.SOCK_DGRAM)
            # Most listeners take only IPv4, and `localhost` often names IPv6 first.
            best = min(found, key=lambda one: one[0] != socket.AF_INET)
            self._socket, self._target = socket.socket(best[0], socket.SOCK_DGRAM), best[4]
        self._address, self._next_beat = address, 0.0
        self._status: tuple[float, bool] | None = None

    def heartbeat(self) -> None:
        """Sends a Heartbeat, if one is due."""
        if time.monotonic() >= self._next_beat:
            self._next_beat = time.monotonic() + _PULSE_S
            self._send(_HEARTBEAT, struct.pack(">I", _SCHEMA) + _text(__version__, ""))

    def status(self, dial_mhz: float, *, decoding: bool) -> None:
        """Sends the Status of a station that cannot transmit, if it is known and has changed."""
        self.heartbeat()
        if not (self._station and dial_mhz) or self._status == (dial_mhz, decoding):
            return
        self._status = dial_mhz, decoding
        fields = [
            struct.pack(">Q", round(dial_mhz * 1e6)),
            _text("FT8", "", "", "FT8"),  # Mode, DX call, report, Tx mode.
            struct.pack(">???II", False, False, decoding, 0, 0),  # Tx enabled, sending; Rx, Tx DF.
            _text(*self._station, ""),  # Own call and grid, DX grid.
            struct.pack(">?", False) + _text(""),  # Tx watchdog, sub-mode.
            # Fast mode, contest, frequency tolerance, period.
            struct.pack(">?BII", False, 0, _NOT_APPLICABLE, round(SLOT_S)),
            _text(CLIENT, ""),  # Configuration, Tx message.
        ]
        self._send(_STATUS, b"".join(fields))

    def decode(self, line: Line, *, low_confidence: bool) -> None:
        """Sends a Decode. It must be on the air now: GridTracker takes it so, however marked."""
        milliseconds = round(line.time * 1000) % 86_400_000
        signal = round(line.snr_db), round(line.dt_s, 1), round(line.frequency_hz)
        fields = struct.pack(">?IidI", True, milliseconds, *signal) + _text("~", line.message)
        self._send(_DECODE, fields + struct.pack(">??", low_confidence, False))

    def close(self) -> None:
        """Frees the socket. Listeners notice that the heartbeat has stopped."""
        self._socket.close()

    def _send(self, kind: int, fields: bytes) -> None:
        header = struct.pack(">III", _MAGIC, _SCHEMA, kind) + _text(CLIENT)
        try:
            self._socket.sendto(header + fields, self._target)
        except OSError as error:  # The network may come back, and the log must go on.
            files.note(f"cannot send to {self._address}: {error.strerror}")
