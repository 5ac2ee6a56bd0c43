"""A sweep's `run.json`, which holds its state, and the tables that are written from it."""

import csv
import importlib.metadata
import io
import math
import platform
from pathlib import Path
from typing import Any

import numpy as np

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.montecarlo.results.collection import Results
from semosd_jax.montecarlo.results.tally import SENTENCE_GROUPS, Tally
from semosd_jax.montecarlo.results.weighted import Weighted
from semosd_jax.runtime import devices
from semosd_jax.version import __version__

RUN_VERSION = 3

_NEEDED_SETTINGS = ("code", "channel", "n", "k", "context", "sbert", "corpus")
# These fields of a tally are stored as one line of text each, and not at all if empty.
_LISTS = ("message_blocks", "message_errors", "group_blocks", "trial_products")
_MAPS = {"by_sentence": float, "by_scored": int}  # Likewise, as words of key:value.
_NEW_IN_3 = ("scored", "transmissions", "undetected", "metrics", "metric_sums")


def environment() -> dict[str, Any]:
    """Versions and hardware, for a run's record."""
    versions = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "flax", "numpy")
    }
    versions |= {"python": platform.python_version(), "semosd-jax": __version__}
    return {"versions": versions, "devices": devices.describe()}


def read_run(folder: Path) -> dict[str, Any] | None:
    """A folder's `run.json`, of any version, or None if the folder is new."""
    record = folder / "run.json"
    if not record.exists():
        if (folder / "results.csv").exists():
            raise InputError(f"{folder} has a results.csv but no run.json: choose another --out")
        return None
    return files.read_versioned(record, "run", RUN_VERSION, oldest=1)


def results_of(run: dict[str, Any], folder: Path) -> Results:
    """The counts in a `run.json`, checked."""
    try:
        run = _from_version_1(run) if run["version"] == 1 else run
        run = _from_version_2(run) if run["version"] < 3 else run
        size, check = map(int, run["sentences_csv"])
        results = Results(dict(run["settings"]), sentences_csv=(size, check))
        if missing := [name for name in _NEEDED_SETTINGS if name not in results.settings]:
            raise KeyError(missing[0])
        for name, entry in run["decoders"].items():
            results.decoders[name] = {**entry, "revision": str(entry["revision"])}
            if "settings" in entry:  # Stored sweeps of `Adaptive` name an argument that is gone.
                results.decoders[name]["settings"] = entry["settings"].replace(", rescore=None", "")
            if not all(0 <= float(chance) <= 1 for chance in entry.get("surprise", "").split()):
                raise ValueError(f"the surprisal of {name} is not a distribution")
        for point in run["points"]:
            name, db = str(point["decoder"]), float(point["ebn0_db"])
            tally, revision = _unpacked(point), str(point["revision"])
            if revision == results.decoders[name]["revision"]:
                results.tallies[name, db] = tally
            else:
                results.superseded[name, revision, db] = tally
        tallies = [*results.values(), *results.superseded.values()]
        if len(tallies) != len(run["points"]) or not all(tally.blocks for tally in tallies):
            raise ValueError("a point is empty or listed twice")
    except (KeyError, TypeError, ValueError, OverflowError, AttributeError) as error:
        raise InputError(f"{folder / 'run.json'} is inconsistent: {summary(error)}") from None
    return results


def _from_version_1(run: dict[str, Any]) -> dict[str, Any]:
    """A run of version 1 as version 2, with every decoder at revision 1."""
    added = {"revision": "1", "judged_errors": 0, "unavoidable": 0.0, "corpus_size": 0}
    decoders = {str(point["decoder"]): {"revision": "1"} for point in run["points"]}
    return run | {"decoders": decoders, "points": [point | added for point in run["points"]]}


def _from_version_2(run: dict[str, Any]) -> dict[str, Any]:
    """A run of version 2 as version 3: BPSK, with no HARQ, sentences or scored patterns."""
    points = [
        point | {name: getattr(Tally(), name) for name in _NEW_IN_3} for point in run["points"]
    ]
    return run | {"points": points, "sentences_csv": [0, 0]}


