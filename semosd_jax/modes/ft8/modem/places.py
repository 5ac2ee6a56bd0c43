"""Where signals are expected: a Poisson intensity over frequency and time offset (DT).

A station that stays is near its old frequency. One that moves may be anywhere, but keeps its
clock. Newcomers have neither.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from semosd_jax.modes.ft8.prior.forecast import Forecast

# Half widths of Cauchy densities, for a station's change from one slot to the next.
_DRIFT_HZ, _JITTER_S = 0.25, 0.012
_USUAL_DT_S, _USUAL_DT_WIDTH_S = 0.2, 0.5  # Twice the logs' width: our own clock may be off.
_USUAL_HZ = (200.0, 3000.0)


def _cauchy(x: Array, width: float) -> Array:
    return width / np.pi / (x**2 + width**2)


def _factors(
    band: Forecast, frequency_hz: Array, dt_s: Array, blur: tuple[float, float]
) -> tuple[Float[Array, "frequencies senders"], Float[Array, "times senders"]]:
    """Each sender's intensity is the product of these. The last sender is any newcomer."""
    low, high = _USUAL_HZ
    anywhere = jnp.where((low < frequency_hz) & (frequency_hz < high), 1, 0.1)[:, None] / (
        high - low
    )
    stays = _cauchy(frequency_hz[:, None] - band.frequency_hz[None], _DRIFT_HZ + blur[0])
    rates = band.stays[None] * stays + band.moves[None] * anywhere
    usual = _cauchy(dt_s - _USUAL_DT_S, _USUAL_DT_WIDTH_S)[:, None]
    own = _cauchy(dt_s[:, None] - band.dt_s[None], _JITTER_S + blur[1])
    own = jnp.where(band.placed[None], 0.9 * own + 0.1 * usual, usual)
    return jnp.hstack([rates, band.newcomers * anywhere]), jnp.hstack([own, usual])


def on_grid(
    band: Forecast,
    frequency_hz: Float[ArrayLike, " frequencies"],
    dt_s: Float[ArrayLike, " times"],
    blur: tuple[float, float] = (0, 0),
) -> Float[Array, "times frequencies"]:
    """Signals expected per hertz and second. A coarse grid widens the peaks by `blur` (Hz, s)."""
    by_frequency, by_time = _factors(band, jnp.asarray(frequency_hz), jnp.asarray(dt_s), blur)
    # With the newcomer apart, XLA need not copy the others to join them.
    return by_time[:, :-1] @ by_frequency[:, :-1].T + by_time[:, -1:] * by_frequency[None, :, -1]


def senders(
    band: Forecast, frequency_hz: Float[Array, " places"], dt_s: Float[Array, " places"]
) -> Float[Array, "places senders"]:
    """The probability that a signal at each place is from each sender."""
    by_frequency, by_time = _factors(band, frequency_hz, dt_s, (0, 0))
    intensity = by_frequency * by_time
    return intensity / intensity.sum(1, keepdims=True)
