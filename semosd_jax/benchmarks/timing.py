"""Times decoders, beside galois and Sionna if they are installed."""

import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from semosd_jax.benchmarks import peers
from semosd_jax.decoders.base import Decoder, decode_flat, has_long_program
from semosd_jax.io import files
from semosd_jax.montecarlo.results.run_file import environment
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.runtime import compiler, cores, devices

SPEED_VERSION = 1

Label = tuple[str, int | None, str | None]  # A decoder's name, order and search.


class Workload(NamedTuple):
    """What to time: the Eb/N0 in dB, and the flags of `sims.speed` that have the other names."""

    points: list[float]
    blocks: int
    latency_blocks: int
    peer_seconds: float


class Timing(NamedTuple):
    """One decoder at one point: a row of `speed.csv`. A field that was not measured is None."""

    decoder: str
    order: int | None
    search: str | None
    ebn0_db: float
    blocks: int
    block_errors: int
    us_per_block: float
    blocks_per_second: float
    latency_us: float | None = None
    mean_patterns: float | None = None
    model_share: float | None = None
    compile_seconds: float | None = None
    buffers_mb: float | None = None
    process_peak_mb: float | None = None


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def _process_peak_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _time_ours(label: Label, decoder: Decoder, trials: Trials, load: Workload) -> Iterator[Timing]:
    points, size = load.points, min(decoder.batch_size, load.blocks)
    _, *like = trials.blocks(points[0], 0, size)
    options = compiler.options(has_long_program(decoder))
    compiled, compile_seconds = _timed(lambda: decode_flat.lower(decoder, *like).compile(options))
    buffers = cores.buffer_bytes(compiled) + compiled.memory_analysis().argument_size_in_bytes
    jax.block_until_ready(compiled(decoder, *like))
    clock, workers = cores.SharedClock(), cores.workers(compiled)

    def decode(batch: tuple[np.ndarray, ...]) -> list[float]:
        spent: list[float] = []
        with clock.timing(spent):
            result = jax.block_until_ready(compiled(decoder, *batch[1:]))
        found, wrong = result.diagnostics, (np.asarray(result.codeword) != batch[0]).any(1)
        counts = wrong, found.patterns, found.used_model, spent
        return [np.asarray(x).sum(dtype=float) for x in counts]

    for ebn0_db in points:
        count = -(-load.blocks // size)
        batches = (trials.blocks(ebn0_db, index * size, size) for index in range(count))
        sums = np.sum(list(cores.in_order(decode, batches, workers)), 0)
        errors, patterns, model_blocks, seconds = sums.tolist()
        latency = None
        if load.latency_blocks:
            _, llr, context = trials.blocks(ebn0_db, 0, load.latency_blocks)
            decoder(llr[0], context[0])
            pairs = zip(llr, context, strict=True)
            latency = 1e6 * statistics.median(_timed(decoder, *pair)[1] for pair in pairs)
        blocks = count * size
        speed = 1e6 * seconds / blocks, blocks / seconds, latency
        costs = compile_seconds, buffers / 1e6, _process_peak_mb()
        work = patterns / blocks, model_blocks / blocks
        yield Timing(*label, ebn0_db, blocks, int(errors), *speed, *work, *costs)


def _time_peer(
    name: str, order: int | None, peer: peers.Peer, trials: Trials, load: Workload
) -> Iterator[Timing]:
    # Sionna holds every candidate of a batch at once.
    size = 1024 if order is None else 16 if order < 3 else 1
    for index, ebn0_db in enumerate(load.points):
        seconds, blocks, errors = 0.0, 0, 0
        while seconds <= load.peer_seconds and blocks < load.blocks:
            word, llr, _ = trials.blocks(ebn0_db, blocks, size)
            if not index and not blocks:
                peer(llr)  # Leaves its compilation out, as ours is.
            decoded, spent = _timed(peer, llr)
            seconds, blocks = seconds + spent, blocks + size
            errors += int((decoded != word).any(1).sum())
        speed = 1e6 * seconds / blocks, blocks / seconds
        yield Timing(name, order, None, ebn0_db, blocks, errors, *speed)


def _matmul_gflops() -> float:
    size = 2048 if jax.default_backend() == "cpu" else 8192
    matrix = jnp.ones((size, size))
    multiply = jax.jit(lambda x: jnp.matmul(x, x, precision="highest"))
    return 2 * size**3 / min(_timed(multiply, matrix)[1] for _ in range(4)) / 1e9


def measure(
    cases: Iterable[tuple[Label, Decoder]], trials: Trials, load: Workload
) -> tuple[list[Timing], dict[str, Any]]:
    """The timing of each decoder and its peers at each point, and a description of the machine."""
    rows = [row for label, decoder in cases for row in _time_ours(label, decoder, trials, load)]
    # Peers go last, so that their memory is not counted as ours.
    for name, order in dict.fromkeys((r.decoder, r.order or 0) for r in rows if load.peer_seconds):
        if name == "bm" and (peer := peers.galois_bm(trials.code)):
            rows += _time_peer("galois", None, peer, trials, load)
        if name == "osd" and order <= 4 and (peer := peers.sionna_osd(trials.code, order)):
            rows += _time_peer("sionna", order, peer, trials, load)
    return rows, {**environment(), "matmul_gflops": _matmul_gflops()}


def save(out: Path, rows: list[Timing], about: dict[str, Any]) -> None:
    """Writes `speed.csv` and `speed.json`."""
    files.write_csv(out / "speed.csv", Timing._fields, rows)
    files.write_versioned(out / "speed.json", "speed", SPEED_VERSION, about)


def is_rerun(out: Path, settings: dict[str, Any]) -> bool:
    """Whether `out` holds timings that were taken with these settings on this hardware."""
    if not (out / "speed.json").exists():
        return False
    stored = files.read_versioned(out / "speed.json", "speed", SPEED_VERSION)
    is_same = {**stored.get("flags", {}), "out": settings["out"]} == settings
    return is_same and stored.get("devices") == devices.describe()
