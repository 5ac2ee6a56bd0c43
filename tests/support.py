"""Shared inputs, and ways to run the commands."""

import contextlib
import csv
import functools
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import semosd_jax as so
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.text.corpus import load_corpus

ROOT = Path(__file__).parents[1]


@functools.cache
def quick_xla_flags():
    """For short runs in other processes. XLA aborts on a flag it lacks, so each is tried first."""
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    flags = []
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(abs).lower(1).compile({name: value})
            flags.append(f"--{name}={value}".lower())
    return " ".join(flags)


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the repository")
    return path


def random_blocks(code, count, ebn0_db, seed=0):
    """Codewords of random messages, and their LLRs on AWGN."""
    words = code.encode(np.random.default_rng(seed).integers(0, 2, (count, code.k)))
    return np.array(words), np.array(so.transmit(jax.random.key(seed), code, words, ebn0_db))


def text_blocks(code, count, ebn0_db, corpus="demo"):
    """Codewords, LLRs and contexts, as a simulation draws them."""
    trials = Trials(code, so.AWGN(), None if corpus == "random" else load_corpus(corpus))
    texts = trials.texts(ebn0_db, 0, count)
    words, llr = trials.send(ebn0_db, 0, 0, trials.message(texts, 0))
    return np.array(words), np.array(llr), trials.prefix(texts)


def in_one_batch(decoder, llr, context):
    """Fills up with easy blocks to the one batch size that all tests compile."""
    spare = [(0, 1024 - len(llr)), (0, 0)]
    result = decoder(np.pad(llr, spare, constant_values=50), np.pad(context, spare))
    return jax.tree.map(lambda x: np.asarray(x)[: len(llr)], result)


def errors(decoded, words):
    return int((np.asarray(decoded.codeword) != words).any(-1).sum())


def start(module, *flags, cwd=ROOT, devices=1, **variables):
    """`python -m module` in its own process, or `python -c` if `module` is source."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
    environment["XLA_FLAGS"] = (
        f"{quick_xla_flags()} --xla_force_host_platform_device_count={devices}"
    )
    command = [sys.executable, "-c" if " " in module else "-m", module, *map(str, flags)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, env=environment, text=True, **pipes)


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == status, err
    return err if status else out


def run(module, *flags, status=0, **options):
    return finish(start(module, *flags, **options), status)


def kill_when(process, condition):
    """SIGKILL as soon as `condition()` holds, which must be before the process ends."""
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)
    process.kill()
    process.communicate()
    assert process.returncode == -9


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_on_two_hosts(module, *flags):
    hosts = [f"--coordinator=127.0.0.1:{free_port()}", "--num_processes=2"]
    processes = [start(module, *flags, *hosts, f"--process_id={i}") for i in range(2)]
    try:
        return [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def counts(folder):
    """The rows of a results.csv, less the times."""
    return [{**row, "seconds": None} for row in read_csv(Path(folder) / "results.csv")]
