"""The whole sentences of a decoded batch, as text."""

import re

import numpy as np

from semosd_jax.montecarlo.runners.outcomes import Outcomes
from semosd_jax.montecarlo.trials import Trials

_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029]")


def sent_and_decoded(trials: Trials, batch: Outcomes, numbers: range) -> list[tuple[str, str]]:
    """The two texts of each trial with one of these numbers, all of which the batch holds."""
    assert trials.corpus is not None
    size, pairs = trials.block_bytes, []
    wrong: dict[int, np.ndarray] = {}
    if batch.verdict.wrong.any():
        failures = batch.failures()
        wrong = dict(zip(failures.block.tolist(), failures.decoded, strict=True))
    for first in np.searchsorted(batch.trial, numbers).tolist():
        sent = trials.corpus.sentences[batch.sentence[first]]
        blocks = (sent[at : at + size].ljust(size) for at in range(0, len(sent), size))
        decoded = b"".join(bytes(wrong.get(at, own)) for at, own in enumerate(blocks, first))
        pairs.append((_as_text(sent), _as_text(decoded)))
    return pairs


def _as_text(data: bytes) -> str:
    """Without its padding, and with U+FFFD for a control character or what is not UTF-8."""
    return _CONTROL.sub("\ufffd", data.rstrip(b" ").decode(errors="replace"))
