"""Trains a modem's networks on random symbols through simulated radios."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from flax import nnx
from jaxtyping import Array, Float, Int

from semosd_jax.modes.packet import protocol
from semosd_jax.modes.packet.fitting import loop
from semosd_jax.modes.packet.modem.network import ORDER, RUNS, Networks
from semosd_jax.modes.packet.modem.sampling import Sampler
from semosd_jax.modes.packet.protocol import AFSK, Modem
from semosd_jax.modes.packet.simulation import radio

_SYMBOLS, _MARGIN, _BATCH = 256, 16, 24
_USES = 3  # Of each example, on average. To make one costs about as much as to learn from it.


class Example(NamedTuple):
    """Audio on the nominal clock, with the true clock's phase, and on the true one, with the runs.

    A run is -1 in a preamble, so that only the clock's network learns to expect flags.
    """

    free: Float[np.ndarray, "*batch time samples"]
    phase: Float[np.ndarray, "*batch time 2"]
    locked: Float[np.ndarray, "*batch time samples"]
    runs: Int[np.ndarray, "*batch time"]


def _audio(
    rng: np.random.Generator, symbols: np.ndarray, keyed: np.ndarray, modem: Modem
) -> tuple[np.ndarray, np.ndarray]:
    """What a receiver gives for the `keyed` symbols, and the middle of each in nominal symbols."""
    carrier, middles = radio.transmit(rng, symbols, modem, True)
    samples, is_strong = np.arange(len(carrier)), rng.random() < 0.45
    is_on = np.interp(samples, middles, keyed) > 0.5
    level_db = (
        rng.uniform(10, 35) if is_strong else rng.uniform(*(-2, 9) if modem is AFSK else (2, 12))
    )
    fading_db = np.interp(samples, middles[::72], rng.normal(0, 4, len(middles[::72])))
    carrier *= is_on * 10 ** ((level_db + fading_db * (rng.random() < 0.1)) / 20)
    if rng.random() < 0.05:  # Another station, which is weaker.
        other = radio.transmit(rng, rng.permutation(symbols), modem, True)[0]
        carrier += np.resize(other, len(carrier)) * 10 ** ((level_db - rng.uniform(2, 12)) / 20)
    audio, rate = radio.receive(rng, carrier, modem, True), radio.RATES[modem.name]
    audio *= np.where(is_on, 1, 1e-3 if rng.random() < 0.3 else 1)  # The squelch.
    level = audio[is_on].std() if is_on.any() else audio.std()
    if is_strong or rng.random() < 0.6:
        audio = radio.degraded(rng, audio, level, modem)
        level = audio[is_on].std() if is_on.any() else audio.std()
    if rng.random() < (0.6 if is_strong else 0.1):  # Noise that is added to the audio.
        ebn0 = 10 ** (rng.uniform(0, 13 if is_strong else 25) / 10)
        noise = rng.normal(0, level * (rate / modem.baud / 2 / ebn0) ** 0.5, len(audio))
        pole = rng.uniform(0, 0.8) * (rng.random() < 0.3)
        audio += scipy.signal.lfilter([1 - pole], [1, -pole], noise)
    if rng.random() < 0.05:
        audio = np.clip(audio, *np.array([-1, 1]) * level * rng.uniform(0.5, 2))
    if rng.random() < 0.25:  # A low sample rate.
        kept = rng.uniform(modem.rates[0], modem.baud * modem.samples) / rate
        audio = scipy.signal.convolve(audio, scipy.signal.firwin(81, 0.95 * kept), "same")
    return audio, middles * modem.baud / rate


def example(rng: np.random.Generator, modem: Modem) -> Example:
    """One stretch of audio, in which a transmission may start or end."""
    count = _SYMBOLS + 2 * _MARGIN
    symbols, index = rng.integers(0, 2, count).astype(np.uint8), np.arange(count)
    first = rng.integers(count) if rng.random() < 0.12 else 0
    keyed = (index >= first) & (index < (rng.integers(count) if rng.random() < 0.12 else count))
    is_flag = (index < first + rng.integers(count // 2)) & keyed & (rng.random() < 0.2)
    is_flag &= modem is AFSK  # Scrambled flags look like any data.
    symbols[is_flag] = protocol.symbols_of([], modem, 1, count // 8)[is_flag] ^ rng.integers(2)
    audio, middles = _audio(rng, symbols, keyed, modem)

    sampler, inner = Sampler(audio, radio.RATES[modem.name], modem), slice(_MARGIN, -_MARGIN)
    steps = index[inner] + rng.random()
    phase = np.exp(2j * np.pi * np.interp(steps, middles, index)) * np.interp(steps, middles, keyed)
    spread = rng.choice([0.02, 0.05, 0.12]) * (1 if modem is AFSK else 0.5)  # The clock's error.
    jitter = np.interp(index, index[::70], rng.normal(0, spread, len(index[::70])))
    runs = np.where(is_flag, -1, np.convolve(symbols, 2 ** np.arange(ORDER + 1))[:count])
    free, locked = (sampler.rows(own) / audio.std() for own in (steps, (middles + jitter)[inner]))
    parts = free, np.stack([phase.real, phase.imag], 1), locked
    return Example._make([*(own.astype(np.float16) for own in parts), runs[inner].astype(np.int8)])


def loss(model: Networks, own: Example, key: Array) -> Float[Array, " 2"]:
    """The clock's squared error, with a weight of 0.1, and the symbols' cross-entropy in nats."""
    free, phase, locked = (jnp.asarray(part, jnp.float32) for part in own[:3])
    chosen = jax.nn.one_hot(own.runs, RUNS) * model.log_probs(locked)
    return jnp.stack([0.1 * ((model.clock(free) - phase) ** 2).mean(), -chosen[4:-4].sum(1).mean()])


def fit(modem: Modem, steps: int, seed: int, report: loop.Report) -> Networks:
    """A modem's networks after so many steps."""
    rng, model = np.random.default_rng(seed), Networks(modem, nnx.Rngs(seed))
    pool = [example(rng, modem) for _ in range(min(steps, 100) * _BATCH)]

    def batch() -> Example:
        pool.extend(example(rng, modem) for _ in range(_BATCH // _USES))
        del pool[:-10_000]
        chosen = (pool[index] for index in rng.integers(len(pool), size=_BATCH))
        own = Example(*map(np.stack, zip(*chosen, strict=True)))
        if modem is not AFSK:
            return own
        sign = rng.choice(np.array([-1, 1], np.float16), (_BATCH, 1, 1))
        return own._replace(free=own.free * sign, locked=own.locked * sign)

    loop.train(model, loss, batch, steps, report)
    return model
