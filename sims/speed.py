"""Times the decoders, beside galois and Sionna if they are installed.

taskset -c 0 python -m sims.speed --code=bch127_64 --orders=2,3,4 --ebn0=0,2
"""

import copy
import itertools
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from semosd_jax import files
from semosd_jax.decoders.base import Decoder, decode_flat
from semosd_jax.errors import InputError, check_integer, check_range
from semosd_jax.montecarlo.results import write_csv
from semosd_jax.montecarlo.trials import Trials
from sims import cli, options, peers, setup
from sims.cli import Flag
from sims.sweep import environment

FLAGS = {
    **options.shared(*options.CODE, *options.CHANNEL, "decoders", ebn0="0,2"),
    **options.shared(*options.DECODER, *options.CORPUS),
    "orders": Flag(str, None, "Comma list of orders to compare, in place of --order."),
    "searches": Flag(str, None, "Comma list of searches to compare, in place of --search."),
    "blocks": Flag(int, 4096, "Blocks to time at each point."),
    "latency_blocks": Flag(int, 100, "Blocks to time one at a time; 0 skips that."),
    "peer_seconds": Flag(float, 3.0, "Time for each peer at each point; 0 skips the peers."),
    **options.shared("seed", "out"),
}

SPEED_VERSION = 1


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


