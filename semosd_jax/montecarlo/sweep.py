"""A resumable sweep over decoders and points."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any

import filelock
import jax

from semosd_jax.cli.decoders import DECODERS
from semosd_jax.decoders.base import Decoder
from semosd_jax.errors import InputError, InputWarning
from semosd_jax.montecarlo import settings as sweep_settings
from semosd_jax.montecarlo.results import point_files, run_file
from semosd_jax.montecarlo.results.collection import Point, Results
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners import surprisal as surprise
from semosd_jax.montecarlo.runners.engine import Runner, Similarity
from semosd_jax.montecarlo.runners.importance.runner import WeightedRunner, check_served
from semosd_jax.montecarlo.runners.stream import LinkRunner
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.receivers.stream.adaptive import Adaptive
from semosd_jax.runtime import devices

_SAVE_SECONDS = 2.0
_MEMORY_SECONDS = 30.0  # A stream's memory takes half a second to save.

Progress = Callable[[str, float, Tally], None]


class Sweep:
    """A context manager that holds the folder's lock, if there is one, and saves on the way out.

    Args:
      decoders: By name.
      points: Eb/N0 in dB.
      trials: What is sent.
      limits: Where a point stops.
      folder: Where to keep the results, or None.
      similarity: Compares the text of wrong blocks.
      settings: What a command adds to those of `trials`.
      flags: A command's, for the record.
    """

    def __init__(
        self,
        decoders: Mapping[str, Decoder],
        points: Iterable[float],
        trials: Trials,
        limits: Limits,
        folder: Path | None = None,
        similarity: Similarity | None = None,
        settings: Mapping[str, Any] | None = None,
        flags: dict[str, Any] | None = None,
    ) -> None:
        self.decoders, self.points = dict(decoders), list(points)
        self.trials, self.limits, self.folder, self._flags = trials, limits, folder, flags
        self.results = Results(sweep_settings.of_trials(trials) | dict(settings or {}))
        if limits.precision is not None:
            check_served(decoders.values(), trials, self.points, similarity is not None)
            self.results.settings["method"] = "importance"
        self._runners: dict[str, Runner] = {}
        for name, decoder in decoders.items():
            entry = sweep_settings.of_decoder(decoder, bool(settings), folder is not None)
            self.results.decoders[name] = entry
            self._runners[name] = self._runner(name, similarity)
        self._lock: filelock.BaseFileLock | None = None

    def _runner(self, name: str, similarity: Similarity | None) -> Runner:
        decoder, trials = self.decoders[name], self.trials
        # Several hosts must all decode the same blocks, and only the leader has the folder.
        folder = self.folder if jax.process_count() == 1 else None
        if self.limits.precision is not None:
            weighted = WeightedRunner(decoder, trials)
            if folder is not None:
                weighted.recall = lambda db: point_files.recall_proposal(folder, (name, db))
                weighted.keep = lambda db, own: point_files.save_proposal(folder, (name, db), own)
            return weighted
        if isinstance(decoder, Adaptive) and trials.context != "clean":
            link = LinkRunner(decoder, trials, similarity)
            if folder is not None:
                link.recall = lambda db, at: point_files.recall_memory(folder, (name, db), at)
            return link
        return Runner(decoder, trials, self.limits.max_blocks, similarity)

    @property
    def _writable(self) -> Path | None:
        return self.folder if devices.is_leader() else None

    def __enter__(self) -> "Sweep":
        if self.folder is not None:
            try:
                if (run := devices.from_leader(self._claim)) is not None:
                    self._continue(self.folder, run_file.results_of(run, self.folder))
            except BaseException:
                self._release()
                raise
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            self.save()
        finally:
            self._release()

    def _release(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def _claim(self) -> dict[str, Any] | None:
        assert self.folder is not None
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = filelock.FileLock(self.folder / ".lock", blocking=False)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"another run is writing {self.folder}: choose another --out"
            ) from None
        if (run := run_file.read_run(self.folder)) is not None:
            stored = run_file.results_of(run, self.folder)
            sweep_settings.check_same(self.folder, stored, self.results)
            run_file.check_table(self.folder, stored)
        return run

    def _continue(self, folder: Path, stored: Results) -> None:
        """Takes over the stored counts, and sets aside those that another revision made."""
        wanted = self.results
        stored.settings |= {name: x for name, x in wanted.settings.items() if x is not None}
        for name, entry in wanted.decoders.items():
            old, new = stored.decoders.get(name, entry)["revision"], entry["revision"]
            if old != new:
                before = set(stored.curve(name))
                stored.revise(name, new)
                if self._writable:
                    point_files.revise(folder, name, before | set(stored.curve(name)), old, new)
                    warnings.warn(
                        f"{name} has changed from revision {old} to {new}, so it is counted "
                        f"apart: its earlier rows are in {folder / 'superseded.csv'}",
                        InputWarning,
                        stacklevel=1,
                    )
            kept = stored.decoders.get(name, {}) if old == new else {}
            stored.decoders[name] = entry | {key: kept[key] for key in kept.keys() & {"surprise"}}
        self.results = stored

    def save(self) -> None:
        """Puts the points in order and writes the folder."""
        results = self.results
        names = [*DECODERS, *results.decoders]
        results.tallies = dict(sorted(results.items(), key=lambda p: (names.index(p[0][0]), p[0])))
        if self._writable and (results.tallies or results.superseded):
            run_file.write_run(self._writable, results, self._flags)

    def is_done(self, point: Point) -> bool:
        """Whether a point has reached a limit."""
        tally = self.results.get(point, Tally())
        return bool(self._runners[point[0]].stop_reason(tally, self.limits))

    def advance(self, point: Point, progress: Progress, max_seconds: float | None = None) -> None:
        """Runs one decoder at one point up to the limits, or to another time limit."""
        limits, runner, folder = self.limits, self._runners[point[0]], self._writable
        if max_seconds is not None:
            limits = dataclasses.replace(limits, max_seconds=max_seconds)
        saved = remembered = time.monotonic()
        before = self.results.get(point, Tally())
        progress(*point, before)
        self._note_surprise(point[0])
        for tally, failures in runner.run(point[1], before, limits):
            if failures and folder:
                point_files.add_failures(folder, point, failures)
            self.results.tallies[point] = tally
            finished = tally.stop_reason != "unfinished"
            if finished or time.monotonic() - saved > _SAVE_SECONDS:
                self.save()
                saved = time.monotonic()
                if folder and (finished or saved - remembered > _MEMORY_SECONDS):
                    self._remember(folder, point, tally)
                    remembered = saved
            progress(*point, tally)

    def _note_surprise(self, name: str) -> None:
        """Keeps what the plot's bounds need: the text's surprise under a MAP decoder's source."""
        entry, decoder = self.results.decoders[name], self.decoders[name]
        if "surprise" not in entry and surprise.gives_bounds(self.trials, decoder):
            entry["surprise"] = surprise.spectrum(self._runners[name].corpus_blocks)

    def _remember(self, folder: Path, point: Point, tally: Tally) -> None:
        runner = self._runners[point[0]]
        if tally.stop_reason == "end_of_stream":
            point_files.forget_memory(folder, point)
        elif isinstance(runner, LinkRunner) and (kept := runner.checkpoint(point[1], tally.trials)):
            point_files.save_memory(folder, point, *kept)

    def run(self, progress: Progress | None = None) -> Results:
        """Takes every decoder at every point to a limit."""
        for name in self.decoders:
            for ebn0_db in self.points:
                self.advance((name, ebn0_db), progress or (lambda *_: None))
        return self.results
