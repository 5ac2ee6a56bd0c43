"""Figures, as PNG and PDF. A decoder has one colour everywhere, and legends stay off the data."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from semosd_jax import files, normal_approximation
from semosd_jax.montecarlo.tally import Tally
from sims import cli

# Name, colour (Okabe and Ito's, safe for colour-blind readers) and marker.
_STYLES = {
    "bm": ("BM", "#000000", "o"),
    "osd": ("OSD", "#0072B2", "s"),
    "semosd_bytes": ("Sem-OSD, bytes only", "#CC79A7", "^"),
    "semosd_bits": ("Sem-OSD, bits only", "#E69F00", "P"),
    "semosd": ("Sem-OSD", "#D55E00", "D"),
    "map": ("MAP", "#009E73", "h"),
}


class Curve(NamedTuple):
    """One decoder's tallies and the paper's values, by dB. A `note` marks an unlike setting."""

    decoder: str
    tallies: Mapping[float, Tally]
    paper: Mapping[float, float]
    note: str = ""

    @property
    def label(self) -> str:
        """For a legend or table."""
        return _STYLES[self.decoder][0] + (f", {self.note}" if self.note else "")


def _axes(title: str, x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(6.6, 5.4), layout="constrained").subplots()
    axes.set_title("\n".join(map(cli.printable, title.split("\n"))), fontsize=10, parse_math=False)
    axes.set(xlabel=x_label, ylabel=y_label, yscale="log")
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)
    return axes


def _save(axes: Axes, stem: Path) -> None:
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
    for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None})):
        with files.replacing(stem.with_name(stem.name + suffix)) as partial:
            figure.savefig(partial, dpi=150, metadata=metadata)


def _draw(axes: Axes, curve: Curve, values: Mapping[float, float]) -> dict[str, Any]:
    """Ours solid and filled, the paper's dotted and hollow."""
    _, color, marker = _STYLES[curve.decoder]
    style: dict[str, Any] = {"color": color, "marker": marker, "markersize": 4.5}
    line = "--" if curve.note else "-"
    axes.plot(list(values), list(values.values()), ls=line, lw=1.4, label=curve.label, **style)
    axes.plot(list(curve.paper), list(curve.paper.values()), ls=":", lw=0.8, mfc="none", **style)
    return style


def _bound_style(note: str) -> dict[str, Any]:
    return {"marker": r"$\Downarrow$" if note else r"$\downarrow$", "markersize": 8, "ls": ""}


def _explain_paper(axes: Axes, curves: Sequence[Curve], label: str) -> None:
    if any(curve.paper for curve in curves):
        axes.plot([], [], ":o", color="grey", mfc="none", lw=0.8, markersize=4.5, label=label)


def plot_bler(
    stem: Path, title: str, curves: Sequence[Curve], bound: tuple[int, int] | None
) -> None:
    """Error rates with 95% intervals. `bound` is the (n, k) of the normal approximation."""
    axes = _axes(title, "$E_b/N_0$ (dB)", "Block error rate")
    lowest, bounds = 0.1, set()
    for curve in curves:
        counted = {db: tally for db, tally in curve.tallies.items() if tally.block_errors}
        color = _draw(axes, curve, {db: tally.bler for db, tally in counted.items()})["color"]
        for db, tally in curve.tallies.items():
            low, high = tally.interval
            if tally.block_errors:
                axes.vlines(db, low, high, color=color, lw=1)
            else:
                axes.plot(db, high, color=color, **_bound_style(curve.note))
                bounds.add(curve.note)
            lowest = min(lowest, tally.bler if tally.block_errors else high, *curve.paper.values())
    points = [db for curve in curves for db in (*curve.tallies, *curve.paper)]
    if bound is not None:
        grid = np.linspace(min(points) - 0.1, max(points) + 0.1, 100)
        values = np.maximum(normal_approximation(*bound, grid), 1e-30)
        axes.plot(grid, values, "-.", color="grey", lw=1.4, label="Normal approx., uniform source")
    _explain_paper(axes, curves, "Paper (SNLI, ByT5-small)")
    for note in sorted(bounds):
        label = f"No errors, {note}" if note else "No errors: 95% upper bound"
        axes.plot([], [], color="grey", label=label, **_bound_style(note))
    axes.set_ylim(lowest / 3, 1.5)
    _save(axes, stem)


def plot_time(stem: Path, title: str, curves: Sequence[Curve]) -> None:
    """Mean decoding time."""
    axes = _axes(title, "$E_b/N_0$ (dB)", "Time per block (ms)")
    for curve in curves:
        _draw(axes, curve, {db: 1e3 * t.seconds / t.blocks for db, t in curve.tallies.items()})
    _explain_paper(axes, curves, "Paper (other hardware)")
    _save(axes, stem)


def plot_repeats(stem: Path, title: str, tallies: Mapping[float, Tally]) -> None:
    """What asking for a repeat below a confidence costs and buys, as the threshold moves."""
    axes = _axes(
        title, "Repeats requested (share of blocks)", "Undetected errors (share of blocks)"
    )
    for db, tally in tallies.items():
        repeats = 1 - np.cumsum(tally.doubt_blocks) / tally.blocks
        undetected = np.cumsum(tally.doubt_errors) / tally.blocks
        shown = (repeats > 0) & (undetected > 0)
        label = f"{db:g} dB ({tally.block_errors} errors)"
        (line,) = axes.plot(repeats[shown], undetected[shown], "-o", markersize=4, label=label)
        axes.axhline(tally.bler, color=line.get_color(), ls=":", lw=0.8)
    axes.plot([], [], ":", color="grey", lw=0.8, label="With no repeats")
    axes.set_xscale("log")
    _save(axes, stem)
