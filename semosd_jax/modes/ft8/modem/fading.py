"""How a signal's complex gain may change from symbol to symbol, as Markov chains on a grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from semosd_jax.modes.ft8 import protocol as p

_PHASES = 12


class Fading(NamedTuple):
    """One kind of fading: a Markov chain over a polar grid of complex gains.

    Attributes:
      share: The prior probability that a signal fades in this way.
      hypotheses: How many pairs of a time and a frequency the fine search keeps for this kind.
      phase_variance: The variance of the phase's step in a symbol at RMS amplitude, in radians^2.
      amplitude_rate: How often in a symbol the amplitude steps to a neighbouring level.
      amplitudes: The levels, as multiples of the RMS amplitude.
      probabilities: The stationary probability of each level.
      blur: The variance of the gain around a point of the grid, as a share of its power.
    """

    share: float
    hypotheses: int
    phase_variance: float
    amplitude_rate: float
    amplitudes: tuple[float, ...]
    probabilities: tuple[float, ...]
    blur: float

    @property
    def gains(self) -> Complex[np.ndarray, " states"]:
        """The complex gain of each state."""
        return np.outer(self.amplitudes, np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)).ravel()

    @property
    def start(self) -> Float[np.ndarray, " states"]:
        """The stationary distribution of the state."""
        return np.repeat(self.probabilities, _PHASES) / _PHASES

    @property
    def transition(self) -> Float[np.ndarray, "states states"]:
        """P(next state | state). As for a Gaussian gain, the phase diffuses faster in a fade."""
        ring = np.roll(np.eye(_PHASES), 1, 0) + np.roll(np.eye(_PHASES), -1, 0)
        variances = self.phase_variance / np.clip(self.amplitudes, 0.2, 1.3) ** 2
        turns = variances / (2 * (2 * np.pi / _PHASES) ** 2)
        line = np.eye(len(self.amplitudes), k=1) + np.eye(len(self.amplitudes), k=-1)
        balance = np.sqrt(np.outer(1 / np.array(self.probabilities), self.probabilities))
        steps = self.amplitude_rate * line * balance
        rates = np.kron(np.diag(turns), ring) + np.kron(steps, np.eye(_PHASES))
        # The floor allows a jump, and keeps every path's probability above zero.
        moved = linalg.expm(rates - np.diag(rates.sum(1)))
        return (1 - 1e-5) * moved + 1e-5 * self.start[None]

    @property
    def correlation(self) -> Float[np.ndarray, " lags"]:
        """The gain's autocorrelation E[g(t + lag) g*(t)], over its value at lag 0."""
        transition, ahead, found = self.transition, self.gains, []
        for _ in range(p.SYMBOLS):
            found.append((self.start * self.gains.conj() @ ahead).real)
            ahead = transition @ ahead
        return np.array(found) / found[0]


_LEVELS, _RAYLEIGH = (0.3, 0.65, 1.0, 1.5), (0.2, 0.3, 0.3, 0.2)
KINDS = (  # The first four go from a steady signal to fast Rayleigh fading.
    Fading(0.2, 3, 0.001, 0.002, _LEVELS, (0.02, 0.18, 0.7, 0.1), 0.03),
    Fading(0.25, 2, 0.015, 0.04, _LEVELS, (0.1, 0.3, 0.45, 0.15), 0.04),
    Fading(0.25, 1, 0.07, 0.2, (0.25, 0.6, 1.0, 1.6), _RAYLEIGH, 0.05),
    Fading(0.2, 1, 0.25, 0.5, (0.25, 0.6, 1.0, 1.6), _RAYLEIGH, 0.08),
    # Starts late or stops early.
    Fading(0.05, 1, 0.08, 0.04, (0.0, 0.4, 1.0, 2.0), (0.3, 0.2, 0.3, 0.2), 0.15),
    # Flutters or drifts, so that the phase is of no use.
    Fading(0.05, 1, 3.0, 0.1, (0.1, 0.35, 0.9, 2.2), (0.15, 0.3, 0.4, 0.15), 0.3),
)
