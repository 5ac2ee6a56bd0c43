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


class Plan(NamedTuple):
    """What to time: the flags of `sims.speed` of these names, and its points."""

    points: list[float]
    blocks: int
    latency_blocks: int
    peer_seconds: float


class Row(NamedTuple):
    """A line of `speed.csv`. None was not measured."""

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


def _time_ours(label: Label, decoder: Decoder, trials: Trials, plan: Plan) -> Iterator[Row]:
    points, size = plan.points, min(decoder.batch_size, plan.blocks)
    _, *like = trials.blocks(points[0], 0, size)
    compiled, compile_seconds = _timed(
        lambda: decode_flat.lower(decoder, *like).compile(
            compiler.options(has_long_program(decoder))
        )
    )
    buffers = cores.buffer_bytes(compiled) + compiled.memory_analysis().argument_size_in_bytes
    jax.block_until_ready(compiled(decoder, *like))
    clock, workers = cores.SharedClock(), cores.workers(compiled)

    def decode(batch: tuple[np.ndarray, ...]) -> list[float]:
        spent: list[float] = []
        with clock.timing(spent):
            result = jax.block_until_ready(compiled(decoder, *batch[1:]))
        found, wrong = result.diagnostics, (np.asarray(result.codeword) != batch[0]).any(1)
        return [
            np.asarray(x).sum(dtype=float) for x in (wrong, found.patterns, found.used_model, spent)
        ]

    for ebn0_db in points:
        count = -(-plan.blocks // size)
        batches = (trials.blocks(ebn0_db, index * size, size) for index in range(count))
        *sums, seconds = np.sum(list(cores.in_order(decode, batches, workers)), 0).tolist()
        latency = None
        if plan.latency_blocks:
            _, llr, context = trials.blocks(ebn0_db, 0, plan.latency_blocks)
            decoder(llr[0], context[0])
            pairs = zip(llr, context, strict=True)
            latency = 1e6 * statistics.median(_timed(decoder, *pair)[1] for pair in pairs)
        blocks = count * size
        speed = 1e6 * seconds / blocks, blocks / seconds, latency
        costs = compile_seconds, buffers / 1e6, _process_peak_mb()
        work = sums[1] / blocks, sums[2] / blocks
        yield Row(*label, ebn0_db, blocks, int(sums[0]), *speed, *work, *costs)


def _time_peer(
    name: str, order: int | None, peer: peers.Peer, trials: Trials, plan: Plan
) -> Iterator[Row]:
    # Sionna holds every candidate of a batch at once.
    size = 1024 if order is None else 16 if order < 3 else 1
    for index, ebn0_db in enumerate(plan.points):
        seconds, blocks, errors = 0.0, 0, 0
        while seconds <= plan.peer_seconds and blocks < plan.blocks:
            word, llr, _ = trials.blocks(ebn0_db, blocks, size)
            if not index and not blocks:
                peer(llr)  # Leaves its compilation out, as ours is.
            decoded, spent = _timed(peer, llr)
            seconds, blocks = seconds + spent, blocks + size
            errors += int((decoded != word).any(1).sum())
        yield Row(
            name, order, None, ebn0_db, blocks, errors, 1e6 * seconds / blocks, blocks / seconds
        )


def _matmul_gflops() -> float:
    size = 2048 if jax.default_backend() == "cpu" else 8192
    matrix = jnp.ones((size, size))
    multiply = jax.jit(lambda x: jnp.matmul(x, x, precision="highest"))
    return 2 * size**3 / min(_timed(multiply, matrix)[1] for _ in range(4)) / 1e9


def measure(
    cases: Iterable[tuple[Label, Decoder]], trials: Trials, plan: Plan
) -> tuple[list[Row], dict[str, Any]]:
    """A row for each case and point, and the machine's description."""
    rows = [row for label, decoder in cases for row in _time_ours(label, decoder, trials, plan)]
    # Peers go last, so that their memory is not counted as ours.
    for name, order in dict.fromkeys((r.decoder, r.order or 0) for r in rows if plan.peer_seconds):
        if name == "bm" and (peer := peers.galois_bm(trials.code)):
            rows += _time_peer("galois", None, peer, trials, plan)
        if name == "osd" and order <= 4 and (peer := peers.sionna_osd(trials.code, order)):
            rows += _time_peer("sionna", order, peer, trials, plan)
    return rows, {**environment(), "matmul_gflops": _matmul_gflops()}


def save(out: Path, rows: list[Row], about: dict[str, Any]) -> None:
    """Writes `speed.csv` and `speed.json`."""
    files.write_csv(out / "speed.csv", Row._fields, rows)
    files.write_versioned(out / "speed.json", "speed", SPEED_VERSION, about)


def is_rerun(out: Path, settings: dict[str, Any]) -> bool:
    """Whether `out` holds timings that were taken with these settings on this hardware."""
    if not (out / "speed.json").exists():
        return False
    stored = files.read_versioned(out / "speed.json", "speed", SPEED_VERSION)
    is_same = {**stored.get("flags", {}), "out": settings["out"]} == settings
    return is_same and stored.get("devices") == devices.describe()