def _batches(trials: Trials, ebn0_db: float, size: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Codewords, LLRs and contexts: the blocks of `sims.bler`, `size` at a time."""
    whole = size + -size % jax.device_count()
    for start in itertools.count(0, size):
        texts = trials.texts(ebn0_db, start, whole)
        sent = jax.device_get(trials.send(ebn0_db, start, 0, trials.message(texts, 0)))
        yield tuple(x[:size] for x in (*sent, trials.prefix(texts)))


def _process_peak_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _time_ours(
    label: tuple[str, int | None, str | None],
    decoder: Decoder,
    trials: Trials,
    args: SimpleNamespace,
) -> Iterator[Row]:
    points, size = options.parse_ebn0(args.ebn0), min(decoder.batch_size, args.blocks)
    _, *like = next(_batches(trials, points[0], size))
    compiled, compile_seconds = _timed(lambda: decode_flat.lower(decoder, *like).compile())
    memory = compiled.memory_analysis()
    buffers = (
        memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    )
    jax.block_until_ready(compiled(decoder, *like))
    for ebn0_db in points:
        count = -(-args.blocks // size)
        seconds, sums = 0.0, np.zeros(3)
        for word, *inputs in itertools.islice(_batches(trials, ebn0_db, size), count):
            result, spent = _timed(compiled, decoder, *inputs)
            seconds += spent
            found = jax.device_get(result.diagnostics)
            wrong = (np.asarray(result.codeword) != word).any(1)
            sums += [x.sum(dtype=float) for x in (wrong, found.patterns, found.used_model)]
        latency = None
        if args.latency_blocks:
            _, llr, context = next(_batches(trials, ebn0_db, args.latency_blocks))
            decoder(llr[0], context[0])
            pairs = zip(llr, context, strict=True)
            latency = 1e6 * statistics.median(_timed(decoder, *pair)[1] for pair in pairs)
        blocks = count * size
        speed = 1e6 * seconds / blocks, blocks / seconds, latency
        costs = compile_seconds, buffers / 1e6, _process_peak_mb()
        work = sums[1] / blocks, sums[2] / blocks
        yield Row(*label, ebn0_db, blocks, int(sums[0]), *speed, *work, *costs)


def _time_peer(
    name: str, order: int | None, peer: peers.Peer, trials: Trials, args: SimpleNamespace
) -> Iterator[Row]:
    # Sionna holds every candidate of a batch at once.
    size = 1024 if order is None else 16 if order < 3 else 1
    for index, ebn0_db in enumerate(options.parse_ebn0(args.ebn0)):
        seconds, blocks, errors = 0.0, 0, 0
        for word, llr, _ in _batches(trials, ebn0_db, size):
            if not index and not blocks:
                peer(llr)  # Leaves its compilation out, as ours is.
            decoded, spent = _timed(peer, llr)
            seconds, blocks = seconds + spent, blocks + size
            errors += int((decoded != word).any(1).sum())
            if seconds > args.peer_seconds or blocks >= args.blocks:
                break
        yield Row(
            name, order, None, ebn0_db, blocks, errors, 1e6 * seconds / blocks, blocks / seconds
        )


def _matmul_gflops() -> float:
    size = 2048 if jax.default_backend() == "cpu" else 8192
    matrix = jnp.ones((size, size))
    multiply = jax.jit(lambda x: jnp.matmul(x, x, precision="highest"))
    return 2 * size**3 / min(_timed(multiply, matrix)[1] for _ in range(4)) / 1e9


def _cases(args: SimpleNamespace, trials: Trials) -> dict[tuple[str, Any, Any], Decoder]:
    """Every decoder at every order and search that bears on it."""
    try:
        orders = [int(order) for order in args.orders.split(",")] if args.orders else [args.order]
    except ValueError:
        raise InputError(f"--orders={args.orders} is not a comma list such as 2,3,4") from None
    cases: dict[tuple[str, Any, Any], Decoder] = {}
    for order, search in itertools.product(orders, (args.searches or args.search).split(",")):
        own = copy.copy(args)
        own.order, own.search = order, search
        for name, decoder in setup.make_decoders(own, trials.code, trials.channel).items():
            searches = name in ("osd", "semosd", "semosd_bits")
            cases[(name, own.order, search) if searches else (name, None, None)] = decoder
    return dict(sorted(cases.items(), key=lambda case: setup.DECODERS.index(case[0][0])))


def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = cli.parse(argv, __doc__, FLAGS)
    check_integer("--blocks", args.blocks, 1)
    check_integer("--latency_blocks", args.latency_blocks, 0, 100_000)
    check_range("--peer_seconds", args.peer_seconds, 0, 1e6)
    options.parse_ebn0(args.ebn0)
    jax.config.update("jax_enable_compilation_cache", False)  # Compile times are from cold.
    trials = setup.make_trials(args, setup.make_code(args))
    cases = _cases(args, trials)
    rows: list[Row] = []
    with cli.progress(iterable=cases.items(), unit="decoder") as bar:
        for label, decoder in bar:
            rows += _time_ours(label, decoder, trials, args)
    # Peers go last, so that their memory is not counted as ours.
    for name, order in dict.fromkeys(label[:2] for label in cases if args.peer_seconds):
        if name == "bm" and (peer := peers.galois_bm(trials.code)):
            rows += _time_peer("galois", None, peer, trials, args)
        if name == "osd" and order <= 4 and (peer := peers.sionna_osd(trials.code, order)):
            rows += _time_peer("sionna", order, peer, trials, args)
    about = {**environment(), "matmul_gflops": _matmul_gflops()}
    cli.say(f"{trials.code.name} on {args.channel}; corpus: {trials.corpus or 'random bits'}")
    cli.say(
        f"One {about['devices']['kind']} device: {about['matmul_gflops']:.0f} GFLOP/s in float32\n"
    )
    header = "decoder order search dB blocks errors us/block blocks/s latency/us patterns model"
    formats = (
        "",
        "",
        "",
        "g",
        ",",
        ",",
        ",.1f",
        ",.1f",
        ",.0f",
        ",.0f",
        ".1%",
        ".1f",
        ".0f",
        ".0f",
    )
    cells = [
        ["" if x is None else format(x, f) for x, f in zip(r, formats, strict=True)] for r in rows
    ]
    cli.say(cli.table([*header.split(), "compile/s", "buffers/MB", "peak/MB"], cells))
    if args.out:
        out = Path(args.out).expanduser()
        write_csv(out / "speed.csv", Row._fields, rows)
        files.write_versioned(
            out / "speed.json", "speed", SPEED_VERSION, {"flags": vars(args), **about}
        )


if __name__ == "__main__":
    cli.run(main)
