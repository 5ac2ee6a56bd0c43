"""From soft values to LLRs, as they arrive. Whatever is assumed is said in a warning."""

import numbers

import numpy as np
from jaxtyping import Float

from semosd_jax.channels.scale import llr_scale
from semosd_jax.decoders.base import Decoder
from semosd_jax.decoders.capture.sign import SignTest
from semosd_jax.errors import InputError
from semosd_jax.io.files import note

_WINDOW = 2048  # Blocks that a scale is estimated from, at most.
_WORTH_SAYING = 1.5


class Calibration:
    """Scale and sign. The arguments are those of `decode_capture`."""

    def __init__(self, decoder: Decoder, scale: float | str, positive_is_one: bool | None) -> None:
        is_factor = isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf
        if not is_factor and scale not in ("auto", "estimate"):
            raise InputError(f"--scale is auto, estimate or a factor above 0, not {scale!r}")
        self._mode, self._factor = scale, float(scale) if is_factor else 1.0
        self._said = 1.0 if scale == "auto" else np.inf
        self._flipped = bool(positive_is_one)
        self._sign = SignTest(decoder) if positive_is_one is None else None
        self._window, self._fresh = np.zeros((0, decoder.code.n)), 0

    def __call__(self, values: Float[np.ndarray, "blocks n"]) -> Float[np.ndarray, "blocks n"]:
        """The LLRs of the next blocks."""
        if isinstance(self._mode, str):
            self._estimate(values)
        with np.errstate(over="ignore"):
            llr = (values * np.float64(self._factor)).astype(np.float32)
        if self._sign is not None:
            self._sign.hear(llr)
            if self._sign.positive_is_one:
                note(
                    "the capture decodes far better with a positive value as 1, so "
                    "--positive_is_one is assumed; --nopositive_is_one overrules that"
                )
                self._flipped, self._sign = True, None
        return -llr if self._flipped else llr

    def _estimate(self, values: np.ndarray) -> None:
        """Again whenever half the window is new, so that it sharpens and follows any drift."""
        self._window = np.concatenate([self._window, values[:_WINDOW]])[-_WINDOW:]
        self._fresh += len(values)
        if 2 * self._fresh < len(self._window):
            return
        self._factor = llr_scale(self._window, force=self._mode == "estimate")
        self._fresh = 0
        change = self._factor / self._said
        if (self._said == 1 and change != 1) or not 1 / _WORTH_SAYING < change < _WORTH_SAYING:
            why = "the values are evidently not true LLRs, so " * (self._said == 1)
            note(
                f"{why}the scale is estimated at {self._factor:.3g}; --scale=FACTOR overrules that"
            )
            self._said = self._factor
