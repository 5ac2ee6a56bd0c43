"""The receiver's jitted programs, for `sims.compile`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.history.memory import Memory
from semosd_jax.modes.ft8.modem import baseband, search, subtraction, wandering, waveform
from semosd_jax.modes.ft8.prior.forecast import forecast
from semosd_jax.modes.ft8.receiver import detection


def lowered(on_device: Callable[[Any], Any]) -> Iterator[tuple[str, jax.stages.Lowered]]:
    """Each program's name and lowering. `on_device` turns example arguments into placed shapes."""
    spectrum = baseband.spectrum_of(np.zeros(p.SAMPLE_RATE), p.SAMPLE_RATE)
    band, fit = forecast(Memory.empty(), 0.0), subtraction.unfitted(1000.0, 0.0)
    tones, place = waveform.tones(np.zeros(77, np.uint8)), (fit.frequency_hz, fit.dt_s)
    for name, function, arguments in (
        ("search", search.scores, (detection.intensity(band),)),
        ("examine", detection.examine, (*place, band, np.False_, np.False_)),
        ("track", wandering.track, (tones, *place)),
        ("subtract", subtraction.refit, (tones, fit)),
        ("put back", subtraction.put_back, (fit,)),
    ):
        with jax.default_matmul_precision("highest"):
            program = function.lower(*on_device((spectrum, *arguments)))
        yield name, program
