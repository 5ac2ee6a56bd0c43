"""The posterior of the symbols in a stretch of audio, or of another demodulator's output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.special
from jaxtyping import Array, Float

from semosd_jax.modes.packet.modem import network
from semosd_jax.modes.packet.modem.network import RUNS, Networks
from semosd_jax.modes.packet.modem.sampling import Sampler
from semosd_jax.modes.packet.protocol import SYMBOLS, Modem
from semosd_jax.runtime import compiler

REACH = 160  # A symbol's posterior depends on the audio for so many symbols to each side.
BLOCK, HALO = 768, 64  # A network is given a block of steps, and so many more to each side.

# The clock is averaged over a window, at each of these errors in its rate.
_WINDOW = np.hanning(193)
_RATE_ERRORS = np.linspace(-0.045, 0.045, 37)
_RATE_PRIOR = np.log(0.02 + np.exp(-0.5 * (_RATE_ERRORS / 0.002) ** 2))
_LEVEL_SYMBOLS, _MAX_LLR = 129, 14.0


class Symbols(NamedTuple):
    """A Markov chain of symbols, with each one's instant.

    Attributes:
      given: For each run, P(its last symbol | its others).
      one: P(the symbol is 1).
      change: P(it differs from the one before).
      seconds: From the start of the audio.
    """

    given: Float[np.ndarray, "time runs"]
    one: Float[np.ndarray, " time"]
    change: Float[np.ndarray, " time"]
    seconds: Float[np.ndarray, " time"]


def clock(networks: Networks, rows: Float[Array, "time samples"]) -> Float[Array, "time 2"]:
    """The clock's network on one block."""
    return networks.clock(rows)


def posterior(networks: Networks, rows: Float[Array, "time samples"]) -> Array:
    """The first three fields of `Symbols` side by side, for one block."""

    def forward(before: Array, given: Array) -> tuple[Array, Array]:
        joint = jnp.repeat(before, 2) * given
        return joint.reshape(2, -1).sum(0), joint

    given, run = jnp.exp(networks.log_probs(rows)), np.arange(RUNS)
    joint = jax.lax.scan(forward, jnp.full(RUNS // 2, 2 / RUNS, given.dtype), given)[1]
    events = np.stack([run & 1, (run ^ run >> 1) & 1], 1).astype(np.float32)
    return jnp.hstack([given, joint @ events])


def _by_blocks(step: Callable[..., Any], networks: Networks, rows: np.ndarray) -> np.ndarray:
    padded = np.pad(rows, [(HALO, HALO + -len(rows) % BLOCK), (0, 0)])
    blocks = (padded[at : at + BLOCK + 2 * HALO] for at in range(0, len(rows), BLOCK))
    with jax.default_matmul_precision("highest"):
        outputs = [compiler.jit(step)(networks, block) for block in blocks]
    return np.concatenate([np.asarray(own)[HALO:-HALO] for own in outputs])[: len(rows)]


def _middles(phasors: Float[np.ndarray, "time 2"]) -> Float[np.ndarray, " symbols"]:
    """The middle of each symbol, in steps, from the clock's expected phasor at each step."""
    lags, steps = np.arange(len(_WINDOW)) - len(_WINDOW) // 2, np.arange(len(phasors))
    filters = (_WINDOW * np.exp(2j * np.pi * _RATE_ERRORS[:, None] * lags)).astype(np.complex64)
    sums = scipy.signal.oaconvolve(phasors.view(np.complex64).T, filters, axes=1)
    sums = sums[:, lags[-1] : lags[-1] + len(steps)]
    weights = scipy.special.softmax(abs(sums) + _RATE_PRIOR[:, None].astype(np.float32), 0)
    index = steps + np.unwrap(np.angle((weights * sums).sum(0)).astype(float)) / (2 * np.pi)
    return np.interp(np.arange(np.ceil(index[0]), index[-1] + 1), index, steps)


def _from_soft(values: Float[np.ndarray, " time"]) -> tuple[np.ndarray, ...]:
    """Independent symbols of +-a in Gaussian noise, with both levels from the local moments.

    Of the windows before, around and after a symbol, the cleanest is taken: another may hold the
    noise between frames. Hard decisions come out as certain, and the search allows for that.
    """
    values = np.clip(values.astype(float), -1e30, 1e30)
    values -= values.max() / 2 * (values.min() >= 0)  # Bits, or unsigned levels.
    window, llr = np.full(_LEVEL_SYMBOLS, 1 / _LEVEL_SYMBOLS), np.zeros(len(values))
    for origin in (-(_LEVEL_SYMBOLS // 2), 0, _LEVEL_SYMBOLS // 2):
        m2, m4 = (scipy.ndimage.convolve1d(values**n, window, origin=origin) for n in (2, 4))
        power = np.sqrt(np.maximum(1.5 * m2**2 - 0.5 * m4, 0))
        llr = np.maximum(llr, 2 * np.sqrt(power) * abs(values) / (abs(m2 - power) + 1e-100))
    one = scipy.special.expit(np.sign(values) * np.minimum(llr, _MAX_LLR)).astype(np.float32)
    change = one + np.roll(one, 1) - 2 * one * np.roll(one, 1)
    return np.tile(np.stack([1 - one, one], 1), RUNS // 2), one, change


def demodulate(samples: Float[np.ndarray, " samples"], rate: float, modem: Modem) -> Symbols:
    """The symbols in some audio, or for the modem `symbols` in its values."""
    if modem is SYMBOLS:
        return Symbols._make([*_from_soft(samples), np.arange(len(samples)) / rate])
    networks = network.load(modem)
    sampler = Sampler(samples / (samples.std(dtype=float) or 1), rate, modem)
    steps = np.arange(len(samples) / rate * modem.baud + 1)
    middles = _middles(_by_blocks(clock, networks, sampler.rows(steps)))
    found = _by_blocks(posterior, networks, sampler.rows(middles))
    return Symbols(found[:, :RUNS], found[:, -2], found[:, -1], middles / modem.baud)
