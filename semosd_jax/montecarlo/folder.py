"""Locks a sweep's folder, and decides which of its counts may be added to."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.montecarlo.identity import DECODER_FLAGS, UNRECORDED
from semosd_jax.montecarlo.results import run_file
from semosd_jax.montecarlo.results.collection import Point, Results
from semosd_jax.montecarlo.results.point_files import PointFiles
from semosd_jax.montecarlo.results.tally import Tally
from semosd_jax.runtime import devices

Repeats = Callable[[Point, Tally], bool]  # Whether a stored point's first errors come again.


@contextlib.contextmanager
def claimed(folder: Path, wanted: Results, repeats: Repeats) -> Iterator[Results]:
    """Holds the folder's lock, and yields the results to go on from: its own, or `wanted`."""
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
            _renew_digests(stored, wanted, repeats)
        _check_settings(folder, stored, wanted)
        stored.settings |= {name: x for name, x in wanted.settings.items() if x is not None}
        for name, entry in wanted.decoders.items():
            old = stored.decoders.get(name, entry)
            if old["revision"] != entry["revision"]:
                _revise(folder, stored, name, old["revision"], entry["revision"])
            elif "surprise" in old:  # It takes a pass over the corpus to compute.
                entry["surprise"] = old["surprise"]
            stored.decoders[name] = entry
        yield stored


def _renew_digests(stored: Results, wanted: Results, repeats: Repeats) -> None:
    """Gives a user's code its present digests, if only other versions or hardware changed them."""
    channel = wanted.settings.get("channel_digest")
    for name, new in wanted.decoders.items():
        old, curve = stored.decoders.get(name, new), stored.curve(name)
        old_channel = stored.settings.get("channel_digest")
        is_current = (old["revision"], old_channel) == (new["revision"], channel)
        is_same_number = old["revision"].partition("-")[0] == new["revision"].partition("-")[0]
        is_comparable = curve and is_same_number and (old_channel is None) == (channel is None)
        if is_current or not is_comparable or old.get("made_with") == new["made_with"]:
            continue
        db = max(curve, key=lambda db: curve[db].block_errors / curve[db].blocks)
        if repeats((name, db), curve[db]):
            old["revision"] = new["revision"]
            stored.settings |= {"channel_digest": channel} if channel else {}
            files.note(
                f"{name} was counted with other versions, and repeats its first errors at "
                f"{db:g} dB, so its counts go on"
            )


def _check_settings(folder: Path, stored: Results, wanted: Results) -> None:
    """Refuses to add counts of other settings to a folder. Another revision is no obstacle."""
    if stored.settings.get("code_digest") != wanted.settings["code_digest"]:
        raise InputError(
            f"{folder} holds a run with another code or encoder, {stored.settings['code']}: repeat "
            "its settings (with --systematic, if release 0.1.0 ran it on a generator) or choose "
            "another --out"
        )
    by_commands = all(run.settings.get("order") is not None for run in (stored, wanted))
    skipped = {"code", "corpus", "sentence_bytes"}  # Mere names: a digest stands for each.
    skipped |= {"prior", "lm"} - stored.settings.keys()  # A model is recorded once it is used.
    if not by_commands:
        skipped.update(DECODER_FLAGS)
    if "channel_digest" in wanted.settings:
        skipped.update(("channel", "bits_per_symbol"))
    compared = {
        name: x for name, x in (UNRECORDED | wanted.settings).items() if name not in skipped
    }
    files.check_same_settings(folder, UNRECORDED | stored.settings, compared)
    for name, new in wanted.decoders.items():
        old = stored.decoders.get(name, new)
        # Version 1 of the format has only the flags, which were compared above.
        settings = old.get("settings", new["settings"] if by_commands else None)
        if old["revision"] == new["revision"] and settings != new["settings"]:
            raise InputError(
                f"{folder} holds {name} as {settings or 'an earlier command ran it'}, "
                f"not as {new['settings']}: repeat its settings, or choose another name or --out"
            )


def _revise(folder: Path, results: Results, name: str, old: str, new: str) -> None:
    """Sets aside a decoder's counts and files of revision `old`, and brings back any of `new`."""
    before = results.curve(name)
    for db in before:
        results.superseded[name, old, db] = results.tallies.pop((name, db))
    for key in [key for key in results.superseded if key[:2] == (name, new)]:
        results.tallies[name, key[2]] = results.superseded.pop(key)
    if devices.is_leader():
        for db in before | results.curve(name):
            PointFiles(folder, name, db).revise(old, new)
        files.note(
            f"{name} has changed from revision {old} to {new}, so it is counted apart: its "
            f"earlier rows are in {folder / 'superseded.csv'}"
        )
