import gzip
import random

import pytest

from semosd_jax.errors import InputError, InputWarning
from semosd_jax.modes.ft8.history.memory import Memory, learn
from semosd_jax.modes.ft8.interop import logs
from semosd_jax.modes.ft8.interop.logs import Line, read_log

NOON = 1767268800  # 2026-01-01 12:00:00 UTC
EXPECTED = [
    Line(NOON + 15, 14.074, -12, 0.3, 1158, "K1ABC W9XYZ R-13"),
    Line(NOON + 30, 7.074, 4, -0.1, 471, "CQ K1ABC FN42"),
]
WSJTX = """\
260101_120000    14.074 Tx FT8      0  0.0 1249 W9XYZ K1ABC -10
260101_120015    14.074 Rx FT8    -12  0.3 1158 K1ABC W9XYZ R-13                      ? a2
260101_120022    14.080 Rx FT4     -3  0.1  900 CQ G4ABC IO91
260101_120030     7.074 Rx FT8      4 -0.1  471 CQ K1ABC FN42                         a7
"""
PYFT8 = """\
260101_120015   14.074 Rx FT8    -12  0.3 1158 ~ K1ABC W9XYZ R-13
260101_120030    7.074 Rx FT8     +4 -0.1  471 ~ CQ K1ABC FN42
"""
JTDX = """\
20260101_120001  14.074 MHz  FT8
20260101_120000.101(0)  Transmitting 14.074 MHz + 1249Hz  FT8:  W9XYZ K1ABC -10
20260101_120015 -12  0.3 1158 ~ K1ABC W9XYZ R-13          ^
20260101_120022  -3  0.1  900 : CQ G4ABC IO91
20260101_120029  7.074 MHz  FT8
20260101_120030   4 -0.1  471 ~ CQ K1ABC FN42             *
"""


def read(tmp_path, data):
    path = tmp_path / "ALL.TXT"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return read_log(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("log", [WSJTX, PYFT8, JTDX], ids=["wsjtx", "pyft8", "jtdx"])
def test_each_layout_gives_the_same_lines_however_it_is_saved(tmp_path, log):
    saved = [log, log.replace("\n", "\r\n"), log.encode("utf-16"), gzip.compress(log.encode())]
    for data in [*saved, log.replace("\n", "\n\0\0\0", 1)]:
        assert read(tmp_path, data) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("HW CPY ?", "HW CPY ?"),
        ("TNX 5 W A1", "TNX 5 W A1"),
        ("<...> W9XYZ 73      ?", "<...> W9XYZ 73"),
        ("CQ K1ABC FN42       \N{BULLET}", "CQ K1ABC FN42"),
        ("TNX 73 GL                 ,", "TNX 73 GL"),
        ("TNX 73 GL.                .", "TNX 73 GL."),
        ("PJ4/K1ABC <KH1/KH7Z/P> RRR|", "PJ4/K1ABC <KH1/KH7Z/P> RRR"),
        ("K1ABC RR73; W9XYZ <KH1/KH7Z> -08^", "K1ABC RR73; W9XYZ <KH1/KH7Z> -08"),
    ],
)
def test_marks_go_and_the_message_stays(tmp_path, text, message):
    assert read(tmp_path, f"20260101_120015 -12  0.3 1158 ~ {text}")[0].message == message


@pytest.mark.parametrize(
    ("stamps", "slots"),
    [
        ("1_235930 1_235945 2_235945 2_000000", [-2, -1, -1, 0]),
        ("1_235930 2_235930 2_235945", [-2, -2, -1]),
        ("2_235945 2_000000", [-1, 0]),  # A new month's log begins so.
        ("1_235945 2_000000", [-1, 0]),
        ("1_120000 2_235945", [-2880, -1]),
        ("1_080000 1_235945 2_090000", [-3840, -1, 2160]),  # A quiet band.
        ("1_235945", [-1]),
    ],
)
def test_jtdx_lines_that_were_written_after_midnight_keep_their_day(tmp_path, stamps, slots):
    log = "".join(f"2026010{stamp} -12  0.3 1158 ~ CQ K1ABC FN42\n" for stamp in stamps.split())
    midnight = NOON + 43_200
    assert [(line.time - midnight) / 15 for line in read(tmp_path, log)] == slots


@pytest.mark.filterwarnings("error")
def test_superhound_lines_and_lines_with_no_date_are_read(tmp_path):
    assert read(tmp_path, WSJTX.replace("x FT8   ", "x FT8_SH")) == EXPECTED
    assert [line.time for line in read(tmp_path, WSJTX.replace("260101_12", "000000_00"))] == [
        15,
        30,
    ]


def test_damaged_lines_are_skipped_with_a_warning(tmp_path):
    damaged = WSJTX + "261301_120030 7.074 Rx FT8 4 -0.1 471 CQ K1ABC FN42\n260101_1200"
    with pytest.warns(InputWarning, match="skipped 2 line.* from line 5"):
        assert read(tmp_path, damaged) == EXPECTED


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ("", "empty"),
        ("a shopping list\n", "line 1 is not"),
        (WSJTX.replace("Rx FT8", "Rx FT4"), "only FT4 and transmissions"),
    ],
)
def test_a_log_without_ft8_names_the_cause(tmp_path, log, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, log)


def test_the_end_of_a_large_log_is_what_reading_all_of_it_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "_BLOCK", 5000)
    stamps = (f"260101_{12 + n // 240}{n // 4 % 60:02}{n % 4 * 15:02}" for n in range(1000))
    log = "".join(f"{stamp} 14.074 Rx FT8 -12 0.3 1158 CQ K1ABC FN42\r\n" * 2 for stamp in stamps)
    whole = read(tmp_path, log)
    for slots in (0, 1, 500, 2000):
        end = logs.read_end(tmp_path / "ALL.TXT", NOON + 15 * slots, 300)
        earlier = whole[: 2 * slots]
        assert end == earlier[len(earlier) - len(end) :] and min(300, 2 * slots) <= len(end) < 400


@pytest.mark.filterwarnings("ignore::semosd_jax.errors.InputWarning")
def test_a_mangled_log_is_learnt_from_or_refused_in_one_line(tmp_path):
    rng, refused = random.Random(0), 0
    scraps = [b"", b"\0", b"\xff\xfe", b" ", b"9" * 9, b"<...>", b"<", b"-", b"/", b"\n", b"\x1b"]
    scraps += [text.encode() for text in ("\N{ARABIC-INDIC DIGIT ONE}", "\N{BULLET} " * 60 + "A")]
    for _ in range(400):
        data = bytearray(rng.choice([WSJTX, PYFT8, JTDX]).encode())
        for _ in range(rng.randint(1, 8)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.randrange(4)] = rng.choice([*scraps, rng.randbytes(2)])
        try:
            learn(Memory.empty(), read(tmp_path, bytes(data)))
        except InputError as error:
            assert "\n" not in str(error)
            refused += 1
    assert 20 < refused < 300
