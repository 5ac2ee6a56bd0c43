"""The command's own logic, around a receiver that is a stand-in."""

import os
import signal
import socket
import struct
import sys
import threading
import time
from pathlib import Path

import ft8_stand_in as fake
import numpy as np
import pytest
import soundfile
from ft8_stand_in import NOON, RATE, SLOT, band, decode, name_of, save
from support import read_csv

import semosd_jax as so
from semosd_jax.cli import ft8_comparison, ft8_demo, ft8_journal
from semosd_jax.io import audio_folder
from semosd_jax.io.ft8_logs import Line, read_log
from semosd_jax.receivers.ft8 import picture, traffic
from sims import ft8

DRAW = picture.Waterfall.save


@pytest.fixture(autouse=True)
def stand_in(monkeypatch, tmp_path):
    monkeypatch.setattr(so.ft8, "Receiver", fake.Receiver)
    monkeypatch.setattr(picture.Waterfall, "save", lambda self, path: None)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def answering(monkeypatch):
    def answer(function):
        def decode(self, audio, time=None, known=(), **options):
            return [] if known or time is None else function(time)

        monkeypatch.setattr(fake.Receiver, "decode", decode)

    return answer


def recorded(slots, folder="in"):
    return save(Path(folder), band(slots)[0])


def flat(slots):
    return [text for slot in slots for text in slot]


def written(out="out"):
    return [Path(out, name).read_text() for name in ("decodes.csv", "ALL.TXT")]


def messages(out="out"):
    return [row["message"] for row in read_csv(f"{out}/decodes.csv")]


def test_lines_and_files(answering, capsys, monkeypatch):
    monkeypatch.setattr(picture.Waterfall, "save", DRAW)
    answering(lambda time: [decode("CQ K1ABC FN42"), decode("K1ABC W9XYZ -11", 0.98769, True)])
    soundfile.write("200101_120015.wav", np.arange(SLOT) % 2 / 10, 8000)
    ft8.main(["200101_120015.wav", "--out=out", "--dial_mhz=14.074"])
    assert capsys.readouterr().out.splitlines()[:2] == [
        "120015 -12  0.0  988 ~  CQ K1ABC FN42                         1.0000",
        "120015 -12  0.0  988 ~  K1ABC W9XYZ -11                       0.9876 history",
    ]
    table, (first, second, *_) = (text.splitlines() for text in written())
    assert table[:3] == [
        "date,utc,snr_db,dt_s,frequency_hz,message,confidence,from_history",
        "2020-01-01,120015,-12.4,-0.02,987.6,CQ K1ABC FN42,1.000000,0",
        "2020-01-01,120015,-12.4,-0.02,987.6,K1ABC W9XYZ -11,0.987690,1",
    ]
    assert first == "200101_120015    14.074 Rx FT8    -12  0.0  988 CQ K1ABC FN42"
    assert second.endswith("  ? a7")
    assert read_log("out/ALL.TXT")[1] == Line(NOON + 15, 14.074, -12, 0, 988, "K1ABC W9XYZ -11")
    assert Path("out/waterfall.png").read_bytes().startswith(b"\x89PNG")


def test_files_with_no_time_are_counted_from_the_start_in_the_order_of_their_numbers():
    audio, sent = band(3)
    for index, name in enumerate(["8", "9", "10"]):
        soundfile.write(f"{name}.wav", audio[index * SLOT :][:SLOT], RATE)
    ft8.main([".", "--out=out"])
    rows = read_csv("out/decodes.csv")
    assert [row["date"] + row["utc"] for row in rows[::6]] == ["000000", "000015", "000030"]
    assert messages() == flat(sent)


