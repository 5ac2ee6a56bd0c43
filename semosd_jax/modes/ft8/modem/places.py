"""Where signals are expected: a Poisson intensity over frequency and time offset (DT).

A station that stays is near its old frequency. One that moves may be anywhere, but keeps its
clock. Of a newcomer, neither is known.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

# Half widths of Cauchy densities, for a station's change from one slot to the next.
_DRIFT_HZ, _JITTER_S = 0.25, 0.012
_USUAL_DT_S, _USUAL_DT_WIDTH_S = 0.2, 0.5  # Twice the logs' width: our own clock may be off.
_LOW_HZ, _HIGH_HZ = 200.0, 3000.0  # Outside these, a new frequency is ten times less likely.


class Intensity(NamedTuple):
    """The stations that may send in a slot, and the expected number of signals from each."""

    frequency_hz: Float[Any, " stations"]  # Where each was last heard.
    dt_s: Float[Any, " stations"]
    placed: Bool[Any, " stations"]  # Whether that place is known and may still hold.
    stays: Float[Any, " stations"]  # The signals expected of it near that frequency.
    moves: Float[Any, " stations"]  # The signals expected of it anywhere else.
    newcomers: Float[Any, ""]  # The signals expected of all other stations.

    def on_grid(
        self, frequency_hz: ArrayLike, dt_s: ArrayLike, blur_hz: float = 0, blur_s: float = 0
    ) -> Float[Array, "times frequencies"]:
        """The signals expected per hertz and second. The blur widens peaks for a coarse grid."""
        by_frequency, by_time = self._factors(frequency_hz, dt_s, blur_hz, blur_s)
        # With the newcomer apart, XLA need not copy the others to join them.
        known = by_time[:, :-1] @ by_frequency[:, :-1].T
        return known + by_time[:, -1:] * by_frequency[None, :, -1]

    def senders(self, frequency_hz: Array, dt_s: Array) -> Float[Array, "places senders"]:
        """The probability that a signal at each place is from each station, or last a newcomer."""
        joint = jnp.multiply(*self._factors(frequency_hz, dt_s, 0, 0))
        return joint / joint.sum(1, keepdims=True)

    def _factors(
        self, frequency_hz: ArrayLike, dt_s: ArrayLike, blur_hz: float, blur_s: float
    ) -> tuple[Float[Array, "frequencies senders"], Float[Array, "times senders"]]:
        """Each sender's intensity over frequency, and its density over DT."""
        hz, dt_s = jnp.asarray(frequency_hz)[:, None], jnp.asarray(dt_s)[:, None]
        anywhere = jnp.where((hz > _LOW_HZ) & (hz < _HIGH_HZ), 1, 0.1) / (_HIGH_HZ - _LOW_HZ)
        near = _cauchy(hz - self.frequency_hz[None], _DRIFT_HZ + blur_hz)
        rates = self.stays[None] * near + self.moves[None] * anywhere
        usual = _cauchy(dt_s - _USUAL_DT_S, _USUAL_DT_WIDTH_S)
        own = _cauchy(dt_s - self.dt_s[None], _JITTER_S + blur_s)
        own = jnp.where(self.placed[None], 0.9 * own + 0.1 * usual, usual)
        return jnp.hstack([rates, self.newcomers * anywhere]), jnp.hstack([own, usual])


def _cauchy(x: Array, width: float) -> Array:
    return width / np.pi / (x**2 + width**2)
