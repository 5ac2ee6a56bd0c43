"""Penalised maximum likelihood for log-linear models with binned features."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.special import log_softmax

# 1 / the variance of each weight's Gaussian prior. On the FT8 prior's validation log, 3 is
# better than 1 by 0.01 bit a message.
PENALTY = 3.0
STEPS = 150

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]  # From scores to a value and its gradient.


def one_hot(rows: Int[np.ndarray, "cases features"], size: int) -> csr_array:
    """The design matrix with ones in the given columns. A negative entry stands for none."""
    present = rows >= 0
    starts = np.append(0, np.cumsum(present.sum(1)))
    return csr_array((np.ones(starts[-1]), rows[present], starts), shape=(len(rows), size))


def fit_poisson(
    design: csr_array,
    counts: Float[np.ndarray, "cases outcomes"],
    exposure: Float[np.ndarray, " cases"],
) -> Float[np.ndarray, "size outcomes"]:
    """Weights W for counts ~ Poisson(exposure exp(design W))."""
    mean = np.log((counts.sum(0) + 1) / (exposure.sum() + 1))

    def loss(scores: np.ndarray) -> tuple[float, np.ndarray]:
        rates = exposure[:, None] * np.exp(np.minimum(scores + mean, 30))
        return float((rates - counts * scores).sum()), rates - counts

    # Every case has as many features, so each can carry an equal part of the mean.
    share = np.float32(mean / design[[0]].sum())
    return _minimise(loss, design, counts + 0.1 * np.exp(mean)) + share


def fit_classes(
    design: csr_array, counts: Float[np.ndarray, "cases classes"]
) -> Float[np.ndarray, "size classes"]:
    """Weights W for P(class) = softmax(design W): a multinomial logit."""
    totals = counts.sum(1, keepdims=True)

    def loss(scores: np.ndarray) -> tuple[float, np.ndarray]:
        log_prob = log_softmax(scores, axis=1)
        return float(-(counts * log_prob).sum()), totals * np.exp(log_prob) - counts

    return _minimise(loss, design, counts)


def fit_choices(
    design: csr_array, offsets: Float[np.ndarray, " options"], starts: Int[np.ndarray, " choices"]
) -> Float[np.ndarray, " size"]:
    """Weights w for P(option) ~ exp(design w + offset): a conditional logit.

    Each choice has the options from its start to the next, of which the first was taken.
    """
    choice = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(offsets)))
    taken = np.zeros((len(offsets), 1))
    taken[starts] = 1

    def loss(scores: np.ndarray) -> tuple[float, np.ndarray]:
        scores = scores[:, 0] + offsets
        odds = np.exp(scores - np.maximum.reduceat(scores, starts)[choice])
        prob = odds / np.add.reduceat(odds, starts)[choice]
        return float(-np.log(prob[starts] + 1e-300).sum()), prob[:, None] - taken

    return _minimise(loss, design, taken)[:, 0]


def _minimise(loss: Loss, design: csr_array, events: np.ndarray) -> np.ndarray:
    """L-BFGS on loss(design W) + PENALTY |W|^2 / 2.

    The curvature along a weight is about the number of its `events`, so scaling by the root of
    that makes rare and common bins converge together.
    """
    scale = (design.T @ events + 4 * PENALTY) ** -0.5

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(scale.shape) * scale
        value, gradient = loss(design @ weights)
        gradient = (design.T @ gradient + PENALTY * weights) * scale
        return value + PENALTY * (weights**2).sum() / 2, gradient.ravel()

    options = {"maxiter": STEPS, "ftol": 1e-7}
    result = scipy.optimize.minimize(
        objective, np.zeros(scale.size), jac=True, method="L-BFGS-B", options=options
    )
    return (result.x.reshape(scale.shape) * scale).astype(np.float32)