def test_a_sample_teaches_only_what_came_before_the_audio(capsys):
    ft8.main([recorded(2), "--out=out"])
    soundfile.write(name_of(1), fake.slot_of([20]), RATE)
    ft8.main([name_of(1), "--sample=out/ALL.TXT", "--memory=m"])
    assert set(so.ft8.Memory.load("m").calls) == {*fake.CALLS[:6], fake.CALLS[20]}
    err = capsys.readouterr().err
    assert "no earlier than the audio are not used" in err and "call signs" in err


def test_the_memory_carries_from_run_to_run():
    soundfile.write(name_of(0), fake.with_faint(fake.slot_of([0]), doubled=True), RATE)
    soundfile.write(name_of(2), fake.with_faint(fake.slot_of([0])), RATE)
    ft8.main([name_of(0), "--memory=m"])
    ft8.main([name_of(2), "--memory=m", "--out=with"])
    ft8.main([name_of(2), "--out=without"])
    assert messages("with") == [*messages("without"), fake.message(fake.FAINT)]


def test_bad_files_get_a_line_each_and_the_rest_are_decoded(capsys):
    recorded(6)
    Path("in", name_of(0)).write_bytes(b"")
    Path("in", name_of(1)).write_text("<html>Not found</html>")
    Path("in", name_of(2)).write_bytes(Path("in", name_of(2)).read_bytes()[: 20 * RATE])
    soundfile.write(Path("in", name_of(4)), np.zeros(SLOT), RATE)
    with pytest.raises(SystemExit) as caught:
        ft8.main(["in", "--out=out"])
    empty, page, cut, silent, _ = capsys.readouterr().err.splitlines()
    assert caught.value.code == 1 and "is empty" in empty and "not audio" in page
    assert "cut short" in cut and "is silent" in silent
    assert {row["utc"] for row in read_csv("out/decodes.csv")} == {"120030", "120045", "120115"}
    recorded(6)  # Once mended, what was not read is added.
    ft8.main(["in", "--out=out"])
    assert len(messages()) == 30


def test_a_run_that_hears_nothing_gives_a_hint(capsys):
    ft8.main([save(Path("in"), np.tile(fake.slot_of([]), 5))])
    assert capsys.readouterr().err.count("sample rate") == 1


class Kill(BaseException):
    pass


