"""The finite-length benchmark for a uniform source."""

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy import special


def normal_approximation(n: int, k: int, ebn0_db: ArrayLike) -> Float[np.ndarray, "*points"]:
    """The BLER of the best (n, k) code on the binary-input AWGN channel, approximately.

    Q((n C - k + log2(n) / 2) / sqrt(n V)), with capacity C and dispersion V by Gauss-Hermite
    quadrature (Polyanskiy, Poor and Verdu, 2010).
    """
    nodes, weights = special.roots_hermitenorm(200)
    weights = weights / weights.sum()
    snr = 2 * k / n * 10 ** (np.asarray(ebn0_db, float)[..., None] / 10)
    density = 1 - np.logaddexp(0, -2 * snr - 2 * np.sqrt(snr) * nodes) / np.log(2)
    capacity = density @ weights
    dispersion = np.maximum((density - capacity[..., None]) ** 2 @ weights, 1e-300)
    return special.ndtr(-(n * capacity - k + np.log2(n) / 2) / np.sqrt(n * dispersion))
