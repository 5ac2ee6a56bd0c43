"""The command's own logic, around a receiver that is a stand-in."""

import contextlib
import itertools
import os
import shutil
import signal
import socket
import sys
import threading
import time
import types
from pathlib import Path

import ft8_stand_in as fake
import numpy as np
import pytest
import soundfile
from ft8_stand_in import NOON, RATE, SLOT, band, decode, name_of, save, with_faint
from support import read_csv

import semosd_jax as so
from semosd_jax.cli import ft8 as ft8_demo
from semosd_jax.io import files
from semosd_jax.modes.ft8.interop.logs import Line, read_log
from semosd_jax.modes.ft8.monitor import picture
from semosd_jax.modes.ft8.prior import weights
from semosd_jax.modes.ft8.simulation import traffic
from semosd_jax.modes.ft8.station import comparison, station
from semosd_jax.station import audio_folder, journal
from sims import ft8

pytestmark = pytest.mark.slow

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
    assert len(messages()) == 36


def test_a_run_that_hears_nothing_gives_a_hint(capsys):
    ft8.main([save(Path("in"), np.tile(fake.slot_of([]), 5))])
    assert capsys.readouterr().err.count("sample rate") == 1


class Kill(BaseException):
    pass


@pytest.mark.parametrize("kind", ["files", "joined", "bands"])
def test_a_kill_at_any_write_loses_no_line_and_repeats_none(kind, monkeypatch):
    """The second look and a wrong clock are at work. A write to a log is cut in the middle."""
    monkeypatch.setattr("semosd_jax.modes.ft8.monitor.monitor.REACH", 2)
    slots = band(4)[0].reshape(4, -1)
    slots[0], slots[2] = fake.with_faint(slots[0]), fake.with_faint(slots[2], doubled=True)
    audio = np.r_[np.zeros(5 * RATE), slots.ravel(), np.zeros(10 * RATE)]
    path = save(Path("in"), audio) if kind == "files" else "a.wav"
    soundfile.write("a.wav", audio, RATE)
    if kind == "bands":
        path = two_bands(3)
    ft8.main([path, "--out=whole", "--memory=whole.npz"])
    assert len(messages("whole")) == 26
    complete, replace, left = journal._complete, Path.replace, [0]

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

    monkeypatch.setattr(journal, "_complete", torn)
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
    with files.locked(Path("out")), pytest.raises(so.InputError) as caught:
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
    monkeypatch.setattr(comparison, "WAIT_S", 0)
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


@pytest.fixture
def watch(monkeypatch):
    """Runs `--watch`, with each step once the folder has been quiet for a while."""

    def run(folder, steps, *flags):
        polls, now = itertools.count(1), [0.0]
        left = iter([*steps, lambda: signal.raise_signal(signal.SIGINT)])

        def sleep(seconds):
            now[0] += 10
            if next(polls) % 12 == 0:
                next(left)()

        clock = types.SimpleNamespace(sleep=sleep, monotonic=lambda: now[0], time=lambda: 0)
        monkeypatch.setattr(audio_folder, "time", clock)
        monkeypatch.setattr(comparison, "WAIT_S", -1)
        with pytest.raises(KeyboardInterrupt):
            ft8.main([folder, "--watch", *flags])

    return run


def rows(out="out", *, timed=True):
    return sorted((row["utc"] * timed, row["message"]) for row in read_csv(f"{out}/decodes.csv"))


def spread_out(slots):
    """Audio in which a slot's stations come one after another, so that a cut parts them."""
    each = [
        [fake.slot_of([own], -0.2 + 0.3 * (own % 10)) for own in fake.stations_of(index)]
        for index in range(slots)
    ]
    return np.max(each, 1).ravel()


def recording(kind):
    """Fills the folder `in`, and returns a file that is neither its first nor its last."""
    Path("in").mkdir()
    if kind in ("slots", "late clock"):
        lead = np.zeros(8 * RATE * (kind != "slots"))
        return Path(save(Path("in"), np.r_[lead, spread_out(5), lead]), name_of(2))
    names = [name_of(0), name_of(4), name_of(8)] if kind == "long" else ["1.wav", "2.wav", "3.wav"]
    for name, audio in zip(names, np.split(spread_out(12), 3), strict=True):
        soundfile.write(Path("in", name), audio, RATE)
    return Path("in", names[1])


