"""The factor that turns a demodulator's soft values into LLRs, from the values alone.

Gaussian noise, Rayleigh fading and bursts are fitted to the magnitudes. On 200 blocks of 128 bits
at rate 1/2 and 0 dB on AWGN, the estimate's standard deviation is 2% to 3%.
"""

import numpy as np
from jaxtyping import Real

from semosd_jax.channels import magnitudes
from semosd_jax.channels.magnitudes import Histogram, ScaleFit

_EVIDENT_NATS = 12.0  # One fit in a million gains this much from a parameter it does not need.
_CLOSE = 1.2  # A factor within this of 1 costs next to nothing.
_FEW_VALUES = 4096  # So few can fall between two bursts.
_FAINT = 0.5  # True LLRs of this size mean an Es/N0 of -12 dB.
_BETWEEN_BURSTS = 1.2  # Smaller values are more likely to be bare symbols of ±1.
_HARD_LLR = 4.0  # For hard decisions, which show no noise level: 2% of them wrong.
_MAX_LLR = 1000.0


def llr_scale(values: Real[np.ndarray, "..."], force: bool = False) -> float:
    """What to multiply `values` by: exactly 1.0 unless they are evidently not true LLRs.

    The estimate is the maximum-likelihood fit of the binned magnitudes under Gaussian noise,
    Rayleigh fading or bursts, each on a free scale. It gives way to 1 if it is within `_CLOSE` of
    1, or if true LLRs explain the values nearly as well. Unless the values are faint, a factor
    above 1/4 also gives way where no model fits, or where the values are so few that they can lie
    between two bursts.

    Args:
      values: Soft values of either sign convention. Zeros and infinities are ignored.
      force: Gives the estimate even where the values could be true LLRs.
    """
    histogram = Histogram.of(np.asarray(values))
    if not len(histogram.counts):
        return 1.0
    if len(histogram.counts) < 3 or histogram.counts.sum() < 16:
        # Any one magnitude is the true LLR of some binary symmetric channel.
        unlikely = histogram.median == 1 or histogram.median < _FAINT / 2
        return _HARD_LLR / histogram.median if force or unlikely else 1.0
    steady = min(magnitudes.scaled_awgn(histogram), magnitudes.scaled_fading(histogram))
    if not force and _could_be_true(histogram, steady):
        return 1.0
    bursts = magnitudes.scaled_bursts(histogram)
    factor = (bursts if bursts.loss < steady.loss - _EVIDENT_NATS else steady).factor
    if not force and 1 / _CLOSE < factor < _CLOSE:
        return 1.0
    return min(factor, max(1.0, _MAX_LLR / histogram.median))


def _could_be_true(histogram: Histogram, scaled: ScaleFit) -> bool:
    """Whether true LLRs of a usual channel explain the magnitudes. Some channel explains any."""
    count, true_loss = histogram.counts.sum(), magnitudes.true_steady(histogram)
    if 1 / _CLOSE < scaled.factor < _CLOSE:
        return True
    if histogram.rms < _FAINT:  # So unlikely to be true that less evidence will do.
        bursts = magnitudes.scaled_bursts(histogram)
        return true_loss < min(scaled.loss + _EVIDENT_NATS / 3, bursts.loss + _EVIDENT_NATS)
    if true_loss < scaled.loss + _EVIDENT_NATS:
        return True
    if magnitudes.true_bursts(histogram) < scaled.loss - _EVIDENT_NATS / 2:
        return True
    if scaled.factor < 1 / 4:
        return False
    # Between bursts, a receiver that allows for them gives LLRs that look too small.
    between_bursts = count < _FEW_VALUES and histogram.median > _BETWEEN_BURSTS
    return between_bursts or scaled.loss > len(histogram.counts) + 0.002 * count