def _unpacked(point: dict[str, Any]) -> Tally:
    """The tally of a stored point. Raises unless its counts are whole and consistent."""
    lists = {key: list(map(int, point.get(key, "").split())) for key in _LISTS}
    maps = {}
    for key, kind in _MAPS.items():
        pairs = (word.split(":") for word in point.get(key, "").split())
        maps[key] = {int(at): kind(value) for at, value in pairs}
    tally = _checked_sums(Tally, point | lists | maps | {"weighted": None, "metrics": {}})
    tally.metrics = {name: float(score) for name, score in point["metrics"].items()}
    if point.get("weighted") is not None:
        tally.weighted = _checked_sums(Weighted, point["weighted"])
    bins = np.array([tally.doubt_blocks, tally.doubt_errors], int).sum(1).tolist()
    stream = np.array([tally.message_blocks, tally.message_errors], int).sum(1).tolist()
    groups, count = tally.group_blocks, min(tally.corpus_size, SENTENCE_GROUPS)
    if not (
        tally.trial_errors <= tally.block_errors <= tally.blocks
        and tally.trial_errors <= tally.trials <= tally.blocks - tally.part_trial
        and tally.judged_errors <= tally.block_errors
        and len(tally.by_sentence) <= tally.corpus_size
        and (len(groups), sum(groups)) in ((0, 0), (count, tally.blocks))
        and len(tally.trial_products) in (0, 3)
        and tally.undetected <= tally.block_errors
        and (tally.transmissions or tally.blocks) >= tally.blocks
        and sum(tally.by_scored.values()) in (0, tally.blocks)
        and tally.model_blocks <= tally.blocks
        and bins in ([0, 0], [tally.blocks, tally.block_errors])
        and stream in ([0, 0], [tally.blocks, tally.block_errors])
    ):
        raise ValueError("its counts contradict each other")
    return tally


def _checked_sums(kind: Any, values: dict[str, Any]) -> Any:
    """A dataclass of stored sums. Each has its default's type and length, and none is negative."""
    for name, default in (fields := vars(kind())).items():
        value = values[name]
        is_sized = isinstance(default, list) and default
        if type(value) is not type(default) or (is_sized and len(value) != len(default)):
            raise TypeError(f"{name} is {value!r}")
        sums = np.hstack([0, *value.values()]) if isinstance(value, dict) else np.ravel(value)
        if not isinstance(value, str | None) and not all(0 <= x < math.inf for x in sums.tolist()):
            raise ValueError(f"{name} is {value}")
    return kind(**{name: values[name] for name in fields})


def _packed(tally: Tally) -> dict[str, Any]:
    """The fields of a tally as `run.json` stores them."""
    lines = {key: " ".join(map(str, getattr(tally, key))) for key in _LISTS}
    for key in _MAPS:
        lines[key] = " ".join(f"{at}:{x!r}" for at, x in sorted(getattr(tally, key).items()))
    fields = vars(tally) | lines | {"weighted": tally.weighted and vars(tally.weighted)}
    return {name: value for name, value in fields.items() if value != ""}


def load_results(folder: files.PathLike) -> Results:
    """The results that `sweep` or `sims.bler`, of this or any earlier release, left in a folder."""
    root = Path(folder).expanduser()
    if (run := read_run(root)) is None:
        raise InputError(f"{folder} has no run.json: give the folder of a sweep")
    return results_of(run, root)


def _every_tally(results: Results) -> dict[tuple[str, str, float], Tally]:
    """The current and the superseded tallies, by `(decoder, revision, ebn0_db)`."""
    current = {(n, results.decoders[n]["revision"], db): t for (n, db), t in results.items()}
    return current | results.superseded


def check_table(folder: Path, results: Results) -> None:
    """Refuses a `results.csv` that is torn, or ahead of `run.json`. A kill leaves it behind."""
    path, tallies = folder / "results.csv", _every_tally(results)
    if not path.exists():
        return
    try:
        text = files.read_bytes(path).decode("utf-8-sig")
        agrees = text.endswith("\n")
        for line in csv.DictReader(io.StringIO(text)):
            name = line["decoder"]
            name = name if name in results.decoders else name.removeprefix("'")
            tally = tallies[name, line.get("revision", "1"), float(line["ebn0_db"])]
            blocks = tally.blocks - int(line["blocks"])
            errors = tally.block_errors - int(line["block_errors"])
            agrees &= 0 <= errors <= blocks and None not in line.values()
    except (KeyError, TypeError, ValueError, AttributeError, csv.Error):
        agrees = False
    if not agrees:
        raise InputError(f"{path} is cut short or contradicts run.json: delete it to rebuild it")


def write_run(folder: Path, results: Results, flags: dict[str, Any] | None) -> None:
    """Writes `run.json`, then the tables."""
    points = [
        {"decoder": name, "ebn0_db": db, "revision": revision, **_packed(tally)}
        for (name, revision, db), tally in _every_tally(results).items()
    ]
    about = {"flags": flags, **environment(), "settings": results.settings}
    content = {**about, "decoders": results.decoders, "points": points}
    content["sentences_csv"] = results.sentences_csv
    files.write_versioned(folder / "run.json", "run", RUN_VERSION, content)
    tables = {
        "results.csv": results.rows(),
        "superseded.csv": results.rows(superseded=True),
        "stream.csv": results.stream_rows(),
    }
    for name, rows in tables.items():
        try:
            if rows:
                files.write_csv(folder / name, list(rows[0]), (row.values() for row in rows))
            else:
                (folder / name).unlink(missing_ok=True)
        except PermissionError:  # On Windows, while a spreadsheet has it open.
            files.note(
                f"{folder / name} is held open, so it is out of date: the counts are safe in "
                "run.json, and the same command rewrites it"
            )
