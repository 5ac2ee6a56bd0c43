"""The forward-backward algorithm, for a state and a law that change independently."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_LEAST = -200.0  # In nats below a step's best, so that no state's weight rounds to zero.


class Smoothed(NamedTuple):
    """Joint distributions of the state and the law at each step.

    Attributes:
      filtered: Given the steps up to it.
      extrinsic: Given all steps but itself.
      posterior: Given all steps.
    """

    filtered: Float[np.ndarray, "steps states laws"]
    extrinsic: Float[np.ndarray, "steps states laws"]
    posterior: Float[np.ndarray, "steps states laws"]


def smooth(
    last: Float[np.ndarray, "states laws"],
    transition: Float[np.ndarray, "steps states states"],
    redraw: Float[np.ndarray, " states"],
    prior: Float[np.ndarray, " laws"],
    log_likelihood: Float[np.ndarray, "steps states laws"],
) -> Smoothed:
    """Smooths a run of steps.

    Args:
      last: The distribution before the first step.
      transition: Into each step, the weights from a row's state to a column's.
      redraw: The chance, on leaving each state, that the law is drawn anew.
      prior: What it is then drawn from.
      log_likelihood: Of each state and law.
    """
    best = log_likelihood.max((1, 2), keepdims=True)
    likelihood = np.exp(np.maximum(log_likelihood - best, _LEAST), dtype=float)
    before, after = np.empty_like(likelihood), np.ones_like(likelihood)
    keep, drawn, weight = 1 - redraw[:, None], np.outer(redraw, prior), last
    for step, into in enumerate(transition):
        totals = weight.sum(1, keepdims=True)
        np.matmul(into.T / totals.sum(), keep * weight + totals * drawn + 1e-90, out=before[step])
        weight = before[step] * likelihood[step]
    for step in range(len(transition) - 1, 0, -1):
        weight = transition[step] @ (after[step] * likelihood[step])
        means = weight @ prior
        np.divide(keep * weight + (redraw * means)[:, None], means.sum(), out=after[step - 1])
    extrinsic = before * after
    parts = before * likelihood, extrinsic, extrinsic * likelihood
    return Smoothed(*(part / part.sum((1, 2), keepdims=True) for part in parts))
