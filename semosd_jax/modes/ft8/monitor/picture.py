"""A picture of a run: the last slots' waterfall with each message at its place, and a summary."""

import collections
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from semosd_jax.errors import check_integer
from semosd_jax.io import files, paths
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.modes.ft8.receiver.receiver import Decode

if TYPE_CHECKING:  # matplotlib is slow to import, and most programs never draw.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SYMBOL, _BINS = round(p.SYMBOL_S * p.SAMPLE_RATE), round(5000 / p.SPACING_HZ)
_KINDS = {"from the slot alone": "#0b4f8a", "needed the history": "#d55e00"}
_ADDED = "#fff3a0"
_SNRS_DB = np.arange(-34, 32, 2)
_SNR_EDGES_DB = np.r_[_SNRS_DB - 1, _SNRS_DB[-1] + 1]
_MAX_BARS = 240
_LENGTH = p.SYMBOLS * p.SYMBOL_S / p.SLOT_S  # Of a transmission, in slots.
_PANELS = (0.05, 0.58), (0.69, 0.30)  # The left edge and the width of each half of the summary.
_LABEL: dict[str, Any] = {"size": 6.5, "rotation": 90, "ha": "center", "va": "center"}
_LABEL["parse_math"] = False
_SLOT_INCHES, _SUMMARY_INCHES, _WIDTH_INCHES = 1.7, 2.8, 16


class _Row(NamedTuple):
    time: float
    label: str
    power_db: Float[np.ndarray, "symbols bins"]
    decodes: list[Decode]
    added: set[str]


