"""The command's own logic, around a receiver that is a stand-in."""

import collections
import types
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import read_csv

import semosd_jax as so
from semosd_jax.cli import ft8_demo
from semosd_jax.io.ft8_logs import Line, read_log
from semosd_jax.receivers.ft8 import messages, traffic
from sims import ft8

NOON = 1_577_880_000.0  # 2020-01-01 12:00:00 UTC
Decode = collections.namedtuple(
    "Decode", "message confidence from_history snr_db dt_s frequency_hz bits"
)


def decode(message, confidence=1.0, from_history=False):
    return Decode(message, confidence, from_history, -12.4, -0.02, 987.6, messages.pack(message))


@pytest.fixture(autouse=True)
def fake(monkeypatch, tmp_path):
    class Receiver:
        made = []  # noqa: RUF012

        def __init__(self, **settings):
            self.settings, self.slots, self.learnt = settings, [], []
            self.made.append(self)

        def learn(self, lines):
            self.learnt += lines

        def decode(self, audio, time=None, *, sample_rate=12_000):
            self.slots.append((time, len(audio), sample_rate))
            return self.answer(time)

        def answer(self, time):
            return [decode("CQ K1ABC FN42"), decode("K1ABC W9XYZ -11", 0.98769, True)]

    monkeypatch.setattr(so, "ft8", types.SimpleNamespace(Receiver=Receiver), raising=False)
    monkeypatch.chdir(tmp_path)
    return Receiver


def record(*names, seconds=15, rate=8000):
    for name in names:
        soundfile.write(name, np.full(seconds * rate, 0.1), rate)
    return list(names)


def test_lines_and_files(capsys):
    ft8.main([*record("200101_120015.wav"), "--out=out"])
    assert capsys.readouterr().out.splitlines() == [
        "120015 -12  0.0  988 ~  CQ K1ABC FN42                         1.0000",
        "120015 -12  0.0  988 ~  K1ABC W9XYZ -11                       0.9876 history",
    ]
    assert Path("out/decodes.csv").read_text().splitlines() == [
        "date,utc,snr_db,dt_s,frequency_hz,message,confidence,from_history",
        "2020-01-01,120015,-12.4,-0.02,987.6,CQ K1ABC FN42,1.000000,0",
        "2020-01-01,120015,-12.4,-0.02,987.6,K1ABC W9XYZ -11,0.987690,1",
    ]
    first, second = Path("out/ALL.TXT").read_text().splitlines()
    assert first == "200101_120015     0.000 Rx FT8    -12  0.0  988 CQ K1ABC FN42"
    assert second.endswith("  ? a7")
    assert read_log("out/ALL.TXT")[1] == Line(NOON + 15, 0, -12, 0, 988, "K1ABC W9XYZ -11")


def test_timed_files_share_a_receiver_and_each_of_the_others_has_its_own(fake, capsys):
    names = record("b.wav", "200101_120029.wav", "a.wav") + record("200101_120000.wav", seconds=16)
    ft8.main([*names, "--out=out", "--min_confidence=0.5"])
    band, *alone = fake.made
    assert band.slots == [(NOON, 120_000, 8000), (NOON + 30, 120_000, 8000)]
    assert band.settings == {"min_confidence": 0.5, "history": True}
    assert [each.slots for each in alone] == [[(None, 120_000, 8000)]] * 2
    assert alone[0].settings == {"min_confidence": 0.5, "history": False}
    when = [row["date"] + row["utc"] for row in read_csv("out/decodes.csv")][::2]
    assert when == ["2020-01-01120000", "2020-01-01120030", "", ""]
    assert "b.wav has no time in its name" in capsys.readouterr().err


def test_nohistory(fake):
    ft8.main([*record("200101_120000.wav"), "--nohistory"])
    assert [each.settings for each in fake.made] == [{"min_confidence": 0.99, "history": False}]


def test_a_sample_teaches_only_what_came_before_the_audio(fake, capsys):
    ft8.main([*record("200101_120000.wav", "200101_120015.wav"), "--out=out"])
    ft8.main(["200101_120015.wav", "--sample=out/ALL.TXT"])
    assert [line.time for line in fake.made[1].learnt] == [NOON, NOON]
    assert "2 of 4 lines are not used" in capsys.readouterr().err


