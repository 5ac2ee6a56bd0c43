"""What a code of length n can and cannot do on AWGN for a source that is not uniform.

Both bounds are sums over the source's blocks of G(a) = E min(1, exp(a - i)), where i is the
channel's information density. Its law comes from a saddle point (Lugannani and Rice, 1980).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

_STEP = 0.25  # Nats.
_OUTPUT_LAWS = (0.0, 0.25, 0.5, 1.0)  # Gallager's rho, for the converse's choice of output law.


class SourceBounds(NamedTuple):
    """Block error rates.

    Attributes:
      achievable: The mean over random codes is at most this, under MAP decoding with the source's
        model. It holds whether or not that model is true (Kostina and Verdu, 2013).
      converse: No code and decoder do better on a source whose true surprisals are these
        (the meta-converse of Vazquez-Vilar, Tauste Campo, Guillen i Fabregas and Martinez, 2016).
    """

    achievable: float
    converse: float


def source_bounds(
    n: int, k: int, ebn0_db: float, surprisal: ArrayLike, probability: ArrayLike
) -> SourceBounds:
    """For blocks that have each `surprisal`, in nats, with each `probability`."""
    nats, share = np.asarray(surprisal, float), np.asarray(probability, float)
    slack = np.arange(0, 60, _STEP)
    grid = np.arange(-slack[-1], nats.max() + 150, _STEP)
    laws = [_log_g(n, 2 * k / n * 10 ** (ebn0_db / 10), rho, grid) for rho in _OUTPUT_LAWS]
    sums = [np.exp(np.interp(nats - slack[:, None], grid, law)) @ share for law in laws]
    return SourceBounds(float(sums[0][0]), float(max(np.max(sums - np.exp(-slack)), 0)))


def _log_g(n: int, snr: float, rho: float, grid: Float[np.ndarray, " a"]) -> np.ndarray:
    noise = np.linspace(-38, 10, 1000)
    log_weight = special.log_softmax(-(noise**2) / 2)
    density = -(1 + rho) * np.logaddexp(0, -2 * (snr + np.sqrt(snr) * noise) / (1 + rho))
    density += special.logsumexp(log_weight - density)  # So that the output law sums to 1.

    tilt = np.concatenate([-np.geomspace(2.5, 0.004, 80), np.geomspace(0.004, 30, 60)])
    exponent = log_weight + tilt[:, None] * density
    tilted, cumulant = special.softmax(exponent, 1), special.logsumexp(exponent, 1)
    mean = tilted @ density
    variance = (tilted * (density - mean[:, None]) ** 2).sum(1)
    root = np.sign(tilt) * np.sqrt(np.maximum(2 * n * (tilt * mean - cumulant), 1e-30))
    below = special.log_ndtr(root + np.log(tilt * np.sqrt(n * variance + 1e-30) / root) / root)
    below = np.interp(grid, n * mean, np.maximum.accumulate(below), right=0)
    # G(a) is the integral of P(i <= a + u) exp(-u), here by the trapezium rule.
    later = np.logaddexp.accumulate((below - grid)[::-1])[::-1] + grid
    trapezium = later + np.log1p(-np.exp(below - later) / 2)
    return np.minimum(trapezium + np.log(2 * np.tanh(_STEP / 2)), 0)