@pytest.mark.parametrize("kind", ["files", "joined"])
def test_a_kill_at_any_write_loses_no_line_and_repeats_none(kind, monkeypatch):
    """The second look and a wrong clock are at work. A write to a log is cut in the middle."""
    monkeypatch.setattr("semosd_jax.receivers.ft8.monitor.REACH", 2)
    slots = band(4)[0].reshape(4, -1)
    slots[0], slots[2] = fake.with_faint(slots[0]), fake.with_faint(slots[2], doubled=True)
    audio = np.r_[np.zeros(5 * RATE), slots.ravel(), np.zeros(10 * RATE)]
    path = save(Path("in"), audio) if kind == "files" else "a.wav"
    soundfile.write("a.wav", audio, RATE)
    ft8.main([path, "--out=whole", "--memory=whole.npz"])
    assert len(messages("whole")) == 26
    complete, replace, left = ft8_journal._complete, Path.replace, [0]

    def step():
        left[0] -= 1
        return left[0] == 0

    def torn(path, offset, text):
        if text and step():
            complete(path, offset, text[: len(text) // 2])
            raise Kill
        complete(path, offset, text)

    def dying(self, target):
        if step():
            raise Kill
        return replace(self, target)

    monkeypatch.setattr(ft8_journal, "_complete", torn)
    monkeypatch.setattr(Path, "replace", dying)
    for steps in range(1, 100):
        argv, left[0] = [path, f"--out={steps}", f"--memory={steps}.npz"], steps
        try:
            ft8.main(argv)
            break
        except Kill:
            ft8.main(argv)
        assert written(str(steps)) == written("whole")
        ours, theirs = map(so.ft8.Memory.load, (f"{steps}.npz", "whole.npz"))
        assert (ours.stations == theirs.stations).all()
    assert 15 < steps < 99


@pytest.mark.parametrize(("number", "stop"), [(2, KeyboardInterrupt), (15, SystemExit)])
def test_a_signal_saves_the_slots_that_await_their_second_look(number, stop, monkeypatch):
    argv, plain = [recorded(5), "--out=out", "--memory=m"], fake.Receiver.decode

    def interrupted(self, audio, time=None, **options):
        if time == NOON + 30:
            signal.raise_signal(number)
        return plain(self, audio, time, **options)

    monkeypatch.setattr(fake.Receiver, "decode", interrupted)
    with pytest.raises(stop):
        ft8.main(argv)
    assert len(messages()) == 18 and so.ft8.Memory.load("m").slot == NOON // 15 + 2
    monkeypatch.setattr(fake.Receiver, "decode", plain)
    ft8.main(argv)
    ft8.main(["in", "--out=whole"])
    assert written() == written("whole")


def test_another_programs_log_and_other_settings_are_refused_and_left_alone():
    ft8.main([recorded(1), "--out=out"])
    before = written()
    with pytest.raises(so.InputError, match=r"min_confidence=0\.99, not 0\.5"):
        ft8.main(["in", "--out=out", "--min_confidence=0.5"])
    with (
        ft8_journal.Journal("out", None, {"history": True}),
        pytest.raises(so.InputError) as caught,
    ):
        ft8.main(["in", "--out=out"])
    assert "another run" in str(caught.value)
    Path("out/progress.npz").write_bytes(b"PK")
    with pytest.raises(so.InputError, match="not a whole FT8 progress file"):
        ft8.main(["in", "--out=out"])
    Path("out/progress.npz").unlink()
    with pytest.raises(so.InputError, match=r"already holds decodes\.csv"):
        ft8.main(["in", "--out=out"])
    assert written() == before


def piped(monkeypatch, data, *flags):
    Path("raw").write_bytes(data)
    with Path("raw").open("rb") as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        ft8.main(["-", *flags])


def test_a_recording_on_a_pipe_has_no_date_and_is_known_again(monkeypatch):
    audio, sent = band(4)
    data = np.int16(audio * 2**15).tobytes()
    piped(monkeypatch, data[: 4 * SLOT], "--out=out")
    piped(monkeypatch, data, "--out=out")
    assert messages() == flat(sent) and not read_csv("out/decodes.csv")[0]["date"]
    stereo = np.c_[0 * audio, audio].tobytes()
    piped(monkeypatch, stereo, "--out=stereo", "--channels=2", "--sample_format=float32")
    assert written("stereo") == written()


def test_watching_waits_for_a_file_and_shows_what_the_other_log_lacks(monkeypatch, capsys):
    monkeypatch.setattr(audio_folder, "POLL_S", 0.01)
    monkeypatch.setattr(ft8_comparison, "WAIT_S", 0)
    whole, theirs = Path(recorded(3)), "200101_120015 14.074 Rx FT8 -12 0.2 700 {}\n"
    Path("save").mkdir()
    Path("save", name_of(0)).write_bytes((whole / name_of(0)).read_bytes())
    Path("ALL.TXT").write_text("")

    def wait_for(count):
        for _ in range(6000):
            if done.wait(0.01) or (Path("out/ALL.TXT").exists() and len(messages()) >= count):
                return

    def wsjtx():
        wait_for(0)
        Path("ALL.TXT").write_text("".join(map(theirs.format, [*band(2)[1][1][:4], "CQ W9XYZ"])))
        for index in (1, 2):
            with Path("save", name_of(index)).open("wb", 0) as stream:
                data = (whole / name_of(index)).read_bytes()
                stream.write(data[:50_000])
                time.sleep(0.4 * (index == 1))
                stream.write(data[50_000:])
        wait_for(12)
        if not done.is_set():
            signal.raise_signal(signal.SIGINT)

    done = threading.Event()
    threading.Thread(target=wsjtx, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            ft8.main(["save", "--watch", "--nobacklog", "--out=out"])
    finally:
        done.set()
    err = capsys.readouterr().err
    assert sorted(messages()) == sorted(flat(band(3)[1][1:])) and "error" not in err
    assert f"120015 adds 2 to its 5: {fake.message(14)} | {fake.message(15)}" in err
    assert "8 were added, and 1 missed" in err


def test_udp_goes_to_the_address_given_and_marks_a_recording():
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(10)
        ft8.main([recorded(1), f"--udp=127.0.0.1:{listener.getsockname()[1]}"])
        packets = [listener.recv(1000) for _ in range(10)]
    assert [struct.unpack_from(">I", one, 8)[0] for one in packets] == [0, 1, *[2] * 6, 1, 6]
    assert packets[2].endswith(fake.message(0).encode() + b"\0\1")


def test_messages_stay_text(answering, capsys):
    escape = decode("A")._replace(message="A\x1b[2J\nB")
    answering(lambda time: [decode("+A1+B2"), decode("-1/0"), escape])
    ft8.main([recorded(1), "--out=out"])
    assert messages() == ["'+A1+B2", "'-1/0", r"A\x1b[2J\nB"]
    for text in (capsys.readouterr().out, Path("out/ALL.TXT").read_text()):
        assert "\x1b" not in text and text.count("\n") == 3


def test_the_demo_counts_against_the_truth(answering, capsys, monkeypatch):
    monkeypatch.setattr(ft8_demo, "SLOTS", 2)
    truth = dict(traffic.generate(2, ft8_demo.STATIONS, ft8_demo.SEED))

    def answer(time):
        first, second, third = (sent.message for sent in truth[time][:3])
        misspelt = decode(third)._replace(message="<K1ABC> W9XYZ")
        return [decode(first), decode(second, from_history=True), decode("NOBODY"), misspelt]

    answering(answer)
    ft8.main(["--demo", "--out=out"])
    out, sent = capsys.readouterr().out, sum(map(len, truth.values()))
    assert out.endswith(f"Sent {sent}, found 4 (2 of them thanks to the history), wrong 4.\n")
    assert out.count("(missed)") == sent - 4 and out.count("WRONG") == 4
    assert len(messages()) == 8


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--demo"),
        ("a.wav --demo", "its own audio"),
        ("--demo --udp=127.0.0.1:9", "its own audio"),
        ("a.wav absent.wav", "no such file: absent.wav"),
        ("a.wav --min_confidence=99", "--min_confidence"),
        ("a.wav --sample=ALL.TXT --nohistory", "cannot go with"),
        ("a.wav --memory=m --nohistory", "cannot go with"),
        ("a.wav --sample=ALL.TXT", "no such file: ALL.TXT"),
        ("a.wav --compare=ALL.TXT", "no such file: ALL.TXT"),
        ("a.wav --memory=a.wav", "not a whole FT8 memory file"),
        ("a.wav --cores=0", "cores"),
        ("a.wav --out=a.wav", "is a file"),
        ("a.wav --out=gs://bucket/run", "is an address"),
        ("a.wav --udp=2237", "HOST:PORT"),
        ("a.wav --udp=127.0.0.1:70000", "HOST:PORT"),
        ("a.wav --watch", "not a folder"),
        (". . --watch", "one folder"),
        ("a.wav --nobacklog", "needs --watch"),
        ("a.wav -", "name no files"),
        ("a.wav --sample_rate=48000", "describe a pipe"),
        ("a.wav --dial_mhz=14074000", "--dial_mhz"),
    ],
)
def test_refusals(flags, cause):
    soundfile.write("a.wav", np.zeros(SLOT), RATE)
    with pytest.raises(so.InputError, match=cause):
        ft8.main(["--out=out", *flags.split()])
    assert list(Path().iterdir()) == [Path("a.wav")]
