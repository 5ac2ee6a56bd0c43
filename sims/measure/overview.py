"""Draws the README's picture from `docs/{traffic,ft8}.csv`. Run it in the repository's root."""

import csv
import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag
from semosd_jax.montecarlo.results.curves import STYLES
from semosd_jax.montecarlo.results.statistics import clopper_pearson

FLAGS = {"out": Flag(str, "docs/overview.png", "The picture's file.")}
_LABELS = {"osd": "OSD", "semosd": "Sem-OSD", "adaptive": "Our adaptive receiver"}


def _read(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(Path("docs", name).read_text("utf-8").splitlines()))


def draw_text(axes: Axes) -> None:
    """Plots each decoder's block error rate on each kind of traffic."""
    rows = _read("traffic.csv")
    kinds = list(dict.fromkeys(row["traffic"] for row in rows))
    for row in rows:
        (_, color, marker), place = STYLES[row["decoder"]], kinds.index(row["traffic"])
        errors, blocks = int(row["block_errors"]), int(row["blocks"])
        axes.hlines(place, *clopper_pearson(errors, blocks), color=color)
        label, size = None if place else _LABELS[row["decoder"]], 11 if marker == "*" else 7
        axes.plot(errors / blocks, place, marker, color=color, ms=size, label=label)
    axes.set(xscale="log", xlabel="Share of blocks lost, with 95% intervals", xlim=(3e-5, 1))
    axes.set_yticks(range(len(kinds)), kinds)
    axes.set_title("Real text, simulated channel\nRS(16,8) on AWGN at 0 dB", fontsize=11)
    axes.grid(alpha=0.3)


def draw_ft8(axes: Axes) -> None:
    """Plots the messages found in each FT8 recording, with no noise added."""
    rows = [row for row in _read("ft8.csv") if row["lift_db"] == "0"]
    peers = ("jt9", "WSJT-X 2.6.1", "#888888", -0.2), ("ours", "Ours", STYLES["adaptive"][1], 0.2)
    for column, label, color, shift in peers:
        places, counts = [at + shift for at in range(len(rows))], [int(r[column]) for r in rows]
        axes.bar_label(axes.barh(places, counts, 0.4, color=color, label=label), padding=2)
    axes.set_yticks(range(len(rows)), [textwrap.fill(row["recording"], 20) for row in rows])
    axes.set_xlabel("Messages decoded")
    axes.margins(x=0.14)
    slots = sum(int(row["slots"]) for row in rows)
    axes.set_title(f"Real FT8 audio\n{slots} slots of 15 s, off the air", fontsize=11)


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS)
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    (halves,) = figure.subfigures(1, 2, squeeze=False)
    for part, draw in zip(halves, (draw_text, draw_ft8), strict=True):
        draw(axes := part.subplots())
        axes.invert_yaxis()
        part.legend(loc="outside lower center", ncols=3, frameon=False, handletextpad=0.3)
    figure.savefig(args.out, dpi=120)


if __name__ == "__main__":
    process.run(main)
