"""The points of a stream sweep on several cores, and the bar that shows them."""

import io
import re
import threading

import numpy as np
import pytest

import semosd_jax as so
from semosd_jax.cli import terminal
from semosd_jax.runtime import cores
from sims import bler

pytestmark = pytest.mark.costly

CODE = so.get_code("rs4_2")
TRAFFIC = [f"T={number % 7}" for number in range(48)]


class Repeats(so.Learning):
    """Hard decisions, with the LLRs of the last message added. It notes who calls it."""

    def __init__(self, is_safe, together=None):
        self.code, self.is_safe, self.together, self.threads = CODE, is_safe, together, set()
        self.lock = threading.Lock()

    @property
    def is_thread_safe(self):
        return self.is_safe

    def init(self):
        if self.together:
            self.together.wait()
        return np.zeros((2, CODE.n), np.float32)

    def update(self, state, llr):
        assert self.is_safe or self.lock.acquire(blocking=False)
        self.threads.add(threading.get_ident())
        message = (llr + state / 2 < 0)[:, : CODE.k].astype(np.uint8)
        word = (message @ CODE.generator % 2).astype(np.uint8)
        if not self.is_safe:
            self.lock.release()
        return llr, so.Decoded(message, word, so.Diagnostics())


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(3), raising=False)
    monkeypatch.setattr(cores, "_container_limit", lambda *_: [])
    yield
    so.use_cores()


def swept(decoder, **options):
    decoders = {"own": decoder, "bm": so.BM(CODE)}
    results = so.sweep(decoders, [0, 2, 4, 6], corpus=TRAFFIC, context="stream", **options)
    return {point: vars(tally) | {"seconds": 0} for point, tally in results.items()}


def test_points_run_at_once_and_count_as_on_one_core():
    callers = set()
    pairs = Repeats(True, threading.Barrier(2, timeout=60))  # Alone, a point would wait for ever.
    found = swept(pairs, progress=lambda *_: callers.add(threading.get_ident()))
    assert len(pairs.threads) > 1 and callers == {threading.get_ident()}
    so.use_cores(1)
    expected = swept(alone := Repeats(True))
    assert list(found.items()) == list(expected.items()) and alone.threads == callers
    assert expected["own", 0]["block_errors"] > expected["own", 6]["block_errors"]


def test_a_decoder_that_does_not_say_so_gets_one_point_at_a_time():
    order = []
    swept(Repeats(False), progress=lambda name, db, _: order.extend([db] * (name == "own")))
    assert order == sorted(order) and not so.Learning.is_thread_safe.fget(None)
    assert so.Adaptive(CODE).is_thread_safe


def test_an_interrupted_sweep_goes_on_to_the_same_counts(tmp_path):
    class Plain(Repeats):
        def __init__(self):
            self.code, self.is_safe, self.together = CODE, True, None

        threads, lock = property(lambda _: set()), None

    def interrupt(name, _, tally):
        if name == "own" and tally.trials == 32:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        swept(Plain(), out=tmp_path, progress=interrupt)
    assert 32 in [tally.trials for tally in so.load_results(tmp_path).values()]
    assert swept(Plain(), out=tmp_path) == swept(Plain())


def test_quick_tasks_take_turns_beside_a_slow_one():
    order, others_ended = [], threading.Event()

    def slow():
        assert (yield lambda: others_ended.wait(60))

    def quick(name):
        for _ in range(3):
            yield lambda: order.append(name)
        if len(order) == 9:
            others_ended.set()

    cores.side_by_side([slow(), *map(quick, "abc")], 2)
    assert "".join(order) == "abcabcabc"


def test_a_fault_on_another_thread_reaches_the_caller():
    def task(work):
        yield work

    with pytest.raises(ZeroDivisionError):
        cores.side_by_side(map(task, [int, lambda: 1 / 0, int]), 2)


def test_the_bar_counts_each_point_once_and_names_its_counts(tmp_path, monkeypatch):
    log, bar = io.StringIO(), terminal.progress

    def always_drawn(**options):
        made = bar(file=log, **options)
        made.mininterval = 0
        return made

    monkeypatch.setattr(terminal, "progress", always_drawn)
    flags = "--code=rs4_2 --decoders=bm --ebn0=0:6:2 --max_blocks=9000 --min_errors=9000"
    bler.main([*flags.split(), f"--out={tmp_path}"])
    shown = re.findall(r"bm at (\d) dB.*? (\d+)/4 .*?, ([\d,]+) errors in ([\d,]+)", log.getvalue())
    rows = [[int(x.replace(",", "")) for x in row] for row in shown]
    results = so.load_results(tmp_path)
    assert {(db, blocks) for db, *_, blocks in rows} >= {(d, b) for d in (0, 6) for b in (0, 9000)}
    for db, done, errors, blocks in rows:
        assert done == db // 2 + (blocks == 9000)
        assert blocks < 9000 or errors == results["bm", db].block_errors
