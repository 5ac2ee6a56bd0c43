"""What a code of finite length can and cannot do on the binary-input AWGN channel."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special

_STEP = 0.25  # Of the grids of surprisal, in nats.
_RHOS = (0.0, 0.25, 0.5, 1.0)  # Gallager's rho, for the converse's choice of output distribution.


def capacity_and_dispersion(snr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the information density in bits, at noise variances 1 / snr."""
    nodes, weights = special.roots_hermitenorm(200)
    weights, snr = weights / weights.sum(), snr[..., None]
    density = 1 - np.logaddexp(0, -2 * snr - 2 * np.sqrt(snr) * nodes) / np.log(2)
    capacity = density @ weights
    return capacity, np.maximum((density - capacity[..., None]) ** 2 @ weights, 1e-300)


def normal_approximation(n: int, k: int, ebn0_db: ArrayLike) -> Float[np.ndarray, "*points"]:
    """The BLER of the best (n, k) code on the binary-input AWGN channel, approximately.

    Q((n C - k + log2(n) / 2) / sqrt(n V)), with capacity C and dispersion V by Gauss-Hermite
    quadrature (Polyanskiy, Poor and Verdu, 2010).
    """
    snr = 2 * k / n * 10 ** (np.asarray(ebn0_db, float) / 10)
    capacity, dispersion = capacity_and_dispersion(snr)
    return special.ndtr(-(n * capacity - k + np.log2(n) / 2) / np.sqrt(n * dispersion))


class SourceBounds(NamedTuple):
    """Bounds on the block error rate for a source that is not uniform.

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
    """The bounds for a source whose blocks have each `surprisal`, in nats, with each `probability`.

    Both are sums over the blocks of G(a) = E min(1, exp(a - i)), for the information density i.
    """
    nats, share = np.asarray(surprisal, float), np.asarray(probability, float)
    slack = np.arange(0, 60, _STEP)
    grid = np.arange(-slack[-1], nats.max() + 150, _STEP)
    curves = [_log_g(n, 2 * k / n * 10 ** (ebn0_db / 10), rho, grid) for rho in _RHOS]
    sums = [np.exp(np.interp(nats - slack[:, None], grid, log_g)) @ share for log_g in curves]
    return SourceBounds(float(sums[0][0]), float(max(np.max(sums - np.exp(-slack)), 0)))


def _log_g(n: int, snr: float, rho: float, grid: Float[np.ndarray, " a"]) -> np.ndarray:
    """log G on a grid, with i distributed as a saddle point gives (Lugannani and Rice, 1980)."""
    noise = np.linspace(-38, 10, 1000)
    log_weight = special.log_softmax(-(noise**2) / 2)
    density = -(1 + rho) * np.logaddexp(0, -2 * (snr + np.sqrt(snr) * noise) / (1 + rho))
    density += special.logsumexp(log_weight - density)  # So that the output distribution sums to 1.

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
