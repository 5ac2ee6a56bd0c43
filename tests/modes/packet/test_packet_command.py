"""`sims.packet`: its files, a kill, a live pipe and KISS."""

import itertools
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import free_port, read_csv

from semosd_jax import InputError, packet
from semosd_jax.modes.packet import monitor
from semosd_jax.modes.packet.modem import network
from semosd_jax.modes.packet.prior import model
from semosd_jax.modes.packet.protocol import SYMBOLS, symbols_of
from semosd_jax.station import journal
from sims import packet as command
from training import packet_models

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("optimised"),
    pytest.mark.filterwarnings("ignore:.*keep it private"),
]

SENT = packet.generate(30, 8, 2)
PIECES = list(packet.render(SENT, 15))
AUDIO, RATE = np.concatenate([own.samples for own in PIECES]), PIECES[0].sample_rate
ENDS = np.cumsum([len(own.samples) for own in PIECES])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def written(out="out"):
    return [bytes.fromhex(row["hex"]) for row in read_csv(f"{out}/frames.csv")]


def test_a_frame_across_two_files_and_a_run_that_goes_on(capsys):
    cut = ENDS[9] + (ENDS[10] - ENDS[9]) // 2
    soundfile.write("in/260101_120000.wav", AUDIO[:cut], RATE)
    command.main(["in", "--out=out"])
    soundfile.write(f"in/260101_1200{round(cut / RATE):02}.wav", AUDIO[cut:], RATE)
    for _ in range(2):
        command.main(["in", "--out=out"])
    assert written() == SENT and capsys.readouterr().out.splitlines() == [
        *map(packet.to_text, SENT)
    ]
    first, *_, last = read_csv("out/frames.csv")
    assert first["utc"].startswith("2026-01-01T12:00:0") and first["file"] == "260101_120000.wav"
    assert 0 < (ENDS[-1] - cut) / RATE - float(last["seconds"]) < 0.2
    assert packet.read_log("out/frames.csv") == SENT
    with pytest.raises(InputError, match="holds a run with"):
        command.main(["in", "--out=out", "--uniform"])


class Kill(BaseException):
    pass


