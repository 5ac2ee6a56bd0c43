"""A resumable sweep over decoders and points. A point is one decoder at one Eb/N0."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax

from semosd_jax.decoders.base import Decoder
from semosd_jax.errors import InputError
from semosd_jax.link.learning import Learning
from semosd_jax.montecarlo import identity
from semosd_jax.montecarlo.folder import claimed
from semosd_jax.montecarlo.metrics.sentences import Metrics
from semosd_jax.montecarlo.results import run_file
from semosd_jax.montecarlo.results.collection import Point, Results
from semosd_jax.montecarlo.results.curves import STYLES
from semosd_jax.montecarlo.results.point_files import PointFiles, are_same
from semosd_jax.montecarlo.results.tally import MAX_BLOCKS, Limits, Tally
from semosd_jax.montecarlo.runners import counting, surprisal
from semosd_jax.montecarlo.runners.counting import Runner
from semosd_jax.montecarlo.runners.engine import Engine
from semosd_jax.montecarlo.runners.importance.sampler import Sampler, check_served
from semosd_jax.montecarlo.runners.sentences import SentenceReader
from semosd_jax.montecarlo.runners.stream import Stream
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
      similarity: Compares the text of wrong blocks with what was sent.
      settings: A command's `Results.settings`. Default: those of `trials`.
      flags: A command's flags, which `run.json` records.
      metrics: Scores whole sentences.
    """

    def __init__(
        self,
        decoders: Mapping[str, Decoder],
        points: Iterable[float],
        trials: Trials,
        limits: Limits,
        folder: Path | None = None,
        similarity: counting.Similarity | None = None,
        settings: Mapping[str, Any] | None = None,
        flags: dict[str, Any] | None = None,
        metrics: Metrics | None = None,
    ) -> None:
        self.decoders, self.points = dict(decoders), list(points)
        self.trials, self.limits, self.folder = trials, limits, folder
        self._similarity, self._flags = similarity, flags
        self._sentences = SentenceReader(trials, metrics, folder)
        self.results = Results(dict(settings or identity.run_settings(trials)))
        if metrics is not None:
            self.results.settings["metrics"] = metrics.setting
        if limits.precision is not None:
            check_served(decoders.values(), trials, self.points, similarity is not None)
            self.results.settings["method"] = "importance"
        run = {name: _as_run(name, decoder, trials) for name, decoder in decoders.items()}
        self._engines = {name: Engine(decoder, trials, limits) for name, decoder in run.items()}
        for name, decoder in decoders.items():
            entry = self.results.decoders[name] = {"revision": str(decoder.revision)}
            if folder is not None:
                runner_at = functools.partial(self._plain_runner, name)
                entry |= identity.stored_entry(decoder, trials, runner_at)
            if trials.harq is not None:
                entry["nack"] = trials.harq.nack_of(decoder)
            if settings is None:
                self.results.decoders[name]["columns"] = _own_columns(decoder)
        self._blocks = functools.cache(lambda name: surprisal.of_corpus(trials, decoders[name]))
        self._paused: dict[Point, Runner] = {}
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> "Sweep":
        if self.folder is not None:
            with contextlib.ExitStack() as held:
                self.results = held.enter_context(claimed(self.folder, self.results, self._repeats))
                self._sentences.open(self.results)
                self._exits = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._exits:
            self._save()

    def is_done(self, point: Point) -> bool:
        """Whether a point has reached a limit."""
        tally = self.results.get(point, Tally())
        return bool(counting.stop_reason(self.trials, tally, self.limits))

    def advance(self, point: Point, progress: Progress, max_seconds: float) -> None:
        """Runs one point to a limit, or until it has taken `max_seconds` in all."""
        limits = dataclasses.replace(self.limits, max_seconds=max_seconds)
        cores.side_by_side([self._task([point], limits, progress)], 1)

    def run(self, progress: Progress) -> None:
        """Takes every point to a limit. A stream fills one core, so several may run at once."""
        learning = {name: own for name, own in self.decoders.items() if isinstance(own, Learning)}
        safe = [name for name, decoder in learning.items() if decoder.is_thread_safe]
        has_streams = learning and self.trials.context != "clean" and jax.device_count() == 1
        # Two decoders may share what neither guards, and so may two calls of the similarity.
        if has_streams and len(learning) - len(safe) <= 1 and not self._similarity:
            threads = cores.fitting(2 * _STREAM_BYTES)  # Two tasks are open for each thread.
        else:
            threads = 1
        apart = safe if threads > 1 else []
        tasks = [[(name, db) for db in self.points] for name in self.decoders if name not in apart]
        # The poorest channel takes longest, so it starts first.
        tasks += [[(name, db)] for db in sorted(self.points) for name in apart]
        cores.side_by_side((self._task(points, self.limits, progress) for points in tasks), threads)

    def _task(self, points: list[Point], limits: Limits, progress: Progress) -> cores.Task:
        """Runs points one after another, yielding the decoding of each batch as a piece of work."""
        for point in points:
            name, before = point[0], self.results.get(point, Tally())
            progress(*point, before)
            entry = self.results.decoders[name]
            if "surprise" not in entry and surprisal.gives_bounds(self.trials, self.decoders[name]):
                entry["surprise"] = surprisal.spectrum(self._blocks(name))
            if self.is_done(point):
                continue
            files = PointFiles(self.folder, *point) if self.folder and devices.is_leader() else None
            # Several hosts must all decode the same blocks, and only the leader has the folder.
            shared = files if jax.process_count() == 1 else None
            runner = self._paused.pop(point, None) or self._runner(*point, shared)
            saved = time.monotonic()
            batches = counting.run(runner, self.trials, before, limits, self._similarity)
            while counted := (yield functools.partial(next, batches, None)):
                tally, failures, batch = counted
                if failures and files:
                    files.add_failures(failures)
                self._sentences.read(self.results, point, tally, batch)
                self.results.tallies[point] = tally
                if tally.stop_reason != "unfinished" or time.monotonic() - saved > _SAVE_SECONDS:
                    self._save()
                    runner.checkpoint(tally)
                    saved = time.monotonic()
                progress(*point, tally)
            if not self.is_done(point):
                self._paused[point] = runner

    def _plain_runner(self, name: str, ebn0_db: float, files: PointFiles | None = None) -> Runner:
        """The runner that counts a point's trials as they are, with no importance sampling."""
        decoder = self.decoders[name]
        if isinstance(decoder, Learning) and self.trials.context != "clean":
            stream = Stream(decoder, self.trials, ebn0_db, files)
            return Runner(stream.batches, checkpoint=stream.checkpoint)
        return Runner(functools.partial(self._engines[name].plain_batches, ebn0_db))

    def _runner(self, name: str, ebn0_db: float, files: PointFiles | None = None) -> Runner:
        """The runner of a point, by the sweep's method."""
        if self.limits.precision is None:
            return self._plain_runner(name, ebn0_db, files)
        reads_text = self.trials.corpus is not None and self.decoders[name].reads_context
        text = self._blocks(name) if reads_text else None
        sampler = Sampler(self._engines[name], ebn0_db, text, files)
        return Runner(sampler.batches, sampler.add)

    def _repeats(self, point: Point, stored: Tally) -> bool:
        """Whether the first blocks of a stored point fail again as they did, and no others."""
        assert self.folder is not None
        old = PointFiles(self.folder, *point).read_failures()
        blocks = stored.blocks if old is None else min(int(old.block[-1]) + 1, stored.blocks)
        limits = Limits(MAX_BLOCKS, blocks, _REPEAT_SECONDS, self.limits.precision and 1e-4)
        counted = 0
        for tally, new, _ in counting.run(self._runner(*point), self.trials, Tally(), limits):
            if not are_same(old and old.between(counted, tally.blocks), new):
                return False
            counted = tally.blocks
        return True

    def _save(self) -> None:
        """Sorts the points, our decoders first, and writes the folder if there is one."""
        results = self.results
        names = [*STYLES, *results.decoders]
        results.tallies = dict(sorted(results.items(), key=lambda p: (names.index(p[0][0]), p[0])))
        if self.folder and devices.is_leader() and (results.tallies or results.superseded):
            self._sentences.write(results)
            run_file.write_run(self.folder, results, self._flags)


def _as_run(name: str, decoder: Decoder, trials: Trials) -> Decoder:
    """The decoder in the form that these trials need."""
    if trials.harq is None:
        return decoder
    if isinstance(decoder, Learning) and trials.context != "clean":
        raise InputError(f"{name} decides whole messages, so with HARQ its context must be clean")
    return trials.harq.prepared(name, decoder)


def _own_columns(decoder: Decoder) -> dict[str, Any]:
    """The cells of `results.csv` that a command takes from its flags, read off a decoder."""
    found = {name: getattr(decoder.ungated, name, None) for name in ("order", "search")}
    cells = {name: x if isinstance(x, int | str) else None for name, x in found.items()}
    return cells | {"bm_first": decoder.ungated is not decoder}
