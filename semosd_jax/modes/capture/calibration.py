"""From soft values to LLRs. Whatever is assumed is said in a warning.

The magnitudes of the blocks' values give a factor for the whole signal, which is exactly 1 if they
could be true LLRs. Magnitudes can mislead, so around each block the signs test it: where they form
codewords far more or less often than it predicts, their own estimate takes its place.
"""

import numbers

import numpy as np
from jaxtyping import Bool, Float

from semosd_jax.channels.scale import llr_scale
from semosd_jax.errors import InputError
from semosd_jax.io.files import note
from semosd_jax.modes.capture.sync.alignment import Aligned
from semosd_jax.modes.capture.sync.code_fit import SCALES
from semosd_jax.modes.capture.sync.evidence import Evidence

_MOST_VALUES = 2**18  # Values that a factor is estimated from, at most.
_FEWEST = 512  # Values at a new level that get a factor of their own.
_WORTH_SAYING = 1.5  # A factor that is off by less costs little.
_MOST_NOTES = 3
# In nats: what the signs and the magnitudes together must show against the factor, and the most
# that the magnitudes can, since they suppose Gaussian noise.
_EVIDENT, _BY_MAGNITUDES = 10.0, 6.0


class ScaleTracker:
    """Scales windows to LLRs as they come. `scale` is as for `decode_capture`."""

    def __init__(self, scale: float | str) -> None:
        is_factor = isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf
        if not is_factor and scale not in ("auto", "estimate"):
            raise InputError(f"--scale is auto, estimate or a factor above 0, not {scale!r}")
        self._mode, self._factor = scale, np.nan if isinstance(scale, str) else float(scale)
        self._said, self._notes = 1.0 if scale == "auto" else np.inf, 0
        self._values, self._fresh, self._level = np.zeros(0), 0, np.nan

    def __call__(self, aligned: Aligned) -> Float[np.ndarray, "steps n"]:
        """The LLRs of the next windows."""
        values, own, is_block = aligned.windows.values, aligned.evidence, aligned.posterior.is_block
        factor = np.full(len(values), self._factor)
        if isinstance(self._mode, str):
            for rows in self._steady_runs(own, is_block):
                self._estimate(values[rows], is_block[rows], own.local_level[rows])
                factor[rows] = self._factor
            factor = np.where(is_block & _is_refuted(factor, own), own.scale, factor)
            if is_block.any():
                self._say(float(np.median(factor[is_block])))
        with np.errstate(over="ignore"):
            return (values * factor[:, None]).astype(np.float32)

    def _steady_runs(self, own: Evidence, is_block: Bool[np.ndarray, " steps"]) -> list[np.ndarray]:
        """The windows' indices, in runs that are cut where the blocks' level moves."""
        cuts: list[int] = []
        level = self._level
        for row in np.flatnonzero(is_block).tolist():
            if not _is_close(own.local_level[row], level):
                cuts, level = [*cuts, row], own.local_level[row]
        return [rows for rows in np.split(np.arange(len(is_block)), cuts) if len(rows)]

    def _estimate(self, values: np.ndarray, is_block: np.ndarray, level: np.ndarray) -> None:
        """Estimates the factor whenever half the values are new, so that it follows any drift."""
        new = values[is_block].ravel()
        if not len(new):
            # No block shows yet, but the decoder may find some.
            if np.isnan(self._level) and (np.isnan(self._factor) or not self._fresh):
                self._factor, self._fresh = llr_scale(values), int(values.any())
            return
        if not _is_close(usual := float(np.median(level[is_block])), self._level):
            if len(new) < _FEWEST and len(self._values):
                return
            self._values, self._level = new[:0], usual
        self._values = np.concatenate([self._values, new[:_MOST_VALUES]])[-_MOST_VALUES:]
        self._fresh += len(new)
        if 2 * self._fresh >= len(self._values):
            self._factor, self._fresh = llr_scale(self._values, self._mode == "estimate"), 0

    def _say(self, factor: float) -> None:
        is_news = (self._said == 1 and factor != 1) or not _is_close(factor, self._said)
        if is_news and self._notes < _MOST_NOTES:
            why = "the values are evidently not true LLRs, so " * (self._said == 1)
            note(f"{why}the scale is estimated at {factor:.3g}; --scale=FACTOR overrules that")
            self._said, self._notes = factor, self._notes + 1


def _is_close(one: float, other: float) -> bool:
    return other / _WORTH_SAYING < one < other * _WORTH_SAYING


def _is_refuted(factor: Float[np.ndarray, " steps"], own: Evidence) -> Bool[np.ndarray, " steps"]:
    """Whether each block and its neighbours evidently fit their own scale better than this."""
    rows, steps = np.arange(len(factor)), np.arange(len(SCALES))

    def fits(scale: np.ndarray) -> np.ndarray:
        place = np.interp(np.log(scale * own.local_level), np.log(SCALES), steps)
        low = np.minimum(place.astype(int), len(SCALES) - 2)
        both = np.stack([own.signs_fit, own.magnitudes_fit])
        return both[:, rows, low] + (place - low) * (both[:, rows, low + 1] - both[:, rows, low])

    by_signs, by_magnitudes = fits(own.scale) - fits(factor)
    is_far = np.abs(np.log(own.scale / factor)) > np.log(_WORTH_SAYING)
    is_found = own.signs_fit.max(1) > _EVIDENT
    against = by_signs + np.clip(by_magnitudes, -_BY_MAGNITUDES, _BY_MAGNITUDES)
    return is_far & is_found & (against > _EVIDENT)
