"""Mends LLRs from a receiver that took bursts of noise for steady noise, from one block alone.

Such a receiver gives L = A (x + noise) with one factor A, so an LLR from a burst is large and says
little. The magnitudes show this: most lie close to A, and the others scatter on both sides of it.
EM fits A, a quiet and a loud noise variance, and the share of loud bits, under a two-state Markov
chain. The mended LLR is each bit's posterior under that fit. No sign changes.

Magnitudes of any shape are true LLRs of some channel, so they cannot prove that a block needs this.
`readings.py` lets the code decide. The constants were tuned on simulated Gilbert-Elliott, fading
and QAM channels, with 128 bits a block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Bool, Float

from semosd_jax.decoders.lists import LARGEST_LLR
from semosd_jax.decoders.search.batching import update_where

# One fit for each of these chances that the state is drawn afresh at a bit. The first suits
# impulses, and the last long bursts.
_REDRAW = np.array([1, 0.4, 0.12, 0.03], np.float32)[:, None]
_ROUNDS = 6
# Where EM starts, with the median magnitude as the unit. The share and the loud variance also
# count as one more observation, so that a block with no burst still allows for one.
_FIRST_SHARE, _FIRST_QUIET, _FIRST_LOUD = 0.2, 0.15, 3.0
_LEAST_VARIANCE = 1 / 64
# The fit's lead over true Gaussian LLRs that makes it worth a search, and worth the first.
_LIKELY_NATS, _EVIDENT_NATS = 3.0, 8.0
_MISFIT = 12.0  # The statistic of `is_unlike_awgn` passes this in under 1% of AWGN's blocks.

PerBit = Float[Array, "n #chains batch"]
PerChain = Float[Array, "chains batch"]


class _Noise(NamedTuple):
    """The parameters that EM fits: the share of loud bits, A, and the two variances."""

    share: PerChain
    amplitude: PerChain
    quiet: PerChain
    loud: PerChain


class _Expectation(NamedTuple):
    """The log-likelihood, and for quiet and loud each bit's chance of that and of a wrong sign."""

    fit: PerChain
    state: Float[Array, "2 n chains batch"]
    wrong: Float[Array, "2 n chains batch"]


def mend(llr: Float[Array, "batch n"], wanted: Bool[Array, " batch"]) -> tuple[Array, Array]:
    """Mended LLRs in the order sent, and whether the magnitudes evidently favour them.

    Blocks that look like AWGN or are not `wanted` stay as they are, as do erased and certain bits.
    """

    def fitted(_: object, llr: Array) -> tuple[Array, Array]:
        size, seen = _magnitudes(llr)
        wrong, is_likely, is_evident = _fit(size.T[:, None], seen.T[:, None])
        new = jnp.maximum(jnp.log1p(-wrong) - jnp.log(wrong + 1e-30), 1e-6).T
        return jnp.where(seen & is_likely[:, None], jnp.sign(llr) * new, llr), is_evident

    return update_where(wanted, fitted, (llr, jnp.zeros(len(llr), bool)), llr, 4)


def is_unlike_awgn(llr: Float[Array, "batch n"]) -> Bool[Array, " batch"]:
    """Whether the magnitudes fail a cheap test against true Gaussian LLRs: Neyman's smooth test."""
    size, seen = _magnitudes(llr)
    count = jnp.maximum(seen.sum(1), 1)
    mean = _true_mean((size**2).sum(1) / count)[:, None]
    # Their distribution function, scaled so that on AWGN it is uniform on (-1, 1).
    u = erf((size + mean) / jnp.sqrt(4 * mean)) + erf((size - mean) / jnp.sqrt(4 * mean)) - 1
    legendre = u, (3 * u**2 - 1) / 2, (5 * u**2 - 3) * u / 2, ((35 * u**2 - 30) * u**2 + 3) / 8
    terms = ((2 * j + 1) * (seen * term).sum(1) ** 2 for j, term in enumerate(legendre, 1))
    return sum(terms) / count > _MISFIT


def _magnitudes(llr: Array) -> tuple[Array, Array]:
    """|llr|, and whether the bit was heard. A certain one was not, and gets a magnitude of 0."""
    seen = jnp.abs(llr) < LARGEST_LLR
    return jnp.where(seen, jnp.abs(llr), 0), seen


def _true_mean(square: Array) -> Array:
    """The mean m of true Gaussian LLRs with this mean square, which is m^2 + 2m."""
    return square / (1 + jnp.sqrt(1 + square)) + 1e-12


def _density(size: PerBit, mean: PerChain, variance: PerChain) -> tuple[PerBit, PerBit]:
    """A Gaussian's log density at `size`, up to a constant, and the ratio to that at `-size`."""
    mean, variance = mean[None], variance[None]
    odds = jnp.exp(-jnp.minimum(2 * mean * size / variance, 60))
    return -((size - mean) ** 2 / variance + jnp.log(variance)) / 2, odds


