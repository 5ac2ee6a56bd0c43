"""The sweeps behind each of the paper's figures, as flags of `sims.bler`."""

from collections.abc import Iterator, Mapping
from types import SimpleNamespace

from semosd_jax.cli import options, sweeps
from semosd_jax.io import paths
from semosd_jax.montecarlo.metrics.sbert import Sbert
from semosd_jax.montecarlo.sweep import Sweep
from sims import bler

Sweeps = Mapping[tuple[str, str], Sweep]  # By figure and part.

_PAPER = "--bm_first --decoders=bm,osd,semosd_bytes,semosd_bits,semosd"
# `map` runs without BM first: BM's miscorrections would outnumber its own errors.
_MAP = "--decoders=map"
# Beside the paper's recipe, the prior that every other command takes by default.
_QUICK = "--bm_first --decoders=semosd --prior=quick"
_HMM = "--code=rs16_8 --channel=ge --ebn0=4:14:2 --receiver=hmm"

_RARE = "--method=importance --decoders=osd,semosd"
_RARE_MAP = f"--method=importance {_MAP}"
ABLATIONS = {
    "semosd_jax.decoders.ablations:BayesRule": "Its list, chosen from by Bayes' rule",
    "semosd_jax.decoders.ablations:CausalModel": "The same, with `map`'s model",
}

# Each figure's sweeps by part. A part named `rare...` is importance-sampled.
FIGURES = {
    "rs_awgn": {
        "paper": f"--code=rs16_8 --ebn0=0:3:0.5 {_PAPER}",
        "quick": f"--code=rs16_8 --ebn0=0:2:0.5 {_QUICK}",
        "map": f"--code=rs16_8 --ebn0=-1,0 {_MAP}",
        "rare": f"--code=rs16_8 --ebn0=2:6:1 {_RARE}",
        "rare_map": f"--code=rs16_8 --ebn0=-1:3:1 {_RARE_MAP}",
    },
    "bch_awgn": {
        "paper": f"--code=bch127_64 --ebn0=0:3:0.5 {_PAPER}",
        "quick": f"--code=bch127_64 --ebn0=0:2:0.5 {_QUICK}",
        "map": f"--code=bch127_64 --ebn0=0 {_MAP}",
        "rare": f"--code=bch127_64 --ebn0=2:5:1 {_RARE}",
        "rare_map": f"--code=bch127_64 --ebn0=0:3:1 {_RARE_MAP}",
    },
    "rs_ge": {
        "paper": f"--code=rs16_8 --channel=ge --ebn0=4:14:2 {_PAPER}",
        "quick": f"--code=rs16_8 --channel=ge --ebn0=4:10:2 {_QUICK}",
        "map": f"--code=rs16_8 --channel=ge --ebn0=4 {_MAP}",
        "hmm": f"{_HMM} --bm_first --decoders=osd,semosd",
        "hmm_map": f"{_HMM} {_MAP}",
    },
    "latency": {
        "paper": "--code=bch127_64 --ebn0=0:3:0.5 --search=pb --bm_first "
        "--decoders=osd,semosd_bytes,semosd_bits,semosd",
        "map": f"--code=bch127_64 --ebn0=0:3:0.5 {_MAP}",
    },
    "ablation": {"steps": f"--code=rs16_8 --ebn0=-1 --decoders=semosd,{','.join(ABLATIONS)},map"},
    "baseline": {"messages": f"--code=rs16_8 --ebn0=-2,-1 --context=decoded {_MAP}"},
}
_SBERT_POINTS = {"rs_awgn": "1,2,3", "bch_awgn": "1,2,3", "rs_ge": "4,8,12"}

# The flags of `sims.paper` that every sweep gets as they are.
PASSED_ON = {
    **options.shared("corpus", "encoding", "column", "prior", "lm", "sbert_model", "seed"),
    **options.shared("precision", max_blocks=1_000_000_000),
}
_MEAN_BLOCKS = 4096  # For a mean time or similarity, which must not stop on errors.


def make_sweeps(
    args: SimpleNamespace, figures: list[str]
) -> Iterator[tuple[tuple[str, str], Sweep]]:
    """Yields the sweeps of the chosen figures, each after its key of (figure, part)."""
    passed = [f"--{n}={getattr(args, n)}" for n in PASSED_ON if getattr(args, n) is not None]
    passed += ["--prior=paper"] * (args.prior is None)
    blocks = min(args.max_blocks, _MEAN_BLOCKS)
    fixed = [f"--max_blocks={blocks}", f"--min_errors={blocks}"]
    sbert = Sbert(args.sbert_model) if args.sbert else None

    def sweep(folder: str, flags: list[str], similarity: Sbert | None = None) -> Sweep:
        out = f"--out={paths.local(args.out) / folder}"
        return sweeps.make_sweep(bler.parse([*passed, *flags, "--max_seconds=0", out]), similarity)

    for figure in figures:
        for part, flags in FIGURES[figure].items():
            if part.startswith("rare"):
                if not args.quick:
                    yield (figure, part), sweep(f"{figure}_{part}", flags.split())
                continue
            own = [*flags.split(), f"--min_errors={args.min_errors}"]
            own += fixed * (figure == "latency")
            yield (figure, part), sweep(f"{figure}_{part}", own)
            if sbert and figure in _SBERT_POINTS and part == "paper":
                own = [*own, *fixed, f"--ebn0={_SBERT_POINTS[figure]}"]
                yield (f"sbert_{figure}", part), sweep(f"sbert_{figure}_{part}", own, sbert)
