"""Frames as the audio of a simulated channel."""

from collections.abc import Iterator, Sequence

import numpy as np

from semosd_jax.errors import InputError, check_choice, check_range
from semosd_jax.modes.packet import protocol
from semosd_jax.modes.packet.simulation import radio
from semosd_jax.station.audio import Audio, fingerprint


def render(
    frames: Sequence[bytes],
    cnr_db: float | tuple[float, float] = 10.0,
    modem: str = "afsk1200",
    seed: int = 0,
    *,
    collisions: float = 0.0,
    cuts: float = 0.0,
) -> Iterator[Audio]:
    """A piece of an FM receiver's audio for each frame, with noise before and after it.

    Args:
      frames: Their bytes, without the CRC. Each is sent by a transmitter of its own.
      cnr_db: The carrier over the noise in 12 kHz, or 20 kHz at 9600 baud. From a pair of values,
        one between them is drawn for each frame.
      modem: `afsk1200` or `g3ruh9600`.
      seed: Decides the radios and the noise.
      collisions: The share of the frames in which another station sends random symbols, from 8 dB
        weaker to 8 dB stronger.
      cuts: The share of the frames whose transmitter stops at a random moment.
    """
    check_choice("modem", modem, tuple(radio.RATES))
    for level in (levels := np.ravel(cnr_db)):
        check_range("cnr_db", level, -100, 100)
    if not all(isinstance(frame, bytes) for frame in frames):
        raise InputError("frames are bytes: from_text makes them of TNC2 lines")
    rng, own, rate = np.random.default_rng(seed), protocol.get_modem(modem), radio.RATES[modem]
    source = fingerprint(repr((frames, cnr_db, modem, seed, collisions, cuts)).encode())
    for frame in frames:
        symbols = protocol.symbols_of([frame], own, int(rng.integers(8, 32)))
        carrier = radio.transmit(rng, symbols, own)[0]
        if rng.random() < cuts:
            carrier[rng.integers(len(carrier)) :] = 0
        if rng.random() < collisions:
            other = radio.transmit(rng, rng.permutation(symbols), own)[0]
            first, last = np.sort(rng.integers(min(len(carrier), len(other)), size=2))
            carrier[first:last] += other[first:last] * 10 ** (rng.uniform(-8, 8) / 20)
        carrier *= 10 ** (rng.uniform(levels[0], levels[-1]) / 20)
        gaps = rng.integers(50, 200, 2) * rate // own.baud
        # Every frame meets the same receiver.
        audio = radio.receive(np.random.default_rng(seed), np.pad(carrier, gaps), own, noise=rng)
        yield Audio(audio.astype(np.float32), rate, source=source)
