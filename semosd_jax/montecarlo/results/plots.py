"""Figures, whose legends stay off the data."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from semosd_jax.channels.bounds import normal_approximation, source_bounds
from semosd_jax.errors import InputError, check_choice
from semosd_jax.io import files
from semosd_jax.montecarlo.results.collection import SPECTRUM_NATS, Results
from semosd_jax.montecarlo.results.curves import (
    OTHER_COLOURS,
    Curve,
    bound_size,
    curves_of,
    title,
    unlike_the_paper,
)
from semosd_jax.montecarlo.results.statistics import clopper_pearson
from semosd_jax.montecarlo.results.tally import Tally

if TYPE_CHECKING:  # matplotlib is slow to import, and most programs never draw.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZE = (6.6, 5.4)
_UPPER_BOUND, _UNRELIABLE = "No errors: 95% upper bound", "Unreliable estimate"
_PERFECT_SEARCH, _OVER_SENTENCES = "Errors of a perfect search", "95% over sentences"
_COLUMNS = {
    "throughput": "Throughput (right message bits a channel use)",
    "wer": "Word error rate",
    "bleu": "BLEU",
    "rouge": "ROUGE-L",
    "sbert": "SBERT similarity",
    "mean_scored": "Patterns scored a block, mean",
    "p99_scored": "Patterns scored a block, 99th percentile",
}
# The marks that stand beside a curve, by their entry in the legend.
_MARKS: dict[str, dict[str, Any]] = {
    _UPPER_BOUND: {"marker": r"$\downarrow$", "markersize": 8, "ls": ""},
    _UNRELIABLE: {"marker": "$?$", "markersize": 7, "ls": ""},
    _PERFECT_SEARCH: {"ls": (0, (4, 2)), "lw": 0.7, "marker": "_"},
    _OVER_SENTENCES: {"lw": 5, "alpha": 0.2},
}


def _literal(text: str) -> str:
    """Text that matplotlib neither reads as mathematics nor hides from a legend."""
    shown = "".join(c if c.isprintable() or c == "\n" else "?" for c in text).replace("$", "\\$")
    return " " + shown if shown.startswith("_") else shown


def new_axes() -> "Axes":
    """Empty axes on a new figure, which pyplot does not know of."""
    from matplotlib.figure import Figure

    return Figure(figsize=_SIZE, layout="constrained").subplots()


def _label(axes: "Axes", heading: str, x_label: str, y_label: str) -> None:
    axes.set_title(_literal(heading), fontsize=10)
    axes.set(xlabel=x_label, ylabel=y_label, yscale="log")
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)


def _add_legend(axes: "Axes", below: bool) -> "Figure":
    """Puts a legend with each label once below the axes or inside them, and returns the figure."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    entries = list(unique.values()), list(unique)
    if below:
        figure.legends.clear()
        style: dict[str, Any] = {"ncols": 3, "fontsize": 8, "frameon": False, "handlelength": 4}
        figure.legend(*entries, loc="outside lower center", **style)
    else:
        axes.legend(*entries, fontsize=8)
    return figure


def save(axes: "Axes", stem: Path) -> None:
    """Writes the figure, with its legend, as PNG and PDF."""
    figure = _add_legend(axes, below=True)
    for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None})):
        with files.replacing(stem.with_name(stem.name + suffix)) as partial:
            figure.savefig(partial, dpi=150, metadata=metadata)


def _draw(axes: "Axes", curve: Curve, values: Mapping[float, float]) -> None:
    """Draws our values by dB as a line with filled markers, and the paper's dotted and hollow."""
    style, label = curve.style, _literal(curve.label)
    axes.plot(list(values), list(values.values()), ls=curve.line, lw=1.4, label=label, **style)
    axes.plot(list(curve.paper), list(curve.paper.values()), ls=":", lw=0.8, mfc="none", **style)


def _explain_paper(axes: "Axes", curves: Sequence[Curve], label: str) -> None:
    if any(curve.paper for curve in curves):
        axes.plot([], [], ":o", color="grey", mfc="none", lw=0.8, markersize=4.5, label=label)