def test_bad_files_get_a_line_each_and_the_rest_are_decoded(fake, capsys):
    def answer(self, time):
        if time == NOON + 30:
            raise so.InputError("the rate is too low")
        return [decode("TNX 73")]

    fake.answer = answer
    Path("200101_120000.wav").write_bytes(b"RIFF")
    record("200101_120015.wav", seconds=60)
    record("200101_120030.wav", "200101_120045.wav")
    with pytest.raises(SystemExit) as caught:
        ft8.main([".", "--out=out"])
    damaged, long, refused = capsys.readouterr().err.splitlines()
    assert caught.value.code == 1 and damaged.startswith("error: 200101_120000.wav is damaged")
    assert "lasts 60.0 s" in long and refused == "error: 200101_120030.wav: the rate is too low"
    assert [row["utc"] for row in read_csv("out/decodes.csv")] == ["120045"]


def test_rows_are_on_disk_before_the_next_slot_starts(fake):
    seen = []

    def answer(self, time):
        seen.append((len(read_csv("out/decodes.csv")), Path("out/ALL.TXT").read_text().count("\n")))
        return [decode("TNX 73")]

    fake.answer = answer
    ft8.main([*record("200101_120000.wav", "200101_120015.wav"), "--out=out"])
    assert seen == [(0, 0), (1, 1)]


def test_earlier_decodes_are_never_lost(fake):
    argv, answer = [*record("200101_120000.wav"), "--out=out"], fake.answer
    fake.answer = lambda self, time: []
    ft8.main(argv)  # It leaves nothing to lose.
    fake.answer = answer
    ft8.main(argv)
    for name in ("decodes.csv", "ALL.TXT"):
        before = {path: path.read_bytes() for path in Path("out").iterdir()}
        with pytest.raises(so.InputError, match=f"already holds {name}"):
            ft8.main(argv)
        assert before == {path: path.read_bytes() for path in Path("out").iterdir()}
        Path("out", name).unlink()


def test_messages_stay_text(fake, capsys):
    escape = decode("A")._replace(message="A\x1b[2J\nB")
    fake.answer = lambda self, time: [decode("+A1+B2"), decode("-1/0"), escape]
    ft8.main([*record("200101_120000.wav"), "--out=out"])
    cells = [row["message"] for row in read_csv("out/decodes.csv")]
    assert cells == ["'+A1+B2", "'-1/0", r"A\x1b[2J\nB"]
    for text in (capsys.readouterr().out, Path("out/ALL.TXT").read_text()):
        assert "\x1b" not in text and text.count("\n") == 3


def test_the_demo_counts_against_the_truth(fake, capsys, monkeypatch):
    monkeypatch.setattr(ft8_demo, "SLOTS", 2)
    truth = dict(traffic.generate(2, ft8_demo.STATIONS, ft8_demo.SEED))

    def answer(self, time):
        first, second, third = (sent.message for sent in truth[time][:3])
        misspelt = decode(third)._replace(message="<K1ABC> W9XYZ")
        return [decode(first), decode(second, from_history=True), decode("NOBODY"), misspelt]

    fake.answer = answer
    ft8.main(["--demo", "--out=out"])
    out, sent = capsys.readouterr().out, sum(map(len, truth.values()))
    assert out.endswith(f"Sent {sent}, found 4 (2 of them thanks to the history), wrong 4.\n")
    assert out.count("(missed)") == sent - 4 and out.count("WRONG") == 4
    assert len(read_csv("out/decodes.csv")) == 8


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--demo"),
        ("a.wav --demo", "its own audio"),
        ("a.wav absent.wav", "no such file: absent.wav"),
        ("a.wav --min_confidence=99", "--min_confidence"),
        ("a.wav --sample=ALL.TXT --nohistory", "cannot go with"),
        ("a.wav --sample=ALL.TXT", "no such file: ALL.TXT"),
        ("a.wav --cores=0", "cores"),
        ("a.wav --out=a.wav", "is a file"),
        ("a.wav --out=gs://bucket/run", "is an address"),
    ],
)
def test_refusals(flags, cause):
    record("a.wav")
    with pytest.raises(so.InputError, match=cause):
        ft8.main(["--out=out", *flags.split()])
    assert list(Path().iterdir()) == [Path("a.wav")]
