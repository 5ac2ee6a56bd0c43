"""Evens out a slot's audio, so that the noise is about the same throughout."""

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

_WINDOW_S, _HOP_S = 0.12, 0.02
_PASSBAND_HZ = (300, 2700)
# Tuned on the first 12 busy slots of ft8_results.md.
_MEDIAN_HOPS = 21
_MOST_GAIN = 2.0


def without_gain_control(
    audio: Float[np.ndarray, " samples"], rate: float
) -> Float[np.ndarray, " samples"]:
    """The audio divided by the running level of the noise between its signals.

    A receiver's automatic gain control turns every signal down when a strong one starts, by 20 dB
    or more. The running median keeps such steps, and adds little jitter to steady audio.
    """
    size, hop = round(_WINDOW_S * rate), round(_HOP_S * rate)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(audio, size // 2), size)[::hop]
    bins = fft.rfft(frames * np.blackman(size + 1)[:-1])
    low, high = (round(hz * _WINDOW_S) for hz in _PASSBAND_HZ)
    ranked = np.sort(np.abs(bins[:, low:high]), 1)
    level = ndimage.median_filter(ranked[:, : ranked.shape[1] * 2 // 5].mean(1), _MEDIAN_HOPS)
    if not (usual := np.median(level)):
        return audio
    gain = ndimage.gaussian_filter1d(np.log(np.maximum(level / usual, 1 / _MOST_GAIN)), 2)
    return audio / np.exp(np.interp(np.arange(len(audio)) / hop, np.arange(len(gain)), gain))


def without_clicks(audio: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
    """The audio with samples beyond 6 standard deviations turned down: further ones, more."""
    level = np.abs(audio)
    limit = 6 * np.quantile(level[level > 0], 0.9) / 1.645 if level.any() else 1
    return audio / np.maximum(level / limit, 1) ** 2
