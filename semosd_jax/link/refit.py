"""The trigram that gives the search its a-priori LLRs, fitted to the link's latest bytes.

The constants were tuned by hand, on the same files as the mixer's.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.priors.trigram import CLASSES, LAYOUTS, Trigram, count_triples, group_bytes

KEPT_BYTES = 2**15
_REFIT_BYTES = 512  # The bytes between fits. There are fewer in the first `YOUNG_BYTES`.
YOUNG_BYTES = 2 * _REFIT_BYTES
_FRESH_BYTES = 4000  # A byte this old counts half.
_LATEST_BYTES, _RUN_BYTES = 1024, 256
_USUAL_EXCESS = 0.5  # In nats a byte: how far a run of the same traffic may stray from the latest.
_BASE_BYTES = 100  # The model's own text counts as this many in the choice of classes.
_BACKOFF = 4.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FittedTrigram(Trigram):
    """A trigram as plain arrays. It stores its `transitions`, too slow to make for each block."""

    classes: Int[Array, " 256"]
    log_emission: Float[Array, " 256"]
    log_transition: Float[Array, "classes classes classes"]
    laid_out: tuple[Array, Array]

    @classmethod
    def of(cls, classes: np.ndarray, *logs: np.ndarray) -> "FittedTrigram":
        """The trigram with these classes, log emissions and log transitions, on the device."""
        emission, transition = (np.asarray(x, np.float32) for x in logs)
        laid_out = tuple(np.exp(transition.transpose(to), order="C") for to in LAYOUTS)
        return cls(*jax.device_put((classes, emission, transition, laid_out)))

    def transitions(self) -> tuple[Array, Array]:
        """See `Trigram`."""
        return self.laid_out


def _period(learnt: int) -> int:
    return _REFIT_BYTES // 8 if learnt < YOUNG_BYTES else _REFIT_BYTES


def next_fit(learnt: int) -> int:
    """The count of bytes learnt at which the trigram is next fitted."""
    return learnt - learnt % _period(learnt) + _period(learnt)


def of_memory(base: Trigram, latest: np.ndarray, learnt: int) -> FittedTrigram:
    """The trigram for a memory. It follows from the memory alone, however that was reached."""
    fitted = learnt - learnt % _period(learnt)
    end = len(latest) - (learnt - fitted)
    return _refit(base, latest[end - min(fitted, len(latest) - _REFIT_BYTES) : end])


def _byte_weights(text: UInt8[np.ndarray, " bytes"]) -> Float[np.ndarray, " bytes"]:
    """Each byte's weight in the fit: less with age, and next to none in text unlike the latest."""
    latest, age = text[-_LATEST_BYTES:], np.arange(len(text))[::-1]
    surprisal = -np.log((np.bincount(latest, minlength=256) + 0.05) / (len(latest) + 12.8))
    run = age // _RUN_BYTES
    excess = np.bincount(run, surprisal[text]) / np.bincount(run) - surprisal[latest].mean()
    return np.exp(-3 * np.maximum(excess - _USUAL_EXCESS, 0))[run] / (1 + age / _FRESH_BYTES)


def _refit(base: Trigram, text: UInt8[np.ndarray, " bytes"]) -> FittedTrigram:
    """The trigram of `text`, which falls back on `base` where `text` says little."""
    arrays = [np.asarray(x[...]) for x in (base.classes, base.log_emission, base.log_transition)]
    if len(text) < 3:
        return FittedTrigram.of(*arrays)
    old, old_emission, old_transition = arrays[0], np.exp(arrays[1]), np.exp(arrays[2])
    pairs = np.full((CLASSES, CLASSES), CLASSES**-2.0, np.float32)
    for _ in range(6):  # Toward the chain's stationary law.
        pairs = (pairs[:, :, None] * old_transition).sum(0)
    weight = _byte_weights(text)
    frequency = np.bincount(text, weight, 256) + _BASE_BYTES * pairs.sum(0)[old] * old_emission
    classes, emission = group_bytes(frequency, 0.05)

    # The base's runs of three, regrouped into the new classes.
    regroup = np.zeros((CLASSES, CLASSES))
    np.add.at(regroup, (old, classes), old_emission)
    expected = pairs[:, :, None] * old_transition
    # In slices: one large product would wake BLAS's threads, which then spin on every core.
    for _ in range(3):
        expected = np.ascontiguousarray(expected.transpose(1, 2, 0)) @ regroup
    expected /= expected.sum(2, keepdims=True)

    triples = count_triples(classes[text], weight[2:])
    transition = np.bincount(classes, frequency) / frequency.sum()
    after_one = triples.sum(0)
    transition = (after_one + _BACKOFF * transition) / (after_one.sum(1, keepdims=True) + _BACKOFF)
    # Each fallback gets the weight that it earns on the text.
    share = 0.5
    for _ in range(4):
        from_base = share * expected / (share * expected + (1 - share) * transition)
        share = np.clip((triples * from_base).sum() / triples.sum(), 0.02, 0.9)
    fallback = share * expected + (1 - share) * transition
    total = triples.sum(2, keepdims=True)
    backoff = _BACKOFF * (1 + 4 * share) + 0.02 * total
    transition = (triples + backoff * fallback) / (total + backoff)
    return FittedTrigram.of(classes, np.log(emission), np.log(transition))
