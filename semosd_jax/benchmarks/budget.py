"""Shares a time budget among the points of several sweeps."""

import math
import time
from collections.abc import Sequence

from semosd_jax.montecarlo.results.collection import Point
from semosd_jax.montecarlo.results.tally import Tally
from semosd_jax.montecarlo.sweep import Progress, Sweep
from semosd_jax.runtime import devices

_WANTED_BLER = 1e-4  # Points above this get their errors before the others get more time.


def _urgency(sweep: Sweep, point: Point) -> tuple[int, float]:
    """A point's rank and seconds spent. Rank 0 is untouched, and 2 is shown to have rare errors."""
    tally = sweep.results.get(point, Tally())
    rare = tally.block_errors + 1 + math.sqrt(tally.block_errors) < _WANTED_BLER * tally.blocks
    if sweep.limits.precision is not None:  # Importance sampling is too slow to start everywhere.
        return 1, tally.spent
    return (0 if not tally.blocks else 1 + rare), tally.spent


def spend(sweeps: Sequence[Sweep], minutes: float, progress: Progress) -> None:
    """Runs the points in turns until time is up. Each plainly counted one gets at least a batch."""
    deadline = time.monotonic() + 60 * minutes
    jobs = [(s, (name, db)) for s in sweeps for name in s.decoders for db in s.points]
    while todo := [(sweep, point) for sweep, point in jobs if not sweep.is_done(point)]:
        sweep, point = min(todo, key=lambda job: _urgency(*job))
        rank, spent = _urgency(sweep, point)
        left = devices.from_leader(lambda: deadline - time.monotonic())
        if rank and left <= 0:
            break
        turn = min(2 + spent / 4, left) if rank else 1e-9
        sweep.advance(point, progress, spent + turn)