def _e_step(size: PerBit, seen: PerBit, noise: _Noise) -> _Expectation:
    """The E step, by forward-backward. The chain is reversible, so one scan serves both ways."""
    (quiet, quiet_odds), (loud, loud_odds) = (
        _density(size, noise.amplitude, variance) for variance in (noise.quiet, noise.loud)
    )
    ratio = jnp.exp(jnp.clip(loud - quiet, -20, 20)) * (1 + loud_odds) / (1 + quiet_odds)
    ratio, share = jnp.where(seen, ratio, 1), noise.share[None]

    def advance(before: Array, ratio: Array) -> tuple[Array, Array]:
        after = before * ratio / (before * ratio + 1 - before)
        return after + _REDRAW[None] * (share - after), before

    _, before = jax.lax.scan(advance, share.repeat(2, 0), jnp.stack([ratio, ratio[::-1]], 1))
    forward, backward = before[:, 0], before[::-1, 1]
    odds = forward / (1 - forward) * backward / (1 - backward) * (1 - share) / share * ratio
    fit = jnp.logaddexp(
        quiet + jnp.log((1 + quiet_odds) * (1 - forward)), loud + jnp.log((1 + loud_odds) * forward)
    )
    state = jnp.stack([seen / (1 + odds), seen * odds / (1 + odds)])
    wrong = jnp.stack([x / (1 + x) for x in (quiet_odds, loud_odds)])
    return _Expectation((seen * fit).sum(0), state, wrong)


def _m_step(size: PerBit, found: _Expectation, noise: _Noise, least: PerChain) -> _Noise:
    """The M step: the likeliest parameters, with no variance below `least`."""
    bits, signed, square = (
        (found.state * x).sum(1) for x in (1, size[None] * (1 - 2 * found.wrong), size[None] ** 2)
    )
    variance = jnp.stack([noise.quiet, noise.loud])
    amplitude = (signed / variance).sum(0) / (bits / variance).sum(0)
    scatter = square - 2 * amplitude[None] * signed + amplitude[None] ** 2 * bits
    quiet = jnp.maximum(scatter[0] / (bits[0] + 1e-3), least)
    loud = jnp.maximum((scatter[1] + _FIRST_LOUD) / (bits[1] + 1), quiet)
    return _Noise((bits[1] + _FIRST_SHARE) / (bits.sum(0) + 1), amplitude, quiet, loud)


def _fit(size: PerBit, seen: PerBit) -> tuple[Float[Array, "n batch"], Array, Array]:
    """Each sign's chance of being wrong, whether the fit beats AWGN, and if it is evident."""
    ordered = jnp.sort(size, 0)
    unit = jnp.take_along_axis(ordered, len(size) - 1 - seen.sum(0, keepdims=True) // 2, 0) + 1e-3
    # Quantised values and hard decisions hide any noise that is finer than their step.
    gaps = jnp.diff(ordered, axis=0)
    step = (jnp.where(gaps > 0, gaps, ordered[-1:]) / unit).min(0)
    size, least = size / unit, jnp.maximum(step**2, _LEAST_VARIANCE)

    def one_round(_: Array, before: tuple[_Noise, _Expectation]) -> tuple[_Noise, _Expectation]:
        found = _e_step(size, seen, before[0])
        return _m_step(size, found, before[0], least), found

    one = jnp.ones((len(_REDRAW), size.shape[2]), jnp.float32)
    first = _Noise(
        _FIRST_SHARE * one, one, jnp.maximum(_FIRST_QUIET * one, least), _FIRST_LOUD * one
    )
    blank = jnp.zeros((2, len(size), *one.shape), jnp.float32)
    noise, found = jax.lax.fori_loop(
        0, _ROUNDS, one_round, (first, _Expectation(one, blank, blank))
    )
    weight = jax.nn.softmax(found.fit, 0)
    wrong = (weight[None] * (found.state * found.wrong).sum(0)).sum(1)
    is_likely = found.fit.max(0) - _true_fit(size, seen, unit[0])[0] > _LIKELY_NATS
    return wrong, is_likely, (weight * _is_evident(size, unit[0], noise, found)).sum(0) > 0.5


def _true_fit(size: PerBit, weight: PerBit, unit: PerChain) -> PerChain:
    """The weighted log-likelihood of true Gaussian LLRs, at their likeliest mean."""
    mean = _true_mean((weight * size**2).sum(0) / (weight.sum(0) + 1e-3) * unit**2) / unit
    density, odds = _density(size, mean, 2 * mean / unit)
    return (weight * (density + jnp.log1p(odds))).sum(0)


def _is_evident(size: PerBit, unit: PerChain, noise: _Noise, found: _Expectation) -> Array:
    """Whether the quiet bits are unlike true Gaussian LLRs, and the loud ones are not merely weak.

    A receiver that has allowed for the bursts passes the first test alone.
    """
    quiet, loud = found.state
    density, odds = _density(size, noise.amplitude, noise.quiet)
    gain = (quiet * (density + jnp.log1p(odds))).sum(0) - _true_fit(size, quiet, unit)
    above = (loud * (size > noise.amplitude[None])).sum(0)
    return (gain > _EVIDENT_NATS) & (above + 1 > loud.sum(0) / 4)
