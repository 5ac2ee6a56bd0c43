"""Fits again the constants of `MAP`'s confidence and the start of `Adaptive`'s mixer."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy import special

from semosd_jax.decoders.adaptive import mixer
from semosd_jax.decoders.map import readings
from semosd_jax.decoders.map.cascade import Searched
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.errors import InputError
from semosd_jax.link.adaptive import Adaptive
from semosd_jax.link.learner import Learner
from semosd_jax.link.memory import Memory

_PRIOR_DEVIATION = 1.0  # Of a prior on each constant's log, which keeps an unused one in place.
_MIXER_ROUNDS = 3


class Refitted(NamedTuple):
    """Constants and measures of their fit, each by name as `(in the source, fitted)`."""

    constants: dict[str, tuple[Any, Any]]
    measures: dict[str, tuple[float, float]]


@functools.partial(jax.jit, static_argnums=0)
def _stage(stage: int, decoder: MAP, llr: Array, context: Array, *before: Searched) -> Searched:
    with jax.default_matmul_precision("highest"):
        return readings.step(decoder.cascade, stage, llr, context, *before)


def fit_confidence(decoder: MAP, batches: Iterable[Sequence[Any]]) -> Refitted:
    """Fits the confidence's constants, by logistic regression on the decision after each stage.

    Only decisions with even odds or better count, since hopeless ones fit any value.

    Args:
      decoder: Its effort says which stages are fitted.
      batches: Codewords, their LLRs and their contexts.
    """
    from scipy import optimize  # Slow to import.

    code, cascade, parts = decoder.code, decoder.cascade, []
    for word, llr, context in batches:
        sent = np.packbits(code.message_of(code.message_first(word)[:, : code.k]), axis=1)
        before: list[Searched] = []
        for stage in range(2 + decoder.effort):
            found = _stage(stage, decoder, llr, context, *before)
            own, before = found.progress, [found]
            # No effort ends at stage 0 for a block that goes on.
            counts = (own.stage == stage) & (~own.goes_on | (stage > 0))
            kept = np.asarray(counts & (cascade.log_odds(found) > 0))
            is_right = (own.best.message[:, 0] == sent).all(1)
            parts.append(jax.tree.map(lambda x, kept=kept: np.asarray(x)[kept], (found, is_right)))
    searches, right = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    if right.all():
        raise InputError("no likely decision was wrong, so nothing can be fitted: lower the Eb/N0")
    flat, unravel = ravel_pytree(cascade.calibration)
    start = np.asarray(flat)

    @jax.jit
    def log_odds(values: Any, searches: Searched) -> Array:
        return dataclasses.replace(cascade, calibration=unravel(values)).log_odds(searches)

    def measures(values: np.ndarray) -> tuple[float, float]:
        odds = np.asarray(log_odds(values.astype(np.float32), searches), float)
        return -special.log_expit(np.where(right, odds, -odds)).sum(), special.expit(-odds).sum()

    def loss(change: np.ndarray) -> float:
        return measures(start * np.exp(change))[0] + change @ change / 2 / _PRIOR_DEVIATION**2

    fitted = start * np.exp(optimize.minimize(loss, np.zeros(len(start)), method="Powell").x)
    old, new = (unravel(jax.numpy.float32(values))._asdict() for values in (start, fitted))
    losses, expected = zip(measures(start), measures(fitted), strict=True)
    wrong = f"expected errors, for {(~right).sum():,} in {len(right):,} decisions"
    constants = {name: (old[name], new[name]) for name in old}
    return Refitted(constants, {"log loss, in nats": losses, wrong: expected})


def fit_mixer(decoder: Adaptive, sources: Sequence[Sequence[bytes]]) -> Refitted:
    """Fits the mixer's start: a few times, it moves to the mean of where the sources take it."""
    size, empty = decoder.code.message_bytes, Memory.empty()

    def learn(start: mixer.Coefficients, traffic: Sequence[bytes]) -> tuple[Any, float]:
        state = empty.state._replace(mixer=empty.state.mixer._replace(weights=start))
        learner = Learner(decoder, empty._replace(state=state))
        log_probs = learner.learn(traffic)
        return jax.device_get(learner.state.mixer.weights), -float(np.mean(log_probs)) / size

    zero = start = jax.device_get(empty.state.mixer.weights)
    nats = []
    for _ in range(_MIXER_ROUNDS + 1):
        ends, each = zip(*(learn(start, traffic) for traffic in sources), strict=True)
        nats.append(float(np.mean(each)))
        measured, mean = start, jax.tree.map(lambda *x: np.mean(x, 0), *ends)
        # Only these have a start in the source: what all contexts share, and each whole's constant.
        constant = np.arange(mean.whole.shape[1]) == 0
        start = zero._replace(shared=mean.shared + mean.own.mean(0), whole=mean.whole * constant)
    constants = {
        "SLOT_START": (mixer.SLOT_START, mixer.SLOT_START + measured.shared),
        "WHOLE_START": (mixer.WHOLE_START, mixer.WHOLE_START + measured.whole[:, 0]),
    }
    return Refitted(constants, {"nats a byte, from a cold start": (nats[0], nats[-1])})