class Waterfall:
    """A picture of the last slots and their messages. Its memory does not grow with the run.

    Args:
      slots: So many of the last are drawn. The summary covers all.
    """

    def __init__(self, slots: int = 24) -> None:
        check_integer("slots", slots, 1, 200)
        self._rows = collections.deque[_Row](maxlen=slots)
        self._by_snr = np.zeros((len(_KINDS), len(_SNRS_DB)), int)
        # Each bar has the messages of either kind and the slots. When they are many, pairs merge.
        self._bars, self._per_bar = np.zeros((_MAX_BARS, len(_KINDS) + 1), int), 1
        self._slots, self._first = 0, ""

    def add(self, slot: Slot) -> None:
        """Adds the next slot to the picture and to the counts."""
        frames = slot.audio[: len(slot.audio) // _SYMBOL * _SYMBOL].reshape(-1, _SYMBOL)
        level = np.abs(fft.rfft(frames * np.hanning(_SYMBOL)[None]))[:, :_BINS]
        floor = np.quantile(level[level > 0], 0.6) if level.any() else 1
        power_db = (20 * np.log10(level / floor + 1e-3)).astype(np.float32)
        self._rows.append(_Row(slot.time, slot.clock(), power_db, slot.decodes, set()))
        self._first = self._first or slot.clock(
            "%Y-%m-%d %H:%M:%S UTC" if slot.is_utc else "%H:%M:%S"
        )
        if self._slots == _MAX_BARS * self._per_bar:
            pairs = self._bars[::2] + self._bars[1::2]
            self._bars, self._per_bar = np.vstack([pairs, 0 * pairs]), 2 * self._per_bar
        bar, self._slots = self._bars[self._slots // self._per_bar], self._slots + 1
        bar[-1] += 1
        for decode in slot.decodes:
            bar[kind := int(decode.from_history)] += 1
            self._by_snr[kind, np.abs(_SNRS_DB - decode.snr_db).argmin()] += 1

    def mark(self, time: float, messages: Collection[str]) -> None:
        """Highlights those messages of the slot at `time` that another program's log lacks."""
        for row in self._rows:
            row.added.update(messages if row.time == time else ())

    def summary(self) -> str:
        """The counts of the run, in a line."""
        alone, helped = self._by_snr.sum(1)
        return (
            f"{self._slots:,} slot(s), {alone + helped:,} messages, {helped:,} needed the history"
        )

    def figure(self) -> "Figure":
        """The picture, as a matplotlib figure."""
        from matplotlib.figure import Figure

        rows_inches = _SLOT_INCHES * max(len(self._rows), 1)
        height = rows_inches + _SUMMARY_INCHES + 1.3
        figure = Figure(figsize=(_WIDTH_INCHES, height))
        figure.suptitle(f"FT8 from {self._first}: {self.summary()}", y=1 - 0.12 / height)
        top = (rows_inches + 1.6) / height, (_SUMMARY_INCHES - 1.1) / height
        self._draw_summary(*(figure.add_axes((x, top[0], w, top[1])) for x, w in _PANELS))
        self._draw_rows(figure.add_axes((0.05, 0.5 / height, 0.94, rows_inches / height)))
        return figure

    def save(self, path: files.PathLike) -> None:
        """Replaces an image file in one step, so that a viewer never sees half of it."""
        with files.replacing(paths.local(path)) as partial:
            self.figure().savefig(partial, dpi=110)

    def _draw_summary(self, by_time: "Axes", by_snr: "Axes") -> None:
        from matplotlib.patches import Patch

        bars = self._bars[self._bars[:, -1] > 0]
        edges = np.r_[0, bars[:, -1].cumsum()] * p.SLOT_S / 60
        means = bars[:, :-1].T / bars[None, :, -1]
        for axes, at, counts in (by_time, edges, means), (by_snr, _SNR_EDGES_DB, self._by_snr):
            for total, colour in reversed([*zip(counts.cumsum(0), _KINDS.values(), strict=True)]):
                if len(total):
                    axes.stairs(total, at, fill=True, color=colour)
        by_time.set(xlabel="Minutes decoded", ylabel="Messages a slot")
        by_snr.set(xlabel="SNR in 2,500 Hz (dB)", ylabel="Messages")
        keys = [Patch(color=colour, label=name) for name, colour in _KINDS.items()]
        if any(row.added for row in self._rows):
            keys.append(Patch(color=_ADDED, label="not in the other program's log"))
        by_time.legend(
            handles=keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False
        )

    def _draw_rows(self, axes: "Axes") -> None:
        """Draws the spectrograms, and each decode's box and label. Time runs down, by 1 a slot."""
        from matplotlib.collections import PatchCollection
        from matplotlib.patches import Rectangle

        high_hz, boxes, colours = 3000.0, [], list(_KINDS.values())
        for at, row in enumerate(self._rows):
            extent = (-p.SPACING_HZ / 2, (_BINS - 0.5) * p.SPACING_HZ, at + 1, at)
            axes.imshow(row.power_db, "Greys", vmin=-5, vmax=55, extent=extent, aspect="auto")
            axes.axhline(at, color="black", linewidth=0.6)
            for decode in row.decodes:
                low_hz = decode.frequency_hz - p.SPACING_HZ / 2
                colour = colours[decode.from_history]
                start = at + np.clip((p.START_S + decode.dt_s) / p.SLOT_S, 0, 1 - _LENGTH)
                boxes.append(Rectangle((low_hz, start), p.WIDTH_HZ, _LENGTH, ec=colour, fc="none"))
                high_hz = max(high_hz, low_hz + 2 * p.WIDTH_HZ)
            for decode, hz in _spread(row.decodes, high_hz / 165):
                back = _ADDED if decode.message in row.added else "white"
                axes.text(
                    *(hz, at + 0.5, decode.message),
                    color=colours[decode.from_history],
                    weight="bold" if decode.from_history else "normal",
                    bbox={"fc": back, "ec": "none", "alpha": 0.85, "pad": 0.3},
                    **_LABEL,
                )
        axes.add_collection(PatchCollection(boxes, match_original=True, linewidths=0.6))
        axes.set(xlim=(100, high_hz), ylim=(max(len(self._rows), 1), 0), xlabel="Frequency (Hz)")
        axes.set_yticks(np.arange(len(self._rows)) + 0.5, [row.label for row in self._rows])
        axes.tick_params(top=True, labeltop=True)


def _spread(decodes: list[Decode], apart_hz: float) -> list[tuple[Decode, float]]:
    """Each decode with its label's frequency, as near its signal as keeps the labels apart."""
    from scipy.optimize import isotonic_regression

    ordered = sorted(decodes, key=lambda decode: decode.frequency_hz)
    steps = apart_hz * np.arange(len(ordered))
    middles = np.array([decode.frequency_hz for decode in ordered]) + 3.5 * p.SPACING_HZ
    places = isotonic_regression(middles - steps).x + steps if ordered else []
    return list(zip(ordered, places, strict=True))
