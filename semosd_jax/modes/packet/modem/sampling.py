"""Audio at any rate, as a row of samples for each symbol."""

import numpy as np
import scipy.fft
from jaxtyping import Float

from semosd_jax.modes.packet.protocol import Modem

_OVERSAMPLING = 4  # Enough for linear interpolation.


class Sampler:
    """Limits audio to a modem's band, so that it can be read at any instant."""

    def __init__(self, audio: Float[np.ndarray, " samples"], rate: float, modem: Modem) -> None:
        self._modem, own_rate = modem, modem.baud * modem.samples
        size = scipy.fft.next_fast_len(len(audio) + round(64 * rate / modem.baud), True)
        fine = scipy.fft.next_fast_len(round(size * _OVERSAMPLING * own_rate / rate), True)
        hz = scipy.fft.rfftfreq(size, 1 / rate)
        gain = np.clip(5 - 10 * hz / own_rate, 0, 1) * hz**2 / (hz**2 + modem.lowest_hz**2)
        centred = audio - audio.mean(dtype=float)
        self._audio = scipy.fft.irfft(scipy.fft.rfft(centred, size) * gain, fine) * (fine / size)
        self._per_symbol = rate * fine / size / modem.baud

    def rows(self, middles: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time samples"]:
        """The samples around some instants, which are in nominal symbols. Outside, they are 0."""
        offsets = (np.arange(self._modem.samples) + 0.5) / self._modem.samples - 0.5
        at = (middles[:, None] + offsets) * self._per_symbol
        return np.interp(at, np.arange(len(self._audio)), self._audio, 0, 0).astype(np.float32)
