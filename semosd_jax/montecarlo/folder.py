"""Takes a sweep's folder, and decides which of its counts may be added to."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from semosd_jax.errors import InputWarning
from semosd_jax.io import files
from semosd_jax.montecarlo import settings
from semosd_jax.montecarlo.results import run_file
from semosd_jax.montecarlo.results.collection import Point, Results
from semosd_jax.montecarlo.results.point_files import PointFiles
from semosd_jax.montecarlo.results.tally import Tally
from semosd_jax.runtime import devices

Repeats = Callable[[Point, Tally], bool]  # Whether a point's first errors come again, as stored.
# Some folders have this after the digest of a pretrained rescorer, which alone identifies it.
_RESCORERS_PARTS = ", model=<your own>, tokenizer=<your own>, vocabulary=<your own>"


@contextlib.contextmanager
def claimed(folder: Path, wanted: Results, repeats: Repeats) -> Iterator[Results]:
    """Holds the folder's lock, and gives the results to go on from."""
    with contextlib.ExitStack() as held:

        def read() -> dict[str, Any] | None:
            held.enter_context(files.locked(folder))
            if (run := run_file.read_run(folder)) is not None:
                run_file.check_table(folder, run_file.results_of(run, folder))
            return run

        if (run := devices.from_leader(read)) is None:
            yield wanted
            return
        stored = run_file.results_of(run, folder)
        if jax.process_count() == 1:  # Other hosts cannot read the failed blocks.
            _recognise(stored, wanted, repeats)
        settings.check_same(folder, stored, wanted)
        _continue(folder, stored, wanted)
        yield stored


def _recognise(stored: Results, wanted: Results, repeats: Repeats) -> None:
    """Gives the stored code its present digests, if other versions or hardware changed those."""
    channel = wanted.settings.get("channel_digest")
    for name, new in wanted.decoders.items():
        old, curve = stored.decoders.get(name, new), stored.curve(name)
        before = old["revision"], stored.settings.get("channel_digest")
        if before == (new["revision"], channel) or old.get("made_with") == new["made_with"]:
            continue
        is_same_kind = old["revision"].partition("-")[0] == new["revision"].partition("-")[0]
        if not (curve and is_same_kind and (before[1] is None) == (channel is None)):
            continue
        db = max(curve, key=lambda db: curve[db].block_errors / curve[db].blocks)
        if repeats((name, db), curve[db]):
            old["revision"] = new["revision"]
            if "settings" in old:
                old["settings"] = old["settings"].replace(_RESCORERS_PARTS, "")
            stored.settings |= {"channel_digest": channel} if channel else {}
            message = f"{name} was counted with other versions, and repeats its first errors at "
            warnings.warn(f"{message}{db:g} dB, so its counts go on", InputWarning, stacklevel=1)


def _continue(folder: Path, stored: Results, wanted: Results) -> None:
    """Takes the wanted settings, and sets aside the counts that another revision made."""
    stored.settings |= {name: x for name, x in wanted.settings.items() if x is not None}
    for name, entry in wanted.decoders.items():
        kept = stored.decoders.get(name, entry)
        old, new = kept["revision"], entry["revision"]
        if old != new:
            before, kept = set(stored.curve(name)), {}
            stored.revise(name, new)
            if devices.is_leader():
                for db in before | set(stored.curve(name)):
                    PointFiles(folder, name, db).revise(old, new)
                warnings.warn(
                    f"{name} has changed from revision {old} to {new}, so it is counted apart: its "
                    f"earlier rows are in {folder / 'superseded.csv'}",
                    InputWarning,
                    stacklevel=1,
                )
        stored.decoders[name] = entry | {key: kept[key] for key in kept.keys() & {"surprise"}}