@pytest.mark.parametrize("how", ["again", "watch"])
@pytest.mark.parametrize(
    ("kind", "cut_s"),
    [
        *[("slots", own) for own in (0, 3, 9)],
        *[("late clock", own) for own in (2, 7, 12.2)],
        *[(kind, own) for kind in ("long", "no time") for own in (5.5, 19.2, 41)],
    ],
)
def test_a_half_copied_file_is_finished_once_it_is_whole(kind, cut_s, how, watch):
    file = recording(kind)
    ft8.main(["in", "--out=whole"])
    data = file.read_bytes()
    file.write_bytes(data[: 44 + 2 * round(cut_s * RATE)])
    if how == "watch":
        watch("in", [lambda: file.write_bytes(data)], "--out=out")
    else:
        for _ in range(2):
            with pytest.raises(SystemExit):
                ft8.main(["in", "--out=out"])
        file.write_bytes(data)
        ft8.main(["in", "--out=out"])
    assert rows(timed=kind != "no time") == rows("whole", timed=kind != "no time")
    before = written()
    ft8.main(["in", "--out=out"])
    assert written() == before


@pytest.mark.parametrize("name", [name_of(0), "a.wav"])
@pytest.mark.parametrize("how", ["again", "zeros", "watch"])
def test_lines_from_a_half_copied_slot_are_not_repeated(name, how, watch):
    """The newest file stalls after three of its six stations, or is zeros from there on."""
    audio = np.r_[np.zeros(2 * RATE), spread_out(1)][:SLOT]
    Path("in").mkdir()
    soundfile.write(file := Path("in", name), audio, RATE)
    data, size = file.read_bytes(), 44 + 2 * round(6.05 * RATE)
    file.write_bytes(data[:size].ljust(len(data) * (how == "zeros"), b"\0"))

    def finish():
        assert len(messages()) == 3
        file.write_bytes(data)

    if how == "watch":
        watch("in", [finish], "--out=out")
    else:
        with contextlib.suppress(SystemExit):
            ft8.main(["in", "--out=out"])
        finish()
        ft8.main(["in", "--out=out"])
    assert sorted(messages()) == band(1)[1][0]


@pytest.mark.parametrize("late_s", [4.1, 8.2])
def test_a_first_file_that_stopped_early_gets_the_timing_of_the_files_after_it(late_s):
    audio = np.r_[np.zeros(round(late_s * RATE)), spread_out(4)]
    file = Path(save(Path("in"), audio), name_of(0))
    ft8.main(["in", "--out=whole"])
    data = file.read_bytes()
    file.write_bytes(data[: 11 * RATE])
    with pytest.raises(SystemExit):
        ft8.main(["in", "--out=out"])
    file.write_bytes(data)
    ft8.main(["in", "--out=out"])
    assert rows() == rows("whole") and "/2" not in Path("out/audio_files.jsonl").read_text()


def test_early_lines_are_not_repeated_where_a_slot_is_cut_again(watch):
    soundfile.write(Path(save(Path("in"), []), "a.wav"), np.roll(spread_out(1), 54_000), RATE)
    watch("in", [], "--out=out")
    assert sorted(messages()) == band(1)[1][0]


def test_filling_a_gap_leaves_the_memory_of_the_latest_slot():
    file = recording("slots")
    file.rename("aside")
    ft8.main(["in", "--out=out", "--memory=m"])
    before = so.ft8.Memory.load("m")
    Path("aside").rename(file)
    ft8.main(["in", "--out=out", "--memory=m"])
    assert len(messages()) == 30 and (so.ft8.Memory.load("m").stations == before.stations).all()


def other_band(slots):
    """Three stations that `band` lacks, and one that is heard only by a memory that knows it."""
    return np.tile(with_faint(fake.slot_of([20, 21, 22])), slots)


