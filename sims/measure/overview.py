"""Draws the README's picture from the manual's counts. Run it in the repository's root."""

import csv
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from semosd_jax.benchmarks import published
from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag
from semosd_jax.montecarlo.results.curves import STYLES

FLAGS = {"out": Flag(str, "docs/research/overview.png", "The picture's file.")}
_COUNTS = Path("docs/research/paper/results.csv")
_MIN_ERRORS = 100
# Each decoder's figure in the counts, and what our curve and the paper's are called.
_CURVES = {
    "osd": ("rs_awgn", "OSD, ours", "OSD, the paper's"),
    "semosd": (
        "rs_awgn_quick",
        "Sem-OSD, ours\n(default prior, 0.7 M parameters)",
        "Sem-OSD, the paper's\n(ByT5-small, 218 M parameters)",
    ),
}


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS)
    rows = [
        row
        for row in csv.DictReader(_COUNTS.read_text("utf-8").splitlines())
        if row["method"] == "plain" and int(row["block_errors"]) >= _MIN_ERRORS
    ]
    figure = Figure(figsize=(7.6, 3.1), layout="constrained")
    axes = figure.subplots()
    for decoder, (name, ours, theirs) in _CURVES.items():
        _, color, marker = STYLES[decoder]
        paper = published.curve("bler", "rs16_8", "awgn", decoder)
        axes.plot(*zip(*paper.items(), strict=True), f":{marker}", c=color, mfc="w", label=theirs)
        own = [row for row in rows if (row["figure"], row["decoder"]) == (name, decoder)]
        points = ([float(row[column]) for row in own] for column in ("ebn0_db", "bler"))
        axes.plot(*points, f"-{marker}", c=color, markersize=4.5, label=ours)
    axes.set(yscale="log", xlabel="$E_b/N_0$ (dB)", ylabel="Block error rate")
    axes.set_title("RS(16,8) on AWGN, SNLI test sentences. Ours: 100 errors a point", fontsize=9.5)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, fontsize=9, labelspacing=1)
    figure.savefig(args.out, dpi=110)


if __name__ == "__main__":
    process.run(main)
