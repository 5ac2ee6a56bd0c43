"""The forward-backward algorithm, for a state and a model of the data that change independently."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_LEAST = -200.0  # In nats below a step's best, so that no state's weight rounds to zero.


class Smoothed(NamedTuple):
    """Distributions at each step of a hidden Markov model.

    Attributes:
      filtered: P(state, model | the steps up to this one), not normalised.
      posterior: P(state | all steps).
      extrinsic: P(state | all other steps).
      extrinsic_model: P(model | all other steps).
    """

    filtered: Float[np.ndarray, "steps states models"]
    posterior: Float[np.ndarray, "steps states"]
    extrinsic: Float[np.ndarray, "steps states"]
    extrinsic_model: Float[np.ndarray, "steps models"]


def smooth(
    last: Float[np.ndarray, "states models"],
    transition: Float[np.ndarray, "steps states states"],
    redraw: Float[np.ndarray, " states"],
    prior: Float[np.ndarray, " models"],
    log_likelihood: Float[np.ndarray, "steps states models"],
) -> Smoothed:
    """The distributions of the state and the model at each of a run of steps.

    Args:
      last: The distribution before the first step.
      transition: Into each step, the weights from a row's state to a column's.
      redraw: The chance, on leaving each state, that the model is drawn anew.
      prior: The distribution that a new model is drawn from.
      log_likelihood: That of each step's data, under each state and model.
    """
    likelihood = log_likelihood - log_likelihood.max((1, 2), keepdims=True)
    np.exp(np.maximum(likelihood, _LEAST, out=likelihood), out=likelihood)
    before, filtered = np.empty_like(likelihood), np.empty_like(likelihood)
    keep, drawn, weight = 1 - redraw[:, None], np.outer(redraw, prior), last
    for step, into in enumerate(transition):
        totals = weight.sum(1, keepdims=True)
        np.matmul(into.T / totals.sum(), keep * weight + totals * drawn + 1e-90, out=before[step])
        weight = np.multiply(before[step], likelihood[step], out=filtered[step])
    after = np.ones_like(likelihood)
    for step in range(len(transition) - 1, 0, -1):
        weight = transition[step] @ (after[step] * likelihood[step])
        means = weight @ prior
        np.divide(keep * weight + (redraw * means)[:, None], means.sum(), out=after[step - 1])
    parts = (
        np.einsum("tsl,tsl->ts", filtered, after),
        np.einsum("tsl,tsl->ts", before, after),
        np.einsum("tsl,tsl->tl", before, after),
    )
    return Smoothed(filtered, *(part / part.sum(1, keepdims=True) for part in parts))
