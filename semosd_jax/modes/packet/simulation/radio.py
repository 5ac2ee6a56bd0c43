"""An FM transmitter and receiver, drawn at random. The demodulators are trained on these alone.

An *odd* radio may also have the faults of cheap or badly set equipment, and its audio may have been
through anything. The ranges are guesses that were meant to be too wide, not measurements.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.interpolate
from jaxtyping import Complex, Float, UInt8

from semosd_jax.modes.packet.protocol import AFSK, Modem

RATES = {"afsk1200": 38_400, "g3ruh9600": 76_800}

Response = Callable[[np.ndarray], np.ndarray]


def _low_pass(hz: np.ndarray, corner: float, order: int | np.integer) -> np.ndarray:
    """A Butterworth filter's response."""
    poles = np.exp(0.5j * np.pi * (1 + (2 * np.arange(order) + 1) / order))
    return np.prod([pole / (pole - 1j * hz / corner) for pole in poles], 0)


def _high_pass(hz: np.ndarray, corner: float) -> np.ndarray:
    return 1j * hz / (corner + 1j * hz)


def _filtered(audio: np.ndarray, modem: Modem, response: Response) -> np.ndarray:
    """Audio through a filter, less its gain and delay in the middle of the signal's band."""
    size = scipy.fft.next_fast_len(len(audio) + 64, True)
    hz = scipy.fft.rfftfreq(size, 1 / RATES[modem.name])
    middle, above = response(np.array([0.0, 1.0]) + (1700 if modem is AFSK else 2400))
    gain = response(hz) / abs(middle) * np.exp(-1j * np.angle(above / middle) * hz)
    return scipy.fft.irfft(scipy.fft.rfft(audio, size) * gain, size)[: len(audio)]


def degraded(
    rng: np.random.Generator, audio: Float[np.ndarray, " samples"], level: float, modem: Modem
) -> Float[np.ndarray, " samples"]:
    """Audio of a signal's `level` after some of what cables, rooms, codecs and sound cards do."""
    rate, scale = RATES[modem.name], 1.0 if modem is AFSK else 0.4

    def ripple(spread: float) -> Response:
        """A smooth random curve with a knot every 300 to 1,500 Hz, or four times that."""
        knots = np.arange(-1, 130) * rng.uniform(300, 1500) * (1 if modem is AFSK else 4)
        return scipy.interpolate.CubicSpline(knots, rng.normal(0, spread, len(knots)))

    def wobble(spread: float) -> np.ndarray:
        at = np.arange(0, len(audio), rng.uniform(10, 100) * rate / modem.baud)
        return np.interp(np.arange(len(audio)), at, rng.normal(0, spread, len(at)))

    if rng.random() < 0.2:
        bent = np.tanh(audio / level * rng.uniform(0.2, 1.5) + rng.normal(0, 0.3))
        audio = (bent - bent.mean()) * audio.std() / bent.std()
    if rng.random() < 0.2 and modem is AFSK:  # More twist than emphasis explains.
        corner, order = rng.uniform(1200, 2400), rng.integers(1, 4)
        audio = _filtered(audio, modem, lambda f: _low_pass(f, corner, order))
    if rng.random() < 0.4:
        gain, phase = (ripple(scale * rng.uniform(0, most)) for most in (0.5, 0.45))
        turn = rng.uniform(0, 2 * np.pi) * (modem is AFSK)
        audio = _filtered(
            audio, modem, lambda f: np.exp(gain(f) + 1j * (phase(f) - phase(0 * f) + turn))
        )
    if rng.random() < 0.25 and modem is AFSK:  # A voice filter.
        low, top, order = rng.uniform(200, 900), rng.uniform(2300, 4000), rng.integers(2, 9)
        audio = _filtered(
            audio,
            modem,
            lambda f: _low_pass(f, top, order) * _low_pass(low**2 / (f + 1), low, order).conj(),
        )
    if rng.random() < 0.15:  # An echo.
        delay = int(rng.uniform(0.2, 8) * rate / modem.baud)
        audio = audio + scale * rng.normal(0, 0.2) * np.roll(audio, delay)
    if rng.random() < 0.4:
        shape = ripple(1.0)
        hiss = _filtered(rng.normal(size=len(audio)), modem, lambda f: np.exp(shape(f)) + 0j)
        audio = audio + hiss / hiss.std() * level * 10 ** (rng.uniform(-45, -5) / 20)
    for _ in range(rng.choice(4, p=[0.65, 0.2, 0.1, 0.05])):  # Hum, sub-tones and whistles.
        hz = 50 * (modem.baud * modem.samples / 100) ** rng.random()
        size = level * 10 ** (rng.uniform(-30, 6 if hz < 500 and modem is AFSK else -6) / 20)
        audio = audio + size * np.sin(
            2 * np.pi * (hz * np.arange(len(audio)) / rate + rng.random())
        )
    return audio * np.exp(wobble(0.3) * (rng.random() < 0.1))


