"""The protocol, TNC2 lines, the memory and KISS, none of which compiles anything."""

import gzip
import itertools
import random
import re
import socket
import time

import numpy as np
import pytest
from crccheck.crc import Crc16X25
from support import free_port, shared

from semosd_jax import InputError, InputWarning, packet
from semosd_jax.io import npz
from semosd_jax.modes.packet import kiss, protocol

LINE = "N0CALL-9>APRS,K1ABC-1*,WIDE2-1:!4903.50N/07201.75W>Test<0x0d>"


@pytest.mark.parametrize("modem", [protocol.AFSK, protocol.G3RUH])
def test_symbols_undo_to_the_frame_and_a_librarys_crc(modem):
    rng = random.Random(0)
    for frame in [b"\xff" * 20, b"\x7e" * 20, *(rng.randbytes(40) for _ in range(20))]:
        line = protocol.symbols_of([frame], modem, flags=4).tolist()
        if modem is protocol.G3RUH:
            line = [line[at] ^ line[at - 12] ^ line[at - 17] for at in range(17, len(line))]
        bits = "".join(str(int(a == b)) for a, b in itertools.pairwise(line))
        inside = max(bits.split("01111110"), key=len).replace("111110", "11111")
        data = bytes(int(inside[at : at + 8][::-1], 2) for at in range(0, len(inside), 8))
        assert data == frame + Crc16X25.calc(frame).to_bytes(2, "little")


def test_a_line_has_the_bytes_of_the_standards_example():
    # AX.25 2.0, figure 3A, has these addresses.
    assert packet.from_text("WB4JFI>K8MMO:").hex() == "96709a9a9e40e0ae8468948c926103f0"
    assert packet.to_text(packet.from_text(LINE)) == LINE


def test_any_text_is_printable_and_reads_back():
    rng, head = random.Random(1), packet.from_text("N0CALL>APRS:")
    texts = [b"<0x41>", "Grüße \u202e\u2028".encode(), b"\x1b[2J\n", b"a:b>c:"]
    for text in texts + [rng.randbytes(rng.randrange(60)) for _ in range(300)]:
        line = packet.to_text(head + text)
        assert line.isprintable() and packet.from_text(line) == head + text
        assert packet.to_text(rng.randbytes(15) + text).isprintable()
    assert packet.to_text(b"ON01SE\0ON01SE\0\3") == "?>?:ON01SE<0x00>ON01SE<0x00><0x03>"


def test_real_lines_read_back():
    lines = shared("packet/test_cd/traffic.tnc2").read_text().splitlines()
    assert [packet.to_text(packet.from_text(line)) for line in lines] == lines


@pytest.mark.parametrize(
    "data",
    [
        f"{LINE}\r\n\r\n".encode("utf-8-sig"),
        f"{LINE}\n".encode("utf-16"),
        gzip.compress(LINE.encode()),
        f"[0.3] {LINE}".encode(),
        f"2024-01-01 12:00:00 UTC: {LINE.replace(':', ',qAR,W1XYZ-10:')}".encode(),
        f"[repaired 0.9999] {LINE}".encode(),
    ],
)
def test_a_log_as_people_save_it(tmp_path, data):
    (tmp_path / "log").write_bytes(data)
    assert packet.read_log(tmp_path / "log") == [packet.from_text(LINE)]


def test_a_log_says_what_it_leaves_out(tmp_path):
    (tmp_path / "log").write_text(f"# aprsc 2.1\nTOOLONG7>APRS:x\n{LINE}")
    with pytest.warns(InputWarning, match="2 of the 3 lines"):
        assert len(packet.read_log(tmp_path / "log")) == 1
    for name in ("a.txt", "a.csv"):
        (tmp_path / name).write_text("a,b\n1,2\n")
        with pytest.raises(InputError, match="holds no frame"):
            packet.read_log(tmp_path / name)


@pytest.mark.parametrize("mark", [",", "; ", "\t"])
def test_frames_csv_as_a_spreadsheet_saves_it(tmp_path, mark):
    frame = packet.from_text(LINE + "0123456789abcdef" * 3)
    rows = [["Seconds", "Text", "Hex"], ["1.5", f'"{packet.to_text(frame)}"', frame.hex()]]
    (tmp_path / "frames.csv").write_text("\r\n".join(map(mark.join, rows)), "utf-8-sig")
    assert packet.read_log(tmp_path / "frames.csv") == [frame]


def test_a_memory_is_bounded_private_and_versioned(tmp_path):
    frames, path = packet.generate(1200), tmp_path / "memory"
    (memory := packet.Memory().after(frames)).save(path)
    assert packet.Memory.load(path) == memory and memory.frames == tuple(frames[200:])
    assert memory.before(frames[:5]) == memory and path.stat().st_mode & 0o077 == 0
    arrays = npz.load(path, 1, "")
    for version, changed, cause in (
        (2, {}, "version 2"),
        (1, {"lengths": arrays["lengths"][1:]}, "damaged"),
        (1, {"format": "semosd-jax/memory"}, "not a semosd-jax packet memory"),
    ):
        npz.save(path, version, arrays | changed)
        with pytest.raises(InputError, match=cause):
            packet.Memory.load(path)


def connected(server, port):
    count, client = len(server._clients), socket.create_connection(("127.0.0.1", port), 20)
    while len(server._clients) == count:
        time.sleep(0.001)
    return client


def test_kiss_escapes_and_holds_back_a_doubtful_repair():
    server = kiss.Server(port := free_port())
    with connected(server, port) as client:
        client.sendall(b"\xc0\x00a frame to transmit\xc0" * 1000)
        server.send(packet.Frame(b"heard \xc0\xdb", 0.999, False, 0))
        server.send(packet.Frame(b"doubtful", 0.99989, True, 0))
        server.send(packet.Frame(b"sure", 0.9999, True, 0))
        wanted = b"\xc0\x00heard \xdb\xdc\xdb\xdd\xc0\xc0\x00sure\xc0"
        assert client.makefile("rb").read(len(wanted)) == wanted
        server.close()


def test_a_client_that_never_reads_is_cut_off_and_another_gets_all():
    server, frame = kiss.Server(port := free_port()), packet.Frame(bytes(60_000), 1, False, 0)
    with connected(server, port), connected(server, port) as quick, quick.makefile("rb") as stream:
        for _ in range(400):
            server.send(frame)
            assert stream.read(60_003) == kiss.encode(frame.data)
        assert len(server._clients) == 1
        server.close()


def test_kiss_is_on_loopback_unless_a_host_is_given(monkeypatch):
    asked = []

    def refuse(address, **_):
        asked.append(address)
        raise OSError("in use")

    monkeypatch.setattr(socket, "create_server", refuse)
    for given in (8001, ":8001", "192.0.2.1:8001", "[::1]:8001", "port", 0, 70_000):
        with pytest.raises(InputError, match=re.escape(f"KISS on {given}")):
            kiss.Server(given)
    assert [host for host, _ in asked] == ["127.0.0.1", "127.0.0.1", "192.0.2.1", "::1"]


def test_made_up_mobiles_move_and_digipeaters_repeat():
    lines = [packet.to_text(own) for own in packet.generate(300, 1, 3, ["tracker"])]
    texts = [line.partition(":")[2] for line in lines]
    assert 50 < len(set(texts)) < 250 and any("*" in line for line in lines)
    first, again = (next(packet.render([bytes(20)], seed=1)).samples for _ in range(2))
    assert np.array_equal(first, again)
