"""A sweep's folder. `run.json` holds its state; `results.csv` is written from that."""

import csv
import dataclasses
import io
import math
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from semosd_jax import files
from semosd_jax.errors import InputError, summary
from semosd_jax.montecarlo.engine import Failures
from semosd_jax.montecarlo.tally import Tally

RUN_VERSION = 1
FAILURES_VERSION = 1

Point = tuple[str, float]  # A decoder's name and Eb/N0.

# Known only once a decoder that uses the model has run, and decoders may be added later.
_MODELS = ("prior", "lm")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Writes atomically. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + value
        return f"{value:.6g}" if isinstance(value, float) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(cell, row) for row in rows)])
    files.write_bytes(path, text.getvalue().encode(errors="backslashreplace"))


def row(settings: dict[str, Any], point: Point, tally: Tally) -> dict[str, Any]:
    """A line of `results.csv`. None is an empty cell, for what was not measured."""
    blocks, whole = tally.blocks, settings["context"] == "decoded"
    return {
        "code": settings["code"],
        "channel": settings["channel"],
        "decoder": point[0],
        "ebn0_db": point[1],
        "blocks": blocks,
        "block_errors": tally.block_errors,
        "bler": tally.bler,
        "bler_low": tally.interval[0],
        "bler_high": tally.interval[1],
        "ber": tally.bit_errors / (blocks * settings["k"]) or math.nan,
        "seconds": tally.seconds,
        "stop_reason": tally.stop_reason,
        "bit_errors": tally.bit_errors,
        "mean_patterns": tally.patterns / blocks,
        "model_share": tally.model_blocks / blocks,
        "expected_errors": tally.expected_errors if tally.has_confidence else None,
        "sentences": tally.trials if whole else None,
        "sentence_errors": tally.trial_errors if whole else None,
        "sbert": 1 - tally.dissimilarity / blocks if settings["sbert"] else None,
        **{name: settings[name] for name in ("receiver", "order", "search", "bm_first", "corpus")},
    }


def read_run(folder: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The checked `run.json` of a folder made with these settings, or None for a new folder."""
    record = folder / "run.json"
    if not record.exists():
        if (folder / "results.csv").exists():
            raise InputError(f"{folder} has a results.csv but no run.json: choose another --out")
        return None
    run = files.read_versioned(record, "run", RUN_VERSION)
    stored = run.get("settings")
    known = stored if isinstance(stored, dict) else {}
    # A file's path or name may change; its digest stands for it.
    skipped = {"code", "corpus", *(name for name in _MODELS if name not in known)}
    files.check_same_settings(
        folder, stored, {n: v for n, v in settings.items() if n not in skipped}
    )
    try:
        _check_csv(folder / "results.csv", tallies_of(run))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{record} is inconsistent: {summary(error)}") from None
    return run


def tallies_of(run: dict[str, Any]) -> dict[Point, Tally]:
    """The counts in a `run.json`."""
    tallies = {(str(p["decoder"]), float(p["ebn0_db"])): Tally.from_json(p) for p in run["points"]}
    if len(tallies) != len(run["points"]) or not all(t.blocks for t in tallies.values()):
        raise ValueError("a point is empty or listed twice")
    return tallies


def _check_csv(path: Path, tallies: dict[Point, Tally]) -> None:
    """A kill between the two writes may leave the table behind `run.json`, but never ahead."""
    if not path.exists():
        return
    try:
        text = files.read_bytes(path).decode("utf-8-sig")
        agrees = text.endswith("\n")
        for line in csv.DictReader(io.StringIO(text)):
            tally = tallies[line["decoder"], float(line["ebn0_db"])]
            blocks = tally.blocks - int(line["blocks"])
            errors = tally.block_errors - int(line["block_errors"])
            agrees &= 0 <= errors <= blocks and None not in line.values()
    except (KeyError, TypeError, ValueError, csv.Error):
        agrees = False
    if not agrees:
        raise InputError(f"{path} is cut short or contradicts run.json: delete it to rebuild it")


def write_run(
    folder: Path, settings: dict[str, Any], about: dict[str, Any], tallies: dict[Point, Tally]
) -> None:
    """Writes the state, then the table."""
    points = [
        {"decoder": name, "ebn0_db": ebn0_db, **dataclasses.asdict(tally)}
        for (name, ebn0_db), tally in tallies.items()
    ]
    content = {**about, "settings": settings, "points": points}
    files.write_versioned(folder / "run.json", "run", RUN_VERSION, content)
    if rows := [row(settings, point, tally) for point, tally in tallies.items()]:
        write_csv(folder / "results.csv", list(rows[0]), (line.values() for line in rows))


def _failures_file(folder: Path, point: Point) -> Path:
    return folder / "failures" / f"{point[0]}_{point[1]:g}dB.npz"


def read_failures(folder: Path, point: Point) -> Failures | None:
    """A point's saved failures, if any."""
    path = _failures_file(folder, point)
    if not path.exists():
        return None
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
            if saved["version"] != FAILURES_VERSION:
                raise ValueError(f"it has format version {saved['version']}")
            return Failures(*(saved[name] for name in Failures._fields))
    except (KeyError, ValueError, OSError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} ({summary(error)}): delete it to go on") from None


def add_failures(folder: Path, point: Point, new: Failures) -> None:
    """Appends, in place of any that a killed run saved and did not count."""
    if (old := read_failures(folder, point)) is not None:
        old = old.rows(old.block < new.block[0])
        new = Failures(*map(np.concatenate, zip(old, new, strict=True)))
    with files.replacing(_failures_file(folder, point)) as partial:
        np.savez(partial, allow_pickle=False, version=FAILURES_VERSION, **new._asdict())
