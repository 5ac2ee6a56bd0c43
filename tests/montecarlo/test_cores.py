"""Batches under way on several cores, and at an accelerator's sizes."""

import threading
import types

import jax
import numpy as np
import pytest
from support import random_blocks, run, text_blocks

import semosd_jax as so
from semosd_jax.decoders.base import decode_flat
from semosd_jax.montecarlo.runners import engine
from semosd_jax.runtime import cores, devices

GOLAY = so.get_code("golay24_12")


@pytest.fixture
def many(monkeypatch):
    """Five cores, whatever the machine has."""
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(5), raising=False)
    monkeypatch.setattr(cores, "_container_limit", lambda: None)
    yield
    so.use_cores()


@pytest.mark.slow
def test_counts_do_not_depend_on_the_cores(many):
    decoder, found = so.OSD(GOLAY, 1), []
    _, llr = random_blocks(GOLAY, 20_000, 1.0)
    for count in (1, None):
        assert so.use_cores(count) == (count or 5)
        tally = so.simulate(decoder, 4, corpus="random", min_errors=150)
        found.append((vars(tally) | {"seconds": 0}, np.asarray(decoder(llr).codeword).tobytes()))
    assert found[0] == found[1] and tally.blocks > 3 * decoder.batch_size


def test_work_runs_at_once_and_stays_a_bounded_way_ahead():
    together, started = threading.Barrier(3, timeout=60), []

    def work(item):
        started.append(item)
        return together.wait() * 0 + item if item < 3 else item

    results = cores.in_order(work, range(1000), 3)
    assert [next(results) for _ in range(4)] == [0, 1, 2, 3]
    results.close()
    assert len(started) <= 9


def test_other_threads_keep_the_callers_device():
    with jax.default_device(device := jax.devices()[0]):
        assert list(cores.in_order(lambda _: jax.default_device.value, "ab", 2)) == [device] * 2


def test_little_memory_means_fewer_workers(many, monkeypatch):
    sizes = types.SimpleNamespace(temp_size_in_bytes=10**9, output_size_in_bytes=0)
    compiled = types.SimpleNamespace(memory_analysis=lambda: sizes)
    for free, expected in ((10**8, 1), (7 * 10**9, 3), (10**12, 5)):
        monkeypatch.setattr(cores, "free_bytes", lambda free=free: free)
        assert cores.workers(compiled) == expected


def test_a_containers_limits_are_kept(monkeypatch):
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cores.proclimits, "get_cpu_limit", lambda: None)
    monkeypatch.setattr(cores.proclimits, "get_memory_budget", lambda: None)
    assert cores.usable() == 64 and cores.free_bytes() > 1000
    monkeypatch.setattr(cores.proclimits, "get_cpu_limit", lambda: 2.5)
    budget = cores.proclimits.MemoryBudget(limit=3000, used=2000, available=1000)
    monkeypatch.setattr(cores.proclimits, "get_memory_budget", lambda: budget)
    assert (cores.usable(), cores.free_bytes()) == (3, 1000)


def test_a_limit_on_blocks_limits_the_sentences_decoded(monkeypatch):
    decoded, receive = [], engine.Engine.receive

    def noting(runner, start, texts, send):
        decoded.append(texts.blocks.sum())
        return receive(runner, start, texts, send)

    monkeypatch.setattr(engine.Engine, "receive", noting)
    tally = so.simulate(so.BM(so.get_code("rs16_8")), 9, context="decoded", max_blocks=1024)
    assert tally.blocks == 1024 and sum(decoded) <= 2048


def test_importing_changes_no_setting_of_jax():
    source = "import jax; a = dict(jax.config.values); import semosd_jax; b = jax.config.values"
    assert run(f"{source}; print([name for name in a if a[name] != b[name]])") == "[]\n"


@pytest.mark.slow
def test_an_accelerators_sizes_give_the_same_words(monkeypatch):
    code = so.get_code("rs4_2")
    _, llr, context = text_blocks(code, 64, -2.0)
    easy = [(0, 1024), (0, 0)]  # Past one chunk, with the hard blocks at both ends.
    llr = np.vstack([np.pad(llr, easy, constant_values=50), llr])
    context = np.vstack([np.pad(context, easy), context])
    decoders = [so.BMFirst(so.SemOSD(code, top_t=4)), so.MAP(code, 1)]
    expected = [decoder(llr[:64], context[:64]).codeword for decoder in decoders]
    usual = so.simulate(so.OSD(GOLAY, 3), 2, corpus="random")
    jax.clear_caches()
    with monkeypatch.context() as patch:
        patch.setattr(devices, "backend", lambda: "tpu")
        assert decoders[1].batch_size == 16_384
        found = [decode_flat(decoder, llr.astype("f4"), context).codeword for decoder in decoders]
        large = so.simulate(so.OSD(GOLAY, 3), 2, corpus="random")
    jax.clear_caches()
    for few, all_ in zip(expected, found, strict=True):
        assert (all_[:64] == few).all() and (all_[-64:] == few).all()
    assert (large.blocks, large.bit_errors) == (usual.blocks, usual.bit_errors)