@pytest.mark.parametrize("runs", [[["a"], ["b"]], [["a", "b"]], [["a", "copy", "b"]]], ids=str)
def test_a_second_receivers_files_are_decoded_once_wherever_they_are(runs, capsys):
    save(Path("a"), np.tile(with_faint(fake.slot_of(range(4)), doubled=True), 3))
    save(Path("b"), other_band(3))
    shutil.copytree("a", "copy")
    for folders in runs:
        ft8.main([*folders, "--out=out"])
    expected = [fake.message(own) for own in (0, 1, 2, 3, fake.FAINT, 20, 21, 22)]
    assert rows() == [(utc, text) for utc in ("120000", "120015", "120030") for text in expected]
    before, _ = written(), capsys.readouterr()
    Path("a").rename("moved")
    Path("b").rename("a")
    ft8.main(["a", "moved", "--out=out"])
    assert written() == before and not capsys.readouterr().out


def test_a_recording_goes_on_from_one_folder_to_the_next():
    audio, sent = band(4)
    save(Path("a"), np.r_[np.zeros(12 * RATE), audio])
    Path("b").mkdir()
    for index in (2, 3):
        Path("a", name_of(index)).rename(Path("b", name_of(index)))
    ft8.main(["b", "a", "--out=out"])
    assert messages() == flat(sent[:3])


def two_bands(slots, late_s=0, a_file=1):
    """As a KiwiSDR names them. On 20 m, the last slot teaches a station that both bands hold."""
    Path("bands").mkdir()
    high = [with_faint(fake.slot_of(range(5)), doubled=own == slots - 1) for own in range(slots)]
    high[1] = fake.slot_of(range(5))
    for hz, audio in ((14_074_000, np.concatenate(high)), (7_074_000, other_band(slots))):
        audio = np.r_[np.zeros(late_s * RATE), audio]
        for at in range(0, len(audio) - 5 * RATE, a_file * SLOT):
            name = f"bands/20200101T{name_of(at // SLOT)[7:13]}Z_{hz}_usb.wav"
            soundfile.write(name, audio[at:][: a_file * SLOT], RATE)
    return "bands"


@pytest.mark.parametrize(("late_s", "a_file"), [(0, 1), (6, 1), (6, 2)])
@pytest.mark.parametrize("how", ["batch", "watch", "resumed"])
def test_two_bands_in_a_folder_have_their_own_memories_and_frequencies(how, late_s, a_file, watch):
    folder = two_bands(4, late_s, a_file)
    if how == "resumed":
        ft8.main([*map(str, sorted(Path(folder).iterdir())[:3]), "--out=out", "--memory=m"])
    if how == "watch":
        watch(folder, [], "--out=out", "--memory=m")
    else:
        ft8.main([folder, "--out=out", "--memory=m"])
    lines = sorted((line.dial_mhz, line.time, line.message) for line in read_log("out/ALL.TXT"))
    faint = [(mhz, when - NOON) for mhz, when, text in lines if text == fake.message(fake.FAINT)]
    assert faint[-1] == (14.074, 45) and {mhz for mhz, _ in faint} == {14.074}
    assert len(faint) == 3 or how != "batch"  # The second look.
    assert [line for line in lines if line[2] != fake.message(fake.FAINT)] == [
        (mhz, NOON + 15 * index, fake.message(own))
        for mhz, stations in ((7.074, (20, 21, 22)), (14.074, range(5)))
        for index in range(4)
        for own in stations
    ]
    assert len(so.ft8.Memory.load("m").calls) in (3, 6)


def test_each_band_goes_on_with_its_own_memory():
    for index, hz, sender in ((0, 14_074_000, 9), (0, 7_074_000, 19)):
        audio = fake.slot_of([sender])
        audio[audio.argmax() + 1] = -0.2
        soundfile.write(f"{hz}Hz_{name_of(index)}", audio, RATE)
    ft8.main([".", "--out=out", "--memory=m"])
    for hz in (14_074_000, 7_074_000):
        soundfile.write(f"{hz}Hz_{name_of(2)}", fake.slot_of([9, 19]), RATE)
    ft8.main([".", "--out=out", "--memory=m"])
    later = [(line.dial_mhz, line.message) for line in read_log("out/ALL.TXT")[2:]]
    assert later == [(7.074, fake.message(19)), (14.074, fake.message(9))]