def _at_steps(levels: np.ndarray, steps_a_sample: np.ndarray) -> np.ndarray:
    """The tones of a generator that changes its rate only at the next step of its waveform."""
    lead = round(0.5 / steps_a_sample.mean())  # The mean wait, which is made up for.
    held, last = np.zeros_like(levels), 0
    for edge in [*np.flatnonzero(np.diff(levels)) + 1, len(levels)]:
        step = 1 / steps_a_sample[levels[edge - 1]]
        held[last:], last = (
            levels[edge - 1],
            last + round(max(np.ceil((edge - last) / step), 0) * step),
        )
    return np.roll(held, -lead)


def _tones(
    rng: np.random.Generator, levels: np.ndarray, odd: Callable[[float], bool]
) -> np.ndarray:
    """Bell 202 audio, with or without pre-emphasis, for a symbol at each sample."""
    hz = np.array([1200, 2200]) * (1 + rng.normal(0, 0.03 if odd(0.12) else 0.004, 2))
    hz[1] += 200 * odd(0.03)
    if odd(0.15):
        levels = _at_steps(levels, hz / RATES[AFSK.name] * rng.choice([2, 2, 4, 8]))
    seconds = np.arange(len(levels)) / RATES[AFSK.name]
    cycles = np.cumsum(hz[levels]) / RATES[AFSK.name] + rng.random()
    if odd(0.15):  # The phase wanders.
        cycles += np.cumsum(rng.normal(0, rng.uniform(0, 0.012), len(levels)))
    if odd(0.06):  # Two oscillators, so the phase jumps.
        cycles = hz[levels] * seconds + rng.random(2)[levels]
    audio = np.sin(2 * np.pi * cycles) * 10 ** (levels * rng.normal(0, 0.12) * odd(0.2))
    if odd(0.1):
        audio = np.tanh(audio * rng.uniform(1, 10))
    zero = rng.uniform(150, 2200 if odd(0.4) else 400) if rng.random() < 0.6 else np.inf
    corner, order = rng.uniform(2000 if odd(0.2) else 2800, 5000), rng.integers(1, 5)
    audio = _filtered(audio, AFSK, lambda f: (1 + 1j * f / zero) * _low_pass(f, corner, order))
    audio /= np.percentile(abs(audio), 99)
    if odd(0.1):  # The limiter is overdriven.
        audio = np.clip(audio * rng.uniform(1, 2.5), -1, 1)
    return audio + 0.2 * odd(0.1) * np.sin(2 * np.pi * rng.uniform(67, 250) * seconds)


