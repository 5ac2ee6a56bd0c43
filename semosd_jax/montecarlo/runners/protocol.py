"""What every runner offers, and the one loop that counts a point with any of them.

Counting stops at the very block that meets a limit. So counts depend on neither the hardware nor
where a run resumed.
"""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterator
from typing import Protocol

import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax.montecarlo.results.point_files import Failures
from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners.outcomes import Batch
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.runtime import devices

KEPT_FAILURES = 100

Similarity = Callable[
    [UInt8[np.ndarray, "count bytes"], UInt8[np.ndarray, "count bytes"]],
    Float[np.ndarray, " count"],
]


class Runner(Protocol):
    """One decoder at one point."""

    def batches(self, tally: Tally, limits: Limits) -> Generator[Batch, None, None]:
        """Some decoded batches in order, from the one in which `tally` stopped."""

    def count(self, tally: Tally, batch: Batch, limits: Limits) -> Tally:
        """A new tally with the batch's uncounted blocks, up to one that meets a limit."""

    def checkpoint(self, tally: Tally) -> None:
        """Is called once `tally` is on disk, and may save what spares work when it resumes."""


def stop_reason(trials: Trials, tally: Tally, limits: Limits) -> str | None:
    """Why `tally` is finished, if it is."""
    return "end_of_stream" if tally.trials == trials.count else limits.reached(tally)


def run(
    runner: Runner,
    trials: Trials,
    tally: Tally,
    limits: Limits,
    similarity: Similarity | None = None,
) -> Iterator[tuple[Tally, Failures | None]]:
    """Continues `tally` to a limit. Yields it after each batch, with any failures to keep."""
    while not stop_reason(trials, tally, limits):
        with contextlib.closing(runner.batches(tally, limits)) as batches:
            for batch in batches:
                # Every process must reach a time limit at the same batch.
                seconds = devices.from_leader(functools.partial(float, batch.seconds))
                old, tally = tally, runner.count(tally, batch._replace(seconds=seconds), limits)
                tally.stop_reason = stop_reason(trials, tally, limits) or "unfinished"
                room, kept = KEPT_FAILURES - old.block_errors, None
                if tally.block_errors > old.block_errors and (room > 0 or similarity):
                    new = batch.failures()
                    new = new._replace(block=new.block - batch.first_uncounted(old) + old.blocks)
                    new = new.between(old.blocks, tally.blocks)
                    kept = new.rows(slice(room)) if room > 0 else None
                    if similarity is not None:
                        lost = np.maximum(1 - similarity(new.sent, new.decoded), 0)
                        tally.dissimilarity += float(lost.sum())
                yield tally, kept
                if tally.stop_reason != "unfinished":
                    return