def test_a_kill_at_any_write_loses_no_frame_and_repeats_none(monkeypatch):
    soundfile.write("a.wav", AUDIO[: ENDS[3]], RATE)
    complete, replace, left = journal._complete, Path.replace, [0]

    def or_killed(act, torn):
        def acting(*arguments):
            left[0] -= 1
            if left[0]:
                return act(*arguments)
            torn(*arguments)
            raise Kill

        return acting

    monkeypatch.setattr(monitor, "_RECORDED", 2400)
    monkeypatch.setattr("semosd_jax.modes.packet.receiver.stretch._HELD_S", 1)
    monkeypatch.setattr(Path, "replace", or_killed(replace, lambda *_: None))
    half = or_killed(complete, lambda path, at, text: complete(path, at, text[: len(text) // 2]))
    monkeypatch.setattr(journal, "_complete", half)
    for writes in itertools.count(1):
        left[0], where = writes, {"out": f"out{writes}", "memory": f"memory{writes}"}
        try:
            packet.Station("a.wav", **where).run()
            break
        except Kill:
            packet.Station("a.wav", **where).run()
        assert written(where["out"]) == list(packet.Memory.load(where["memory"]).frames) == SENT[:4]
    assert writes > 12


def test_files_of_one_name_that_start_alike_are_both_read():
    for folder, frame in (("in", SENT[0]), (".", SENT[0] + b"!")):
        soundfile.write(f"{folder}/a.wav", next(packet.render([frame], 60)).samples, RATE)
    command.main(["in/a.wav", "a.wav", "--out=out"])
    assert written() == [SENT[0], SENT[0] + b"!"]


def test_a_bad_file_is_named_once_and_the_rest_are_read(capsys):
    soundfile.write("in/a.wav", np.random.default_rng(0).normal(0, 0.1, 20_000), 4000)
    Path("in/b.wav").write_text("no audio")
    soundfile.write("in/c.flac", np.stack([0 * PIECES[0].samples, PIECES[0].samples], 1), RATE)
    with pytest.raises(SystemExit, match="1"):
        command.main(["in"])
    out, err = capsys.readouterr()
    assert out == packet.to_text(SENT[0]) + "\n" and err.count("error:") == 2 and "a.wav" in err


@pytest.mark.parametrize("name", ["a.s8", "a.u8", "a.f32", "a.txt"])
def test_symbols_in_files_and_a_hostile_frame(name, capsys):
    frame = bytes(c << 1 for c in b"APRS  0=1+1  ") + b"a\x03\xf0\x1b[2J\r\n=cmd()"
    bits = symbols_of([frame, SENT[0]], SYMBOLS)
    second = len(symbols_of([frame], SYMBOLS, closing=1))
    bits[second + 8 * SENT[0].index(b"\x03\xf0") + 6] ^= 1  # Where the prior is sure.
    values = bits if name == "a.u8" else 2 * bits.astype("<f4" if name == "a.f32" else "i1") - 1
    values.tofile(name, "\n" * (name == "a.txt"))
    command.main([name, "--modem=symbols", "--out=out"])
    plain, repaired = capsys.readouterr().out.splitlines()
    assert plain == "=1+1>APRS:<0x1b>[2J<0x0d><0x0a>=cmd()" and repaired.startswith(
        "[repaired 0.99"
    )
    rows = [(row["text"][:5], row["repaired"]) for row in read_csv("out/frames.csv")]
    assert rows == [("'=1+1", "0"), (packet.to_text(SENT[0])[:5], "1")]


def test_a_run_that_finds_nothing_names_its_modem(capsys):
    np.resize(np.int8([1, 1, -1]), 4000).tofile("a.s8")
    for is_new in (True, False):  # The second run has nothing left to decode.
        command.main(["a.s8", "--modem=symbols", "--out=out"])
        assert ("the modem was symbols" in capsys.readouterr().err) == is_new


def test_a_sample_or_a_memory_recovers_what_a_cold_start_cannot(capsys):
    values = 2 * symbols_of(SENT[:1], SYMBOLS).astype("i1") - 1
    values[128 + 260 : 128 + 340] = 0
    values.tofile("a.s8")
    Path("log").write_text("\n".join(map(packet.to_text, SENT[:1] * 3)))
    for flags, count in (("", 0), ("--sample=log --memory=m", 1), ("--memory=m", 1)):
        command.main(["a.s8", "--modem=symbols", *flags.split()])
        assert capsys.readouterr().out.count(packet.to_text(SENT[0])) == count


def test_live_audio_gives_each_frame_within_a_second_of_audio_and_keeps_little():
    following, step, given = monitor.Monitor(packet.Receiver()), RATE // 10, [0]

    def pieces():
        for given[0] in range(step, ENDS[11] + step, step):
            yield packet.Audio(AUDIO[given[0] - step : given[0]], RATE, live=True)
            assert sum(map(len, following._stretch._pieces)) < 4 * RATE
            assert len(following._marks) < 40 and not following._stretch._held

    delays = [
        (own.data, given[0] / RATE - own.seconds)
        for new in following.follow(pieces())
        for own in new
    ]
    assert [data for data, _ in delays] == SENT[:12] and max(late for _, late in delays) < 0.7


def test_a_watched_folder():
    station, found = packet.Station("in", watch=True), []
    (thread := threading.Thread(target=station.run, args=[found.append], daemon=True)).start()
    for index in range(2):
        soundfile.write(f"in/{index}.wav", PIECES[index].samples, RATE)
        while len(found) <= index and thread.is_alive():
            time.sleep(0.01)
    station.stop()
    thread.join()
    assert [own.data for own in found] == SENT[:2]


@pytest.mark.skipif(not shutil.which("kissutil"), reason="needs Dire Wolf's kissutil")
def test_kissutil_gets_the_frames_of_a_pipe_that_stalls(monkeypatch):
    (reading, writing), port = os.pipe(), free_port()
    frames = [packet.from_text(f"N0CALL>APRS:>number {index}") for index in range(4)]
    audio = np.concatenate([own.samples for own in packet.render(frames, 15)])
    with open(reading, "rb") as stdin, open(writing, "wb") as radio:
        monkeypatch.setattr(sys, "stdin", stdin)
        station = packet.Station("-", kiss=port, sample_rate=RATE, sample_format="float32")
        is_listening, pipes = threading.Event(), dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
        given = {"report": lambda _: is_listening.set()}
        (thread := threading.Thread(target=station.run, kwargs=given, daemon=True)).start()
        assert is_listening.wait(300)
        words = ["timeout", "120", "stdbuf", "-oL", "kissutil", "-h", "127.0.0.1", "-p", str(port)]
        with subprocess.Popen(words, text=True, **pipes) as client:
            for part in np.array_split(audio, 30):  # At its own pace, so that it is live.
                time.sleep(len(part) / RATE)
                radio.write(part.tobytes())
                radio.flush()
            lines = list(itertools.islice((own for own in client.stdout if "APRS" in own), 4))
            client.terminate()
        radio.close()
        thread.join()
    assert [packet.from_text(line.strip()) for line in lines] == frames


def test_training_writes_models_that_load(monkeypatch):
    Path("log").write_text("\n".join(map(packet.to_text, packet.generate(50, kinds=["mic-e"]))))
    packet_models.main(["--log=log", "--steps=2", "--out=models"])
    packet_models.main(["--model=g3ruh9600", "--steps=2", "--out=models"])
    for module in (network, model):
        monkeypatch.setattr(module, "DATA", Path("models"))
    assert network.load.__wrapped__(packet.Receiver("g3ruh9600").modem).clock.head.kernel[...].any()
    assert model._bundled.__wrapped__()[1].weights.shared.any()
    with pytest.raises(InputError, match="exists already"):
        packet_models.main(["--log=log", "--out=models"])
