"""The packets against WSJT-X's description of them, and against its own listener."""

import io
import re
import shutil
import socket
import struct
import subprocess
import sys

import pytest
from ft8_stand_in import band
from support import ROOT

from semosd_jax.modes.ft8.interop import wsjtx_udp
from semosd_jax.modes.ft8.interop.logs import Line

# Each message's fields after its type, from Network/NetworkMessage.hpp. "s" is UTF-8 text.
FIELDS = {0: "sIss", 1: "sQssss???IIsss?s?BIIss", 2: "s?IidIss??"}

# udp_daemon listens on every interface, so both ends run where there is only loopback.
ALONE = ["unshare", "--user", "--map-root-user", "--net"]
SESSION = """
import fcntl, pathlib, socket, struct, subprocess, time
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: up
daemon = subprocess.Popen(["udp_daemon", "-p", "2237"])
try:
    import ft8_stand_in as fake, semosd_jax as so
    from semosd_jax.modes.ft8.station import station
    from sims import ft8
    while ":08BD " not in "".join(p.read_text() for p in pathlib.Path("/proc/net").glob("udp*")):
        assert daemon.poll() is None
    so.ft8.Receiver = fake.Receiver
    station.ON_AIR_S = float("inf")
    folder = fake.save(pathlib.Path("in"), fake.band(2)[0])
    ft8.main([folder, "--udp=127.0.0.1:2237", "--dial_mhz=14.074", "--station=K1ABC,FN42"])
    input()
finally:
    daemon.kill()
"""


def fields_of(packet):
    stream = io.BytesIO(packet)

    def take(code):
        if code == "s":
            return stream.read(take("I")).decode()
        return struct.unpack(f">{code}", stream.read(struct.calcsize(f">{code}")))[0]

    assert (take("I"), take("I")) == (0xADBCCBDA, 2)
    fields = [kind := take("I"), *map(take, FIELDS[kind])]
    assert not stream.read()
    return fields


def test_each_message_has_the_fields_that_wsjtx_describes():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(10)
        sender = wsjtx_udp.Sender(f"localhost:{listener.getsockname()[1]}", "k1abc,FN42AB")
        sender.status(14.074, decoding=True)
        sender.heartbeat()  # It is not due.
        line = Line(86_400 * 20_000 + 3615, 14.074, -12.4, -0.26, 987.6, "CQ K1ABC FN42")
        sender.decode(line, low_confidence=True)
        sender.close()
        beat, status, decode = (fields_of(listener.recv(1000)) for _ in range(3))
    assert beat[:3] == [0, "semosd-jax", 2] and status[12:14] == ["K1ABC", "FN42ab"]
    assert status[2:10] == [14_074_000, "FT8", "", "", "FT8", False, False, True]
    assert status[18:21] == [0, 2**32 - 1, 15]
    assert decode[2:] == [True, 3_615_000, -12, -0.3, 988, "~", "CQ K1ABC FN42", True, False]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("udp_daemon"), reason="needs WSJT-X's udp_daemon")
def test_udp_daemon_shows_the_commands_decodes(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ALONE, "true"], check=False).returncode:
        pytest.skip("needs a network namespace")
    command = ["env", f"PYTHONPATH={ROOT}:{ROOT}/tests", "timeout", "200", sys.executable]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    shown = ""
    with subprocess.Popen([*ALONE, *command, "-c", SESSION], cwd=tmp_path, **pipes) as session:
        while shown.count(": Decoded ") < 12 and (line := session.stdout.readline()):
            shown += line.decode()
        session.communicate(b"\n")
    assert re.findall(r": Decoded (.*)", shown) == [text for slot in band(2)[1] for text in slot]
    assert 'QTime("12:00:15.000") snr: -12 Dt: 0.2 Df: 700 mode: "~" Confidence: high' in shown
    for words in (
        "Discovered WSJT-X instance: semosd-jax",
        "changed to 14074000",
        "changed to FT8",
    ):
        assert words in shown