@pytest.mark.parametrize("name", [name_of(0), "b.wav"])
def test_the_log_of_audio_with_no_time_serves_as_a_sample(name):
    soundfile.write("a.wav", with_faint(fake.slot_of([0]), doubled=True), RATE)
    soundfile.write(name, with_faint(fake.slot_of([0])), RATE)
    ft8.main(["a.wav", "--out=first"])
    ft8.main([name, "--sample=first/ALL.TXT", "--out=out"])
    assert messages() == messages("first")


@pytest.mark.parametrize(
    ("old", "new", "flags"),
    [
        ("201912_ALL.TXT", "202001_ALL.TXT", []),
        ("2019-ALL.TXT", "2020-ALL.TXT", []),
        ("save/2019-12-ALL.TXT", "save/2020-01-ALL.TXT", []),
        ("201912_ALL.TXT", "202001_ALL.TXT", ["--compare=201912_ALL.TXT"]),
        ("notes.txt", "ALL.TXT", []),
    ],
)
def test_watching_follows_a_log_that_rolls_over_or_appears(old, new, flags, watch, capsys):
    Path("save").mkdir()
    Path(old).write_text("191231_120000 14.074 Rx FT8 -12 0.2 700 CQ W9XYZ\n")

    def slot():
        theirs = [(14.074, text) for text in band(1)[1][0][:5]] + [(7.074, fake.message(5))]
        lines = (f"200101_120000 {mhz} Rx FT8 -12 0.2 700 {text}\n" for mhz, text in theirs)
        Path(new).write_text("".join(lines))
        recorded(1, "save")

    watch("save", [slot], "--dial_mhz=14.074", *flags)
    assert f"120000 adds 1 to its 5: {fake.message(5)}" in capsys.readouterr().err


def sent_by_udp(*argv):
    """Each packet's type, and the packet."""
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(10)
        ft8.main([*argv, f"--udp=127.0.0.1:{listener.getsockname()[1]}"])
        listener.sendto(b"end", listener.getsockname())
        return [(packet[11], packet) for packet in iter(lambda: listener.recv(1000), b"end")]


def test_udp_sends_nothing_of_a_recording():
    soundfile.write("a.wav", band(1)[0], RATE)
    assert not sent_by_udp(recorded(1), "a.wav", "--dial_mhz=14.074")


@pytest.mark.parametrize(
    ("flags", "kinds"),
    [
        ("", "0222"),
        ("--dial_mhz=14.074", "0222"),
        ("--station=K1ABC,FN42", "0222"),
        ("--dial_mhz=14.074 --station=K1ABC,FN42", "012221"),
    ],
)
def test_udp_sends_only_what_is_known_and_marks_the_history(flags, kinds, answering, monkeypatch):
    clock = types.SimpleNamespace(time=lambda: NOON + 20, monotonic=time.monotonic)
    monkeypatch.setattr(station, "time", clock)
    answering(lambda time: [decode("A"), decode("B", from_history=True), decode("C", 0.9)])
    packets = sent_by_udp(recorded(1), *flags.split())
    assert "".join(str(kind) for kind, _ in packets) == kinds
    assert [packet[-3:] for kind, packet in packets if kind == 2] == [b"A\0\0", b"B\1\0", b"C\1\0"]


def test_a_prior_reaches_the_receiver_and_a_run_goes_on_with_it(monkeypatch):
    ft8.main([recorded(1), "--out=out"])
    shutil.copy(weights.BUNDLED, "fitted")
    given = []

    class Noting(fake.Receiver):
        def __init__(self, **options):
            given.append(options["prior"])
            super().__init__(**options)

    monkeypatch.setattr(so.ft8, "Receiver", Noting)
    ft8.main([recorded(2), "--out=out", "--prior=fitted"])
    assert given == ["fitted"] and messages() == flat(band(2)[1])


