"""The forward-backward algorithm, for a state and a law that change independently."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_LEAST = -200.0  # In nats below a step's best, so that no state's weight rounds to zero.


class Smoothed(NamedTuple):
    """Distributions at each step.

    Attributes:
      filtered: Of the state and the law, given the steps up to it. Not normalised.
      posterior: Of the state, given all steps.
      extrinsic: Of the state, given all steps but itself.
      extrinsic_law: The same of the law.
    """

    filtered: Float[np.ndarray, "steps states laws"]
    posterior: Float[np.ndarray, "steps states"]
    extrinsic: Float[np.ndarray, "steps states"]
    extrinsic_law: Float[np.ndarray, "steps laws"]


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
