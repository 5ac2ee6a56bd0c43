"""Shared inputs, and ways to run the commands."""

import contextlib
import csv
import dataclasses
import inspect
import os
import re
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
# In another process's output: what `filterwarnings` in pyproject.toml makes an error in this one.
OUR_WARNING = re.compile(
    rf"{re.escape(str(ROOT))}.(semosd_jax|sims|training)\W\S*:\d+: (?!Input|Resource)\w*Warning"
)
# As they were before the tests set their own.
USERS_HUB = {name: os.environ.get(name) for name in ("HF_HOME", "HF_HUB_OFFLINE")}


def quick_emitter_flag():
    """XLA aborts on a flag that it lacks, and reads them only once, so another process tries it."""
    flag = "--xla_cpu_use_fusion_emitters=false"
    command = [sys.executable, "-c", "import jax; jax.jit(abs)(1)"]
    tried = subprocess.run(command, env={**os.environ, "XLA_FLAGS": flag}, capture_output=True)
    return "" if tried.returncode else flag


def quick_xla_flags():
    """For short runs in other processes."""
    return f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0".strip()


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
    return tuple(map(np.array, trials.blocks(ebn0_db, 0, count)))


@dataclasses.dataclass(frozen=True)
class Ascii:
    """A prior over so many bytes: the first bit of each is seldom 1."""

    size: int

    @property
    def llr(self):
        return np.tile(np.float32([4, 0, 0, 0, 0, 0, 0, 0]), (1, self.size))

    def log_prob(self, messages):
        return jax.nn.log_sigmoid(self.llr * (1 - 2.0 * messages)).sum(1)

    def propose(self, llr):
        return so.Proposals([], self.llr, [0.0])


def public_decoders():
    classes = (own for own in vars(so).values() if inspect.isclass(own))
    return {own for own in classes if issubclass(own, so.Decoder) and not inspect.isabstract(own)}


def in_one_batch(decoder, llr, context):
    """Fills up with easy blocks to the one batch size that all tests compile."""
    spare = [(0, 1024 - len(llr)), (0, 0)]
    result = decoder(np.pad(llr, spare, constant_values=50), np.pad(context, spare))
    return jax.tree.map(lambda x: np.asarray(x)[: len(llr)], result)


def errors(decoded, words):
    return int((np.asarray(decoded.codeword) != words).any(-1).sum())


def start(module, *flags, cwd=ROOT, devices=1, **variables):
    """`python -m module` in its own process, or `python -c` if `module` is source."""
    xla = f"{quick_xla_flags()} --xla_force_host_platform_device_count={devices}"
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "XLA_FLAGS": xla, **variables}
    environment = {name: value for name, value in environment.items() if value is not None}
    command = [sys.executable, "-c" if " " in module else "-m", module, *map(str, flags)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, env=environment, text=True, **pipes)


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == status and not OUR_WARNING.search(err), err
    return err if status else out


def run(module, *flags, status=0, **options):
    return finish(start(module, *flags, **options), status)


def on_the_hub(model):
    """The folder of a real model, from the user's cache or the hub. Skips if it cannot be had."""
    script = (
        "import sys, huggingface_hub as hub\n"
        "kinds = ['*.json', 'merges.txt', 'vocab.txt', 'model.safetensors']\n"
        "print(hub.snapshot_download(sys.argv[1], allow_patterns=kinds))"
    )
    process = start(script, model, **USERS_HUB)
    out, err = process.communicate()
    if process.returncode:
        pytest.skip(f"needs {model} from the Hugging Face hub: {err.splitlines()[-1][:100]}")
    return Path(out.strip())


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


def start_two_hosts(module, *flags):
    hosts = [f"--coordinator=127.0.0.1:{free_port()}", "--num_processes=2"]
    return [start(module, *flags, *hosts, f"--process_id={i}") for i in range(2)]


def run_on_two_hosts(module, *flags):
    processes = start_two_hosts(module, *flags)
    try:
        return [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


@contextlib.contextmanager
def two_hosts_until_sigterm(written, module, *flags):
    """Entered once the file `written` exists. On leaving, one host's SIGTERM must end both."""
    processes = start_two_hosts(module, *flags)
    try:
        while not written.exists():
            assert processes[0].poll() is None
            time.sleep(0.05)
        yield
        processes[1].terminate()
        for process in processes:
            finish(process, 143)
    finally:
        for process in processes:
            process.kill()


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def counts(folder):
    """The rows of a results.csv, less the times."""
    return [{**row, "seconds": None} for row in read_csv(Path(folder) / "results.csv")]