def test_a_program_does_what_the_command_does_and_prints_nothing(capsys):
    Path(recorded(5), name_of(9)).write_bytes(b"")
    with pytest.raises(SystemExit):
        ft8.main(["in", "--out=command", "--memory=command.npz", "--dial_mhz=14.074"])
    printed, shown, lines = capsys.readouterr(), [], []
    options = {"out": "out", "memory": "m", "dial_mhz": 14.074}
    with pytest.warns(so.InputWarning) as caught:
        so.ft8.Station(Path("in").glob("*.wav"), fake.Receiver(), **options).run(
            shown.append, lines.append
        )
    assert "call signs" in str(caught[0].message) and "is empty" in str(caught[1].message)
    assert capsys.readouterr() == ("", "") and lines[-1] in printed.err
    assert [one.message for slot in shown for one in slot.decodes] == messages()
    assert written() == written("command")
    assert so.ft8.Memory.load("m").calls == so.ft8.Memory.load("command.npz").calls


def test_a_program_gives_its_own_audio_and_memory_and_stops_and_goes_on():
    (audio, sent), taught = band(3), fake.Receiver()
    taught.decode(with_faint(fake.slot_of([]), doubled=True), NOON - 30)
    audio[:SLOT] = with_faint(audio[:SLOT])
    piece, options = so.ft8.Audio(audio, RATE, NOON), {"out": "out", "second_look": False}
    first = so.ft8.Station([piece], taught, **options)
    first.run(lambda slot: first.stop())
    assert messages() == [*sent[0], fake.message(fake.FAINT)]
    with pytest.raises(so.InputError, match="runs once"):
        first.run()
    so.ft8.Station(piece, fake.Receiver(), **options).run()
    assert messages()[7:] == flat(sent[1:])
    for bad, cause in (([], "no audio"), (audio, "pieces of Audio")):
        with pytest.raises(so.InputError, match=cause):
            so.ft8.Station(bad, fake.Receiver()).run()


def test_a_signal_before_listening_stops_at_once(monkeypatch, capsys):
    monkeypatch.setattr(fake.Receiver, "decode", lambda *_, **__: signal.raise_signal(15))
    with pytest.raises(SystemExit):
        ft8.main([recorded(1), "--watch"])
    assert "listening" not in capsys.readouterr().err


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
        ("a.wav --min_confidence=99", "min_confidence"),
        ("a.wav --sample=ALL.TXT --nohistory", "needs the history"),
        ("a.wav --memory=m --nohistory", "needs the history"),
        ("a.wav --sample=ALL.TXT", "no such file: ALL.TXT"),
        ("a.wav --compare=ALL.TXT", "no such file: ALL.TXT"),
        ("a.wav --memory=a.wav", "not a whole FT8 memory file"),
        ("a.wav --memory=a.wav/m", "cannot write a.wav/m"),
        ("a.wav --cores=0", "cores"),
        ("a.wav --out=a.wav", "is a file"),
        ("a.wav --out=gs://bucket/run", "is an address"),
        ("a.wav --udp=2237", "HOST:PORT"),
        ("a.wav --udp=127.0.0.1:70000", "HOST:PORT"),
        ("a.wav --udp=127.0.0.1:9 --station=K1ABC", "CALL,GRID"),
        ("a.wav --station=K1ABC,FN42", "give udp an address"),
        ("a.wav --prior=absent", "no such file: absent"),
        ("a.wav --prior=a.wav", "a.wav is cut short or damaged"),
        ("a.wav --watch", "not a folder"),
        (". . --watch", "one folder"),
        ("a.wav --nobacklog", "only a watched folder"),
        ("a.wav -", "name no files"),
        ("a.wav --sample_rate=48000", "describe a pipe"),
        ("a.wav --dial_mhz=14074000", "dial_mhz"),
    ],
)
def test_refusals(flags, cause):
    soundfile.write("a.wav", np.zeros(SLOT), RATE)
    with pytest.raises(so.InputError, match=cause):
        ft8.main(["--out=out", *flags.split()])
    assert list(Path().iterdir()) == [Path("a.wav")]
