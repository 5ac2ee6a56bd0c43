"""Draws the README's figure from `traffic.csv`: `python -m docs.make_traffic_plot`."""

import csv
from pathlib import Path

from matplotlib.figure import Figure

from semosd_jax.montecarlo.results.statistics import clopper_pearson

_FOLDER = Path(__file__).parent


def main() -> None:
    """Writes `traffic.png`."""
    with (_FOLDER / "traffic.csv").open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    kinds = list(dict.fromkeys(row["traffic"] for row in rows))
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for row in rows:
        (name, color, marker), place = STYLES[row["decoder"]], kinds.index(row["traffic"])
        errors, blocks = int(row["block_errors"]), int(row["blocks"])
        low, high = clopper_pearson(errors, blocks)
        if not errors:
            axes.annotate("none lost: under ", (high, place), ha="right", va="center", fontsize=8)
            axes.plot(high, place, "<", color=color)
            continue
        axes.hlines(place, low, high, color=color)
        label = None if place else name
        axes.plot(errors / blocks, place, marker, color=color, ms=8, label=label)
    axes.set(xscale="log", xlabel="Blocks lost, with 95% intervals", xlim=(3e-6, 1))
    axes.set_yticks(range(len(kinds)), kinds)
    axes.set_title("RS(16,8) at 0 dB, where one bit in six arrives flipped", fontsize=10)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(_FOLDER / "traffic.png", dpi=130)


if __name__ == "__main__":
    main()
