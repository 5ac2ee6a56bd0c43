"""A resumable sweep over decoders and points, kept in one folder."""

import dataclasses
import hashlib
import importlib.metadata
import platform
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace, TracebackType
from typing import Any

import filelock
import numpy as np

import semosd_jax
from semosd_jax import MAP, SemOSD, devices
from semosd_jax.errors import InputError
from semosd_jax.montecarlo import results
from semosd_jax.montecarlo.engine import KEPT_FAILURES, Runner, Similarity
from semosd_jax.montecarlo.results import Point
from semosd_jax.montecarlo.tally import Limits, Tally
from semosd_jax.priors import weights
from sims import options, setup

_SAVE_SECONDS = 2.0


def environment() -> dict[str, Any]:
    """Versions and hardware, for a run's record."""
    versions = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "flax", "numpy")
    }
    versions |= {"python": platform.python_version(), "semosd-jax": semosd_jax.__version__}
    return {"versions": versions, "devices": devices.describe()}


class Sweep:
    """A context manager that holds the folder's lock and saves on the way out."""

    def __init__(self, args: SimpleNamespace, similarity: Similarity | None = None) -> None:
        self.code = setup.make_code(args)
        self.trials = setup.make_trials(args, self.code)
        self.decoders = setup.make_decoders(args, self.code, self.trials.channel, "bm,osd,semosd")
        self.points = options.parse_ebn0(args.ebn0)
        self.limits = Limits(args.min_errors, args.max_blocks, args.max_seconds)
        self.settings = self._settings(args, similarity is not None)
        self.tallies: dict[Point, Tally] = {}
        self._flags = vars(args)
        self._runners = {
            name: Runner(decoder, self.trials, args.max_blocks, similarity)
            for name, decoder in self.decoders.items()
        }
        # By default other settings go to another folder, and the same ones continue this one.
        tag = hashlib.sha256(repr(self.settings).encode()).hexdigest()[:6]
        self.folder = Path(args.out or f"runs/{self.code.name}_{args.channel}_{tag}").expanduser()
        self._lock = filelock.FileLock(self.folder / ".lock", blocking=False)

    def _settings(self, args: SimpleNamespace, sbert: bool) -> dict[str, Any]:
        """All that decides a count."""
        corpus = self.trials.corpus
        if sbert and corpus is None:
            raise InputError("--sbert compares text, and this run sends random bits")
        names = (*options.CHANNEL, *options.DECODER, "context", "seed", "sentence_bytes")
        settings = {
            "code": self.code.name,
            "code_digest": self.code.digest,
            "n": self.code.n,
            "k": self.code.k,
            "corpus": Path(corpus.name).name if corpus else "random",
            "corpus_digest": corpus.digest if corpus else "random",
            **{name: getattr(args, name) for name in names if name not in ("prior", "lm")},
            "sbert": Path(args.sbert_model).name if sbert else None,
        }
        for decoder in map(setup.unwrapped, self.decoders.values()):
            if isinstance(decoder, SemOSD) and "prior" not in settings:
                settings["prior"] = weights.digest(decoder.prior)
            if isinstance(decoder, MAP):
                settings["lm"] = weights.digest(decoder.lm)
        return settings

    def __enter__(self) -> "Sweep":
        try:
            run = devices.from_leader(self._claim)
        except BaseException:
            self._lock.release()
            raise
        if run is not None:
            self.settings = run["settings"] | self.settings
            self.tallies = results.tallies_of(run)
        return self

    def _claim(self) -> dict[str, Any] | None:
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"another run is writing {self.folder}: choose another --out"
            ) from None
        return results.read_run(self.folder, self.settings)

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.save()
        self._lock.release()

    def save(self) -> None:
        """Puts the points in order and writes the folder."""
        rank = {name: index for index, name in enumerate(setup.DECODERS)}
        self.tallies = dict(
            sorted(self.tallies.items(), key=lambda p: (rank.get(p[0][0], -1), p[0]))
        )
        if devices.is_leader() and self.tallies:
            about = {"flags": self._flags, **environment()}
            results.write_run(self.folder, self.settings, about, self.tallies)

    def advance(
        self, point: Point, on_batch: Callable[[Tally], None], max_seconds: float | None = None
    ) -> Tally:
        """Runs one decoder at one point up to the limits, or to another time limit."""
        limits, saved = self.limits, time.monotonic()
        if max_seconds is not None:
            limits = dataclasses.replace(limits, max_seconds=max_seconds)
        before = self.tallies.get(point, Tally())
        for tally, failures in self._runners[point[0]].run(point[1], before, limits):
            if len(failures.block) and devices.is_leader():
                results.add_failures(self.folder, point, failures)
            self.tallies[point] = tally
            on_batch(tally)
            if time.monotonic() - saved > _SAVE_SECONDS:
                self.save()
                saved = time.monotonic()
        self.save()
        return self.tallies[point]

    def search_misses(self, point: Point) -> tuple[int, int]:
        """Of `map`'s saved failures: how many scored below the sent message, and their number."""
        decoder, failures = (
            setup.unwrapped(self.decoders["map"]),
            results.read_failures(self.folder, point),
        )
        assert isinstance(decoder, MAP)
        if failures is None:
            return 0, 0
        count = len(failures.block)
        same_shape = failures.rows(np.arange(KEPT_FAILURES) % count)
        sent, decoded = (
            decoder.score(np.unpackbits(data, axis=1), same_shape.llr, same_shape.context)
            for data in (same_shape.sent, same_shape.decoded)
        )
        return int((sent > decoded)[:count].sum()), count