def transmit(
    rng: np.random.Generator, symbols: UInt8[np.ndarray, " n"], modem: Modem, is_odd: bool = False
) -> tuple[Complex[np.ndarray, " samples"], Float[np.ndarray, " n"]]:
    """A carrier of amplitude 1 at the modem's `RATES`, and the sample in each symbol's middle."""

    def odd(chance: float) -> bool:
        return is_odd and rng.random() < chance

    rate = RATES[modem.name]
    step = rate / modem.baud * (1 + rng.normal(0, 0.012 if odd(0.15) else 0.001))
    ticks = rng.uniform(0, 1) + np.arange(int(len(symbols) * step) - 1)
    moved = ticks / step
    if odd(0.2) and modem is AFSK:  # Each edge is early or late.
        late = rng.normal(0, rng.uniform(0, 0.1), len(symbols))
        moved -= np.interp(
            moved, np.arange(len(symbols)), late + rng.normal(0, 0.1) * (symbols - 0.5)
        )
    levels = symbols[np.clip(moved.astype(int), 0, len(symbols) - 1)]
    if modem is AFSK:
        hertz = _tones(rng, levels, odd) * rng.uniform(*(800, 5000) if odd(0.3) else (2000, 3800))
    else:
        edges = np.interp(np.append(ticks - 0.5, ticks[-1] + 0.5) / step, *_integral(symbols))
        width, shape = rng.uniform(4000, 12_000 if odd(0.3) else 6500), rng.choice([2, 2, 4, 8])
        hertz = _filtered(np.diff(edges) * step, modem, lambda f: 0.5 ** ((f / width) ** shape / 2))
        hertz *= rng.uniform(*(1500, 5000) if odd(0.3) else (2400, 3300))
    hertz += rng.normal(0, 1500 if odd(0.2) else 400)
    middles = (np.arange(len(symbols)) + 0.5) * step - ticks[0]
    return np.exp(2j * np.pi * np.cumsum(hertz) / rate), middles


def _integral(symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the integral of the symbols as levels of +-1."""
    return np.arange(len(symbols) + 1), np.append(0, np.cumsum(2.0 * symbols - 1))


def receive(
    rng: np.random.Generator,
    carrier: Complex[np.ndarray, " samples"],
    modem: Modem,
    is_odd: bool = False,
    noise: np.random.Generator | None = None,
) -> Float[np.ndarray, " samples"]:
    """Audio with the squelch open. The noise has a power of 1 in 12 kHz, or 20 kHz at 9600 baud.

    `rng` draws the receiver, and also the noise unless that has a generator of its own.
    """

    def odd(chance: float) -> bool:
        return is_odd and rng.random() < chance

    rate, band = RATES[modem.name], 12_000 if modem is AFSK else 20_000
    size = scipy.fft.next_fast_len(len(carrier))
    hiss = (noise or rng).normal(0, (rate / band / 2) ** 0.5, 2 * size).view(complex)
    edge, order = band / 2 * (rng.uniform(0.65, 1.5) if odd(0.6) else 1), rng.integers(4, 16)
    gain = 1 / np.sqrt(1 + (scipy.fft.fftfreq(size, 1 / rate) / edge) ** (2 * order))
    heard = scipy.fft.ifft((scipy.fft.fft(carrier, size) + scipy.fft.fft(hiss)) * gain)
    audio = np.angle(np.roll(heard, -1) * heard.conj())[: len(carrier)]
    audio = (audio + np.roll(audio, 1)) / 2  # The difference lies between two samples.
    if modem is AFSK:
        pole = rng.uniform(100, 2200 if odd(0.4) else 400) if rng.random() < 0.65 else np.inf
        low, top = rng.uniform(20, 700 if odd(0.3) else 300), rng.uniform(2200, 5000)
    else:
        pole, low, top = np.inf, rng.uniform(0, 80 if odd(0.3) else 10), rng.uniform(4500, 10_000)
    top, order = top if odd(0.5) else rate / 2, rng.integers(1, 9 if modem is AFSK else 5)

    def response(hz: np.ndarray) -> np.ndarray:
        coupling = _high_pass(hz, low + 0.01) ** (1 + (modem is AFSK))
        return coupling * _low_pass(hz, top, order) / (1 + 1j * hz / pole)

    audio = _filtered(audio, modem, response)
    return audio / (10 * audio.std())
