"""FT8 in audio files: how long they are, and what WSJT-X and JTDX write in their headers."""

import os
import re
from collections.abc import Iterable, Iterator

from semosd_jax.io import files
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.station.audio import Audio, AudioRules, in_time_order, read_file
from semosd_jax.station.audio_catalogue import Catalogue

_COMMENT = re.compile(r"Mode=([^,;]+)[,;].*?Freq=(\d{1,6}[.,]\d+)")


def _dial_mhz(comment: str) -> float | None:
    """The frequency in a comment such as `Mode=FT8; Freq=14.074000`, or None for another mode."""
    header = _COMMENT.search(comment)
    if header and header[1] != "FT8":
        files.note(f"files that were saved in the mode {header[1]} are passed over")
        return None
    return float(header[2].replace(",", ".")) if header else 0.0


def _start(named: float, length_s: float) -> float:
    """When a file starts. One that holds a single slot may be named a second early or late."""
    slot = round(named / p.SLOT_S) * p.SLOT_S
    return slot if length_s <= p.ONE_SLOT_S and abs(named - slot) <= 1 else named


RULES = AudioRules(p.SLOT_S, p.SHORTEST_S, p.SLOT_S - 1, p.SAMPLE_RATE, _dial_mhz, _start)


def read_audio(
    paths: files.PathLike | Iterable[files.PathLike], channel: int | None = None
) -> Iterator[Audio]:
    """The audio of files and folders in time order, in pieces, for `Monitor.follow`.

    Args:
      paths: WAV, FLAC or whatever else libsndfile reads. A name such as `200101_120015.wav` gives
        the UTC of the first sample, and one with `14074000Hz` the dial frequency. Files that
        overlap in time get different sources.
      channel: From 1. By default the first that is within 20 dB of the loudest.

    Raises:
      InputError: At a damaged file, after the part of it that could be read.
    """
    catalogue = Catalogue()
    for file in in_time_order([paths] if isinstance(paths, str | os.PathLike) else paths):
        yield from read_file(file, RULES, catalogue, channel)
