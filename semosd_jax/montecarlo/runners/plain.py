"""Counts errors on the trials as they are."""

import dataclasses
import functools
from collections.abc import Generator

from semosd_jax.montecarlo.results.tally import Limits, Tally
from semosd_jax.montecarlo.runners import outcomes
from semosd_jax.montecarlo.runners.engine import Engine
from semosd_jax.montecarlo.runners.outcomes import Batch


@dataclasses.dataclass(frozen=True)
class PlainRunner:
    """A `Runner` for a decoder without a state."""

    engine: Engine
    ebn0_db: float

    def batches(self, tally: Tally, limits: Limits) -> Generator[Batch, None, None]:
        """See `Runner`."""
        return self.engine.batches(self._batch, tally, limits)

    def count(self, tally: Tally, batch: Batch, limits: Limits) -> Tally:
        """See `Runner`."""
        return outcomes.add_to_limit(tally, batch, limits, self.engine.trials)

    def checkpoint(self, tally: Tally) -> None:
        """The tally is all that there is."""

    def _batch(self, start: int) -> Batch:
        trials = self.engine.trials
        texts = trials.texts(self.ebn0_db, start, self.engine.size)
        return self.engine.receive(
            start, texts, functools.partial(trials.send, self.ebn0_db, start)
        )
