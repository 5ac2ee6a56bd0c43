"""A whole mode on `station/`: a message is one loud sample, and the memory counts them."""

import itertools
import os
import sys
import types
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import soundfile

from semosd_jax.errors import InputError, InputWarning
from semosd_jax.io import npz
from semosd_jax.station import journal, memory_file
from semosd_jax.station.audio import AudioRules
from semosd_jax.station.audio_source import AudioSource
from semosd_jax.station.journal import Checkpoint, Journal, JournalFormat
from semosd_jax.station.memory_file import MemoryFile

pytestmark = pytest.mark.filterwarnings("ignore:.*keep it private")

RATE = 2000
RULES = AudioRules(piece_s=1, shortest_s=0.5, complete_s=1, raw_rate=RATE)
FORMAT = JournalFormat("click", {"clicks.csv": "number,time\n"})
TIMES = [0.25, 1.5, 1.75, 2.5, 3.25]
LOG = "number,time\n" + "".join(f"{number},{time}\n" for number, time in enumerate(TIMES))


class Memory(NamedTuple):
    heard: int = 0

    def save(self, path):
        npz.save(path, 1, self._asdict(), private=True)

    @classmethod
    def load(cls, path):
        return cls(int(npz.load(path, 1, "click memory")["heard"]))


def run(audio, out="out", memory_path="memory"):
    source, kept = AudioSource(audio, RULES), MemoryFile(memory_path, Memory, "a count")
    memory, done, logs = kept.stored or Memory(), {}, Journal(out, FORMAT, {}, kept)

    def restore(checkpoint, with_memory):
        nonlocal memory
        done.update(checkpoint.state["done"])
        memory = Memory(int(checkpoint.arrays["heard"])) if with_memory else memory

    def is_done(name, start, end):
        return end <= done.get(name, 0)

    def commit(text):
        logs.commit({"clicks.csv": text}, Checkpoint({"done": done}, memory._asdict()), memory)

    with logs.opened(restore):
        commit("")
        clock = 0
        for piece in filter(None, source.pieces(logs.catalogue, is_done, pytest.fail)):
            start = clock if piece.time is None else piece.time
            clock = start + len(piece.samples) / RATE
            if not is_done(piece.source, start, clock):
                times = start + np.flatnonzero(piece.samples > 0.4) / RATE
                text = "".join(f"{n},{time}\n" for n, time in enumerate(times, memory.heard))
                memory, done[piece.source] = Memory(memory.heard + len(times)), clock
                commit(text)
    return Path(out, "clicks.csv").read_text()


@pytest.fixture(autouse=True)
def recorded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    samples = np.zeros(4 * RATE, np.int16)
    samples[np.multiply(TIMES, RATE).astype(int)] = 2**14
    Path("in").mkdir()
    for start, half in zip((0, 2), np.split(samples, 2), strict=True):
        soundfile.write(f"in/700101_00000{start}.wav", half, RATE)
    samples.tofile("raw")


class Kill(BaseException):
    pass


def test_a_kill_at_any_write_loses_no_line_and_repeats_none(monkeypatch):
    complete, replace, left = journal._complete, Path.replace, [0]

    def is_killed():
        left[0] -= 1
        return left[0] == 0

    def torn(path, offset, text):
        if text and is_killed():
            complete(path, offset, text[: len(text) // 2])
            raise Kill
        complete(path, offset, text)

    def dying(self, target):
        if is_killed():
            raise Kill
        return replace(self, target)

    monkeypatch.setattr(journal, "_complete", torn)
    monkeypatch.setattr(Path, "replace", dying)
    for writes in itertools.count(1):
        left[0], where = writes, (f"out{writes}", f"memory{writes}")
        try:
            run("in", *where)
            break
        except Kill:
            assert run("in", *where) == LOG and Memory.load(where[1]).heard == len(TIMES)
    assert writes > 12


def test_a_pipe_gives_the_same_lines(monkeypatch):
    with Path("raw").open("rb") as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        assert run("-") == LOG


def test_a_memory_that_the_user_puts_in_the_file_takes_the_place_of_the_journals():
    run("in/700101_000000.wav")
    Memory(100).save(Path("memory"))
    assert run("in").splitlines()[3:] == ["2,1.75", "100,2.5", "101,3.25"]


def test_a_memory_file_is_private_says_so_once_and_is_written_only_when_it_changes():
    kept = MemoryFile("new/memory", Memory, "a count")
    assert kept.stored is None and not Path("new").exists()
    with pytest.warns(InputWarning, match="will hold a count") as caught:
        kept.save(Memory(1))
        kept.save(Memory(2))
        before = Path("new/memory").stat()
        MemoryFile("new/memory", Memory, "a count").save(Memory(2))
    assert len(caught) == 1 and Path("new/memory").stat().st_ino == before.st_ino


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("raw/m", "cannot write"),
        ("in", "is a folder"),
        ("raw", "not a whole"),
        ("gs://a/b", "local"),
    ],
)
def test_a_bad_path_for_the_memory_is_refused_at_once(path, cause):
    with pytest.raises(InputError, match=cause):
        MemoryFile(path, Memory, "a count")


def test_with_no_journal_the_memory_is_saved_as_it_goes_and_however_it_ends(monkeypatch):
    monkeypatch.setattr(memory_file, "_SAVE_EVERY_S", 0)
    kept, receiver = MemoryFile("memory", Memory, "a count"), types.SimpleNamespace(memory=Memory())
    with kept.following(receiver, []) as items:
        assert not list(items)
    assert not Path("memory").exists()
    with pytest.raises(Kill), kept.following(receiver, [1, 2, 3]) as items:
        for item in items:
            receiver.memory = Memory(item)
            if item == 2:
                assert Memory.load("memory").heard == 1
                raise Kill
    assert Memory.load("memory").heard == 2
