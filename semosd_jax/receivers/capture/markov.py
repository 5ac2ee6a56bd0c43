"""The forward-backward algorithm."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_LEAST = -200.0  # In nats below a step's best, so that no state's weight rounds to zero.


class Smoothed(NamedTuple):
    """Distributions over the states of each step.

    Attributes:
      filtered: Given the steps up to it.
      extrinsic: Given all steps but itself.
      posterior: Given all steps.
    """

    filtered: Float[np.ndarray, "steps ... states"]
    extrinsic: Float[np.ndarray, "steps ... states"]
    posterior: Float[np.ndarray, "steps ... states"]


def smooth(
    first: Float[np.ndarray, " states"],
    transition: Float[np.ndarray, "*steps states states"],
    log_likelihood: Float[np.ndarray, "steps ... states"],
) -> Smoothed:
    """For independent chains along the middle axes.

    Args:
      first: The prior of the first step.
      transition: Weights from a row's state to a column's: one matrix, or one into each step.
      log_likelihood: Of each state.
    """
    steps, states = len(log_likelihood), len(first)
    likelihood = np.exp(np.maximum(log_likelihood - log_likelihood.max(-1, keepdims=True), _LEAST))
    likelihood = likelihood.astype(float)
    into, ones = np.broadcast_to(transition, (steps, states, states)), np.ones((states, 1))
    before, after = np.empty_like(likelihood), np.empty_like(likelihood)
    before[0], after[-1] = first, 1
    for step in range(1, steps):
        weight = before[step - 1] * likelihood[step - 1]
        np.matmul(weight / (weight @ ones), into[step], out=before[step])
        weight = after[-step] * likelihood[-step]
        np.matmul(weight / (weight @ ones), into[-step].T, out=after[-step - 1])
    extrinsic = before * after
    parts = before * likelihood, extrinsic, extrinsic * likelihood
    return Smoothed(*(part / part.sum(-1, keepdims=True) for part in parts))