def _draw_rates(axes: "Axes", curve: Curve) -> list[tuple[str, float]]:
    """Draws one curve. Returns the height of each thing drawn, with its key in `_MARKS` if any."""
    sound = {db: t.bler for db, t in curve.tallies.items() if t.block_errors and not t.unreliable}
    _draw(axes, curve, sound)
    drawn = [("", height) for height in (*curve.paper.values(), *sound.values())]
    color, least, floor = curve.style["color"], 1.0, {}
    for db, tally in sorted(curve.tallies.items()):
        if db in sound:
            axes.vlines(db, *tally.interval, color=color, lw=1)
            least, text = min(least, tally.bler), tally.text_interval
            if text and text[1] > 1.1 * tally.interval[1]:
                axes.vlines(db, *text, color=color, **_MARKS[_OVER_SENTENCES])
                drawn.append((_OVER_SENTENCES, 1))
            if tally.lower_bound and tally.lower_bound / tally.bler * tally.effective_errors >= 5:
                floor[db] = tally.lower_bound
        elif tally.unreliable and tally.effective_errors:
            axes.plot(db, tally.bler, color=color, **_MARKS[_UNRELIABLE])
            drawn.append((_UNRELIABLE, tally.bler))
        # A row of equal bounds would read as an error floor, so one is drawn only if it is news.
        elif not tally.unreliable and (high := tally.interval[1]) < least:
            axes.plot(db, high, color=color, **_MARKS[_UPPER_BOUND])
            drawn.append((_UPPER_BOUND, high))
            least = high / 10
    if floor:
        axes.plot(list(floor), list(floor.values()), color=color, **_MARKS[_PERFECT_SEARCH])
        drawn.append((_PERFECT_SEARCH, 1))
    return drawn


def _draw_limits(axes: "Axes", curves: Sequence[Curve], n: int, k: int) -> None:
    """Draws the normal approximation, and the bounds for the first curve with a source model."""
    points = [db for curve in curves for db in (*curve.tallies, *curve.paper)]
    grid = np.linspace(min(points) - 0.1, max(points) + 0.1, 100)
    values = np.maximum(normal_approximation(n, k, grid), 1e-30)
    axes.plot(grid, values, "-.", color="grey", lw=1.4, label="Normal approx., uniform source")
    for curve in [curve for curve in curves if curve.spectrum][:1]:
        chance, grid = np.array(curve.spectrum.split(), float), grid[::9]
        nats = SPECTRUM_NATS * np.arange(len(chance))
        bounds = np.array([source_bounds(n, k, db, nats, chance) for db in grid]).clip(1e-30).T
        for values, line, name in ((bounds[0], "--", "Random codes"), (bounds[1], "-", "Converse")):
            label = _literal(f"{name}, {curve.label}'s source")
            axes.plot(grid, values, line, color="#555555", lw=0.9, label=label)


def draw_bler(
    axes: "Axes", heading: str, curves: Sequence[Curve], bound: tuple[int, int] | None
) -> "Axes":
    """Draws error rates with 95% intervals. `bound` is the (n, k) to draw the limits for."""
    _label(axes, heading, "$E_b/N_0$ (dB)", "Block error rate")
    lowest = 3 * axes.get_ylim()[0] if axes.lines else 0.1
    drawn = [item for curve in curves for item in _draw_rates(axes, curve)]
    if bound is not None:
        _draw_limits(axes, curves, *bound)
    _explain_paper(axes, curves, "Paper")
    if unlike := unlike_the_paper(curves):
        axes.set_title(axes.get_title(), fontsize=10, pad=18)
        axes.text(0.5, 1.015, unlike, transform=axes.transAxes, ha="center", fontsize=8.5)
    for label, style in _MARKS.items():
        if label in dict(drawn):
            axes.plot([], [], color="grey", label=label, **style)
    axes.set_ylim(min([lowest, *(height for _, height in drawn)]) / 3, 1.5)
    return axes


def draw_time(axes: "Axes", heading: str, curves: Sequence[Curve]) -> "Axes":
    """Draws the mean decoding time of a block against Eb/N0."""
    _label(axes, heading, "$E_b/N_0$ (dB)", "Time per block (ms)")
    for curve in curves:
        _draw(axes, curve, {db: 1e3 * t.seconds / t.blocks for db, t in curve.tallies.items()})
    _explain_paper(axes, curves, "Paper (other hardware)")
    return axes


def draw_repeats(axes: "Axes", heading: str, tallies: Mapping[float, Tally]) -> "Axes":
    """Draws undetected errors against repeats, if blocks below a moving confidence are repeated."""
    share = "(share of blocks)"
    _label(axes, heading, f"Repeats requested {share}", f"Undetected errors {share}")
    is_drawn = False
    for db, tally in tallies.items():
        repeats = 1 - np.cumsum(tally.doubt_blocks) / tally.blocks
        undetected = np.cumsum(tally.doubt_errors) / tally.blocks
        shown = (repeats > 0) & (undetected > 0)
        is_drawn |= shown.any()
        label = f"{db:g} dB ({tally.block_errors} errors)"
        (line,) = axes.plot(repeats[shown], undetected[shown], "-o", markersize=4, label=label)
        axes.axhline(tally.bler, color=line.get_color(), ls=":", lw=0.8)
    axes.plot([], [], ":", color="grey", lw=0.8, label="With no repeats")
    axes.set_xscale("log")
    if not is_drawn:  # A logarithmic axis cannot scale itself to no points.
        axes.set_xlim(1e-4, 1)
    return axes


