"""A link's traffic: from a file, or made up so that a receiver can be watched with no data."""

from typing import Any

import numpy as np

from semosd_jax.io import files
from semosd_jax.io.corpora.fields import NoTextError
from semosd_jax.text.corpus import Corpus, load_corpus

_MESSAGES = 400
_BUOYS = ("KX41", "KX07", "TB22")


def load_traffic(
    source: files.PathLike, *, column: str | int | None = None, **options: Any
) -> Corpus:
    """A corpus file's messages in their order, repeats included. The options are `load_corpus`'s.

    Machines send JSON and rows of numbers too, so a file in which no field is named as the text is
    not refused: its lines are sent whole.
    """
    try:
        return load_corpus(source, column=column, repeats=True, **options)
    except NoTextError:
        lines = load_corpus(source, column="line", repeats=True, **options)
    files.note(f"every line of {source} is sent whole; --column takes one column, field or tag")
    return lines


def buoy_reports() -> Corpus:
    """Made-up reports of three weather buoys in turn: drifting readings, and at times a status."""
    rng = np.random.RandomState(0)  # Its stream is frozen, so the corpus never changes.
    typical, pace = np.array([14.0, 1012.0, 6.0, 220.0]), np.array([0.08, 0.15, 0.4, 5.0])
    readings = typical + 10 * pace * rng.normal(size=(len(_BUOYS), 4))
    lines = []
    for index in range(_MESSAGES):
        turn, minutes = index % len(_BUOYS), 360 + 2 * index
        readings[turn] += pace * rng.normal(size=4)
        water, pressure, wind, bearing = readings[turn]
        head = f"@{_BUOYS[turn]}|{minutes // 60 % 24:02d}{minutes % 60:02d}Z"
        if rng.random_sample() < 0.15:
            body = f"STS|VB={12.9 - index / 500:.2f}|FW=3.1.7|SEQ={index:05d}"
        else:
            wind_field = f"{bearing % 360:03.0f}/{abs(wind):.0f}"
            body = f"OBS|WT={water:.1f}|QNH={pressure:.1f}|WND={wind_field}"
        lines.append(f"{head}|{body}#".encode())
    return Corpus("buoy (generated)", tuple(lines), len(lines))
