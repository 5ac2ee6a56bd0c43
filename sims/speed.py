"""Times the decoders, beside galois and Sionna if they are installed.

python -m sims.speed --cores=1 --code=bch127_64 --orders=2,3,4 --ebn0=0,2
"""

import contextlib
import copy
import itertools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import jax

from semosd_jax.benchmarks import timing
from semosd_jax.cli import flags, hardware, options, out_folder, process, setup, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.decoders.base import Decoder
from semosd_jax.errors import InputError, check_integer, check_range
from semosd_jax.io import paths
from semosd_jax.montecarlo.trials import Trials

FLAGS = {
    **options.shared(*options.CODE, *options.CHANNEL, "decoders", *options.POINTS),
    **options.shared(*options.DECODER, *options.ADAPTIVE, *options.CORPUS),
    "orders": Flag(str, None, "Comma list of orders to compare, in place of --order."),
    "searches": Flag(str, None, "Comma list of searches to compare, in place of --search."),
    "blocks": Flag(int, 4096, "Blocks to time at each point."),
    "latency_blocks": Flag(int, 100, "Blocks to time one at a time; 0 skips that."),
    "peer_seconds": Flag(float, 3.0, "Time for each peer at each point; 0 skips the peers."),
    **options.shared("seed", "out", "cores"),
}

_HEADER = "decoder order search dB blocks errors us/block blocks/s latency/us patterns model"
_FORMATS = "|||g|,|,|,.1f|,.1f|,.0f|,.0f|.1%|.1f|.0f|.0f"


def _cases(args: SimpleNamespace, trials: Trials) -> dict[timing.Label, Decoder]:
    """The decoders to time: each of `--decoders` at every order and search that bears on it."""
    try:
        orders = [int(order) for order in args.orders.split(",")] if args.orders else [args.order]
    except ValueError:
        raise InputError(f"--orders={args.orders} is not a comma list such as 2,3,4") from None
    cases: dict[timing.Label, Decoder] = {}
    for order, search in itertools.product(orders, (args.searches or args.search).split(",")):
        own = copy.copy(args)
        own.order, own.search = order, search
        made = setup.make_decoders(own, trials.code, trials.channel, "bm,osd,semosd,map")
        for name, decoder in made.items():
            searches = name in ("osd", "semosd", "semosd_bits")
            cases[(name, own.order, search) if searches else (name, None, None)] = decoder
    return dict(sorted(cases.items(), key=lambda case: list(made).index(case[0][0])))


def _show(rows: list[timing.Timing], about: dict[str, Any]) -> None:
    """Prints the machine and a table of the timings."""
    kind, gflops = about["devices"]["kind"], about["matmul_gflops"]
    terminal.say(f"One {kind} device, {about['devices']['cores']} core(s): {gflops:.0f} GFLOP/s\n")
    cells = [
        ["" if x is None else format(x, f) for x, f in zip(row, _FORMATS.split("|"), strict=True)]
        for row in rows
    ]
    terminal.say(terminal.table([*_HEADER.split(), "compile/s", "buffers/MB", "peak/MB"], cells))


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS)
    hardware.claim(args)
    check_integer("--blocks", args.blocks, 1)
    check_integer("--latency_blocks", args.latency_blocks, 0, 100_000)
    check_range("--peer_seconds", args.peer_seconds, 0, 1e6)
    jax.config.update("jax_enable_compilation_cache", False)  # Compile times are from cold.
    trials = setup.make_trials(args, setup.make_code(args, setup.sends_text(args)))
    points = options.points(args, trials.code.rate, trials.channel, "0,2")
    load = timing.Workload(points, args.blocks, args.latency_blocks, args.peer_seconds)
    cases, out = _cases(args, trials), args.out and paths.local(args.out)
    with contextlib.ExitStack() as held:
        if out:
            is_rerun = timing.is_rerun(out, vars(args))
            held.enter_context(out_folder.claimed(out, ("speed.csv", "speed.json"), is_rerun))
        terminal.say(setup.introduce(trials.code))
        terminal.say(f"Channel: {args.channel}; corpus: {trials.corpus or 'random bits'}")
        with terminal.progress(iterable=cases.items(), unit="decoder") as bar:
            rows, about = timing.measure(bar, trials, load)
        _show(rows, about)
        if out:
            timing.save(out, rows, {"flags": vars(args), **about})


if __name__ == "__main__":
    process.run(main)