def draw_learning(axes: "Axes", heading: str, curves: Sequence[Curve]) -> "Axes":
    """Draws a stream's error rate over runs of messages that double in length."""
    _label(axes, heading, "Message", "Block error rate")
    several = len({db for curve in curves for db in curve.tallies}) > 1
    for curve in curves:
        for (db, tally), line in zip(curve.tallies.items(), itertools.cycle(("-", "--", ":"))):
            count, starts = len(tally.message_blocks), np.append(0, 4 * 2 ** np.arange(20))
            starts = starts[1.25 * starts < count]
            blocks = np.add.reduceat(tally.message_blocks, starts)
            errors = np.add.reduceat(tally.message_errors, starts)
            middle, some = np.sqrt((starts + 1) * np.append(starts[1:], count)), errors > 0
            low, high = np.array(list(map(clopper_pearson, errors, blocks))).T
            label, color = _literal(curve.label + f", {db:g} dB" * several), curve.style["color"]
            rates = np.where(some, errors / blocks, np.nan)
            axes.plot(middle, rates, ls=line, lw=1.4, label=label, **curve.style)
            axes.vlines(middle[some], low[some], high[some], color=color, lw=1)
            if not some.all():
                axes.plot(middle[~some], high[~some], color=color, **_MARKS[_UPPER_BOUND])
                axes.plot([], [], color="grey", label=_UPPER_BOUND, **_MARKS[_UPPER_BOUND])
    axes.set_xscale("log")
    return axes


def draw_column(axes: "Axes", results: Results, curves: Sequence[Curve], column: str) -> "Axes":
    """Draws a column of `results.csv`: throughput against Es/N0, and any other against Eb/N0."""
    x, rows = "esn0_db" if column == "throughput" else "ebn0_db", results.rows()
    _label(axes, title(results), f"$E_{x[1]}/N_0$ (dB)", _COLUMNS[column])
    axes.set_yscale("log" if column.endswith("scored") else "linear")
    for curve in curves:
        own = [row for row in rows if row["decoder"] == curve.decoder and row[column] is not None]
        if own and any(row[column] or axes.get_yscale() == "linear" for row in own):
            note = f"NACK by {own[0]['nack']}".replace("crc", "CRC") * bool(own[0]["nack"])
            _draw(axes, curve._replace(paper={}, note=note), {row[x]: row[column] for row in own})
    return axes


def _measured(results: Results) -> list[str]:
    """The columns that can be drawn."""
    rows = results.rows()
    return [name for name in _COLUMNS if any(row[name] is not None for row in rows)]


def plot(
    results: Results, ax: "Axes | None" = None, *, learning: bool = False, column: str = "bler"
) -> "Figure":
    """Draws every decoder's block error rate with its 95% interval, and returns the figure.

    Args:
      results: From `sweep` or `load_results`.
      ax: matplotlib axes to add to. Default: those of a new pyplot figure.
      learning: Draws a stream's rate against the number of the message instead.
      column: Or draws `throughput`, `wer`, `bleu`, `rouge`, `sbert`, `mean_scored` or `p99_scored`.
    """
    if not isinstance(results, Results) or not results:
        raise InputError("plot takes what sweep or load_results returns, with at least one point")
    if learning and results.settings["context"] != "stream":
        raise InputError('a learning curve needs a sweep with context="stream"')
    check_choice("column for these results", column, ("bler", *_measured(results)))
    axes = ax
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(figsize=_SIZE, layout="constrained")[1]
    taken = {str(line.get_color()) for line in axes.lines}
    shift = sum(color in taken for color in OTHER_COLOURS)
    drawn = [curve._replace(other=curve.other + shift) for curve in curves_of(results)]
    if learning:
        draw_learning(axes, title(results), drawn)
    elif column != "bler":
        draw_column(axes, results, drawn, column)
    else:
        draw_bler(axes, title(results), drawn, bound_size(results))
    return _add_legend(axes, below=ax is None or bool(axes.figure.legends))


def save_all(results: Results, folder: Path) -> list[str]:
    """Writes `bler` and whatever else was measured, and returns the figures' names."""
    heading, drawn = title(results), curves_of(results)
    figures = {"bler": draw_bler(new_axes(), heading, drawn, bound_size(results))}
    if results.settings["context"] == "stream":
        figures["learning"] = draw_learning(new_axes(), heading, drawn)
    for column in _measured(results):
        if not column.endswith("scored"):
            figures[column] = draw_column(new_axes(), results, drawn, column)
    for curve in reversed(drawn):
        tallies = curve.tallies.items()
        if judged := {db: t for db, t in tallies if t.has_confidence and t.block_errors > 9}:
            heading = f"{curve.label}: {heading.splitlines()[0]}"
            figures["repeats"] = draw_repeats(new_axes(), heading, judged)
            break
    for name, axes in figures.items():
        save(axes, folder / name)
    return list(figures)
