"""Whether `map`'s errors are the model's or the search's."""

import numpy as np
from jaxtyping import Bool

from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.montecarlo.runners.outcomes import Failures

_ROWS = 8  # One shape is compiled.


def outscores_sent(decoder: MAP, failures: Failures) -> Bool[np.ndarray, " failures"]:
    """Whether each wrong message scores at least as high as the sent one."""
    count, found = len(failures.block), []
    for start in range(0, count, _ROWS):
        own = failures.rows(np.arange(start, start + _ROWS) % count)
        sent, decoded = (
            np.asarray(decoder.score(np.unpackbits(data, axis=1), own.llr, own.context))
            for data in (own.sent, own.decoded)
        )
        found.append(decoded >= sent)
    return np.concatenate(found)[:count]
