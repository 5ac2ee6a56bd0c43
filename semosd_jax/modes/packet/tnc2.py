"""Frames as TNC2 lines, `SOURCE>DESTINATION,DIGIPEATER*:text`, and logs of such lines."""

import re

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.modes.packet.protocol import LONGEST, SHORTEST

UI = b"\x03\xf0"  # The control byte and protocol of APRS.

_LOG_BYTES = 64 * 2**20
_ADDRESS = re.compile(r"([A-Z0-9]{1,6})(?:-(1[0-5]|[0-9]))?\*?")
_HEAD = re.compile(r"(?<![\w-])[\w-]{1,9}>[\w,*-]{1,200}(?= ?(?:<UI[^>]{0,9}>)?:)")
_INTERNET = re.compile(r",(?:TCPIP|TCPXX|q[A-Z][A-Za-z])\b.*")  # Never sent on the air.


def _escaped(data: bytes) -> str:
    """UTF-8 as it is, and `<0x0d>` for any byte that is not printable or that would read as one.

    A space at the end is written so too, or editors would drop it.
    """
    text = re.sub(
        r" \Z", "<0x20>", data.decode(errors="surrogateescape").replace("<0x", "<0x3c>0x")
    )
    return "".join(
        c
        if c.isprintable()
        else "".join(f"<0x{b:02x}>" for b in c.encode(errors="surrogateescape"))
        for c in text
    )


def to_text(frame: bytes) -> str:
    """A frame's TNC2 line. One with no AX.25 addresses is `?>?:` and then all its bytes."""
    end = next((at + 1 for at, byte in enumerate(frame) if byte & 1), 0)
    if end % 7 or not 14 <= end <= 70:
        return f"?>?:{_escaped(frame)}"
    fields = [frame[at : at + 7] for at in range(0, end, 7)]
    names = [
        _escaped(bytes(byte >> 1 for byte in own[:6]).rstrip(b" "))
        + (f"-{ssid}" if (ssid := own[6] >> 1 & 15) else "")
        for own in fields
    ]
    if used := [at for at, own in enumerate(fields) if at > 1 and own[6] & 0x80]:
        names[used[-1]] += "*"
    has_protocol = any(control & 1 == 0 or control & 0xEF == 3 for control in frame[end : end + 1])
    path = ",".join([names[0], *names[2:]])
    return f"{names[1]}>{path}:{_escaped(frame[end + 1 + has_protocol :])}"


def from_text(line: str) -> bytes:
    """The UI frame of a TNC2 line, less what the internet added. Text before it is passed over."""
    found = _HEAD.search(line)
    names = re.split("[>,]", _INTERNET.sub("", found[0])) if found else []
    fields = [own for name in names[1::-1] + names[2:] if (own := _ADDRESS.fullmatch(name))]
    if not found or not len(fields) == len(names) <= 10:
        raise InputError(f"{line[:40]!r} is not a TNC2 line with AX.25 addresses")
    used = max((at for at, name in enumerate(names) if name.endswith("*")), default=0)
    head = b""
    for at, own in enumerate(fields):
        marks = (at == 0 or 2 <= at <= used) << 7 | 0x60 | (at == len(fields) - 1)
        head += bytes([*(ord(c) << 1 for c in own[1].ljust(6)), marks | int(own[2] or 0) << 1])
    text = line[found.end() :].partition(":")[2].encode(errors="surrogateescape")
    return head + UI + re.sub(rb"<0x([0-9a-fA-F]{2})>", lambda own: bytes([int(own[1], 16)]), text)


def _from_row(row: str) -> bytes:
    """The frame in a row of `frames.csv`, however it is separated: its longest run of hex."""
    return bytes.fromhex(max(re.findall(r"\b[0-9a-fA-F]*\b", row), key=len, default=""))


def read_log(path: files.PathLike) -> list[bytes]:
    """The frames in a log of TNC2 lines or in a `frames.csv`. Other lines are counted in a note."""
    data = files.read_bytes(path, _LOG_BYTES)
    with files.refusing(f"{path} is damaged", UnicodeError):  # A frame may hold any byte.
        text = data.decode(files.marked_encoding(data) or "utf-8", "surrogateescape")
    lines = [line for line in re.split("[\r\n]", text) if re.search(r"[\d>]", line)]  # No headings.
    read, frames = _from_row if files.suffix(path) in (".csv", ".tsv") else from_text, []
    for line in lines:
        try:
            frames.append(read(line))
        except ValueError:
            continue
    if not (frames := [frame for frame in frames if SHORTEST <= len(frame) <= LONGEST]):
        raise InputError(f"{path} holds no frame: give TNC2 lines, or a frames.csv with its hex")
    if others := len(lines) - len(frames):
        files.note(f"{others:,} of the {len(lines):,} lines of {path} hold no frame")
    return frames
