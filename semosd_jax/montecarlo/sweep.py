"""A resumable sweep over decoders and points."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax

from semosd_jax.decoders.base import Decoder
from semosd_jax.link.learning import Learning
from semosd_jax.montecarlo import folder as sweep_folder
from semosd_jax.montecarlo import settings as sweep_settings
from semosd_jax.montecarlo.results import run_file
from semosd_jax.montecarlo.results.collection import Point, Results
from semosd_jax.montecarlo.results.curves import STYLES
from semosd_jax.montecarlo.results.point_files import PointFiles, are_same
from semosd_jax.montecarlo.results.tally import MAX_BLOCKS, Limits, Tally
from semosd_jax.montecarlo.runners import protocol, surprisal
from semosd_jax.montecarlo.runners.engine import Engine
from semosd_jax.montecarlo.runners.importance.runner import ImportanceRunner, check_served
from semosd_jax.montecarlo.runners.plain import PlainRunner
from semosd_jax.montecarlo.runners.stream import StreamRunner
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.runtime import cores, devices

_SAVE_SECONDS = 2.0
_REPEAT_SECONDS = 60.0  # The most that is spent on checking a stored point.
_STREAM_BYTES = 128 * 2**20  # A state, its copies while it is saved, and a search's buffers.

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
        similarity: protocol.Similarity | None = None,
        settings: Mapping[str, Any] | None = None,
        flags: dict[str, Any] | None = None,
    ) -> None:
        self.decoders, self.points = dict(decoders), list(points)
        self.trials, self.limits, self.folder = trials, limits, folder
        self._similarity, self._flags = similarity, flags
        self.results = Results(sweep_settings.of_trials(trials) | dict(settings or {}))
        if limits.precision is not None:
            check_served(decoders.values(), trials, self.points, similarity is not None)
            self.results.settings["method"] = "importance"
        self._engines = {name: Engine(own, trials, limits) for name, own in decoders.items()}
        for name, decoder in decoders.items():
            runner_at = functools.partial(self._counting, name)
            self.results.decoders[name] = sweep_settings.of_decoder(
                decoder, trials, bool(settings), folder is not None, runner_at
            )
        self._blocks = functools.cache(lambda name: surprisal.of_corpus(trials, decoders[name]))
        self._unfinished: dict[Point, protocol.Runner] = {}
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> "Sweep":
        if self.folder is not None:
            claim = sweep_folder.claimed(self.folder, self.results, self._repeats)
            self.results = self._exits.enter_context(claim)
        return self

    def __exit__(self, *_: object) -> None:
        with self._exits:
            self.save()

    def _counting(
        self, name: str, ebn0_db: float, files: PointFiles | None = None
    ) -> protocol.Runner:
        """The runner without importance sampling."""
        decoder = self.decoders[name]
        if isinstance(decoder, Learning) and self.trials.context != "clean":
            return StreamRunner(decoder, self.trials, ebn0_db, files)
        return PlainRunner(self._engines[name], ebn0_db)

    def _runner(self, point: Point, files: PointFiles | None) -> protocol.Runner:
        if self.limits.precision is None:
            return self._counting(*point, files)
        (name, ebn0_db), engine = point, self._engines[point[0]]
        reads_text = self.trials.corpus is not None and engine.decoder.reads_context
        return ImportanceRunner(engine, ebn0_db, self._blocks(name) if reads_text else None, files)

    def _repeats(self, point: Point, stored: Tally) -> bool:
        """Whether the first blocks of a stored point fail again as they did, and no others."""
        assert self.folder is not None
        old = PointFiles(self.folder, *point).read_failures()
        blocks = stored.blocks if old is None else min(int(old.block[-1]) + 1, stored.blocks)
        limits = Limits(MAX_BLOCKS, blocks, _REPEAT_SECONDS, self.limits.precision and 1e-4)
        counted = 0
        for tally, new in protocol.run(self._runner(point, None), self.trials, Tally(), limits):
            if not are_same(old and old.between(counted, tally.blocks), new):
                return False
            counted = tally.blocks
        return True

    def save(self) -> None:
        """Puts the points in order and writes the folder."""
        results = self.results
        names = [*STYLES, *results.decoders]
        results.tallies = dict(sorted(results.items(), key=lambda p: (names.index(p[0][0]), p[0])))
        if self.folder and devices.is_leader() and (results.tallies or results.superseded):
            run_file.write_run(self.folder, results, self._flags)

    def is_done(self, point: Point) -> bool:
        """Whether a point has reached a limit."""
        tally = self.results.get(point, Tally())
        return bool(protocol.stop_reason(self.trials, tally, self.limits))

    def count_done(self) -> int:
        """How many points have."""
        return sum(self.is_done((name, db)) for name in self.decoders for db in self.points)

    def advance(self, point: Point, progress: Progress, max_seconds: float | None = None) -> None:
        """Runs one decoder at one point up to the limits, or to another time limit."""
        cores.side_by_side([self._task(point, progress, max_seconds)], 1)

    def _task(
        self, point: Point, progress: Progress, max_seconds: float | None = None
    ) -> cores.Task:
        limits, name, before = self.limits, point[0], self.results.get(point, Tally())
        if max_seconds is not None:
            limits = dataclasses.replace(limits, max_seconds=max_seconds)
        progress(*point, before)
        entry = self.results.decoders[name]
        if "surprise" not in entry and surprisal.gives_bounds(self.trials, self.decoders[name]):
            entry["surprise"] = surprisal.spectrum(self._blocks(name))
        if self.is_done(point):
            return
        files = PointFiles(self.folder, *point) if self.folder and devices.is_leader() else None
        # Several hosts must all decode the same blocks, and only the leader has the folder.
        shared = files if jax.process_count() == 1 else None
        runner = self._unfinished.pop(point, None) or self._runner(point, shared)
        saved = time.monotonic()
        batches = protocol.run(runner, self.trials, before, limits, self._similarity)
        while counted := (yield functools.partial(next, batches, None)):
            tally, failures = counted
            if failures and files:
                files.add_failures(failures)
            self.results.tallies[point] = tally
            if tally.stop_reason != "unfinished" or time.monotonic() - saved > _SAVE_SECONDS:
                self.save()
                runner.checkpoint(tally)
                saved = time.monotonic()
            progress(*point, tally)
        if not self.is_done(point):
            self._unfinished[point] = runner

    def run(self, progress: Progress | None = None) -> Results:
        """Takes every decoder at every point to a limit."""

        def in_turn(points: list[Point]) -> cores.Task:
            for point in points:
                yield from self._task(point, progress or (lambda *_: None))

        lanes = [[(name, ebn0_db) for ebn0_db in self.points] for name in self.decoders]
        count = self._side_by_side()
        if count > 1:
            # The poorest channel takes longest, so it starts first.
            apart = [lane for lane in lanes if self._is_thread_safe(lane[0][0])]
            points = sorted((point for lane in apart for point in lane), key=lambda p: p[1])
            lanes = [lane for lane in lanes if lane not in apart] + [[point] for point in points]
        cores.side_by_side(map(in_turn, lanes), count)
        return self.results

    def _is_thread_safe(self, name: str) -> bool:
        decoder = self.decoders[name]
        return isinstance(decoder, Learning) and decoder.is_thread_safe

    def _side_by_side(self) -> int:
        """How many points to run at once. A stream fills one core, where a batch fills all."""
        learning = [name for name, own in self.decoders.items() if isinstance(own, Learning)]
        if not learning or self.trials.context == "clean" or jax.device_count() > 1:
            return 1
        # Two decoders may share what neither guards, and so may two calls of the similarity.
        if self._similarity or sum(not self._is_thread_safe(name) for name in learning) > 1:
            return 1
        return cores.fitting(2 * _STREAM_BYTES)  # Two are open for each core.
