import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import random_blocks

import semosd_jax as so


def test_raw_bit_error_rate_and_llr_scale():
    words, llr = random_blocks(so.get_code("rs16_8"), 8000, 3.0)
    assert ((llr < 0) != words).mean() == pytest.approx(0.079, abs=1e-3)
    aligned = llr * (1.0 - 2 * words)
    assert (aligned.mean(), aligned.var()) == pytest.approx((2 * 10**0.3, 4 * 10**0.3), rel=0.01)


def test_bursts_are_calibrated():
    channel, key = so.GilbertElliott(), jax.random.key(0)
    bad = np.asarray(channel.states(key, (20_000, 128)))
    assert (bad.mean(), bad[:, 0].mean()) == pytest.approx((0.1, 0.1), rel=0.06)
    assert (bad[:, :-1] & ~bad[:, 1:]).sum() / bad[:, :-1].sum() == pytest.approx(1 / 16, rel=0.03)
    code, zeros = so.get_code("rs16_8"), np.zeros((20_000, 128), int)
    average = np.asarray(so.transmit(key, code, zeros, 0.0, channel))
    assert (average / 2).var() == pytest.approx(1.0, rel=0.03)
    genie = so.transmit(key, code, zeros, 0.0, so.GilbertElliott(receiver="genie"))
    variances = average / genie
    assert (variances.min(), variances.max()) == pytest.approx((1 / 10.9, 100 / 10.9), rel=1e-4)


@pytest.mark.parametrize(("bad", "burst", "ratio"), [(0.1, 16, 100), (0.4, 1, 9), (0.5, 3, 2)])
def test_hmm_llrs_are_sums_over_all_states(bad, burst, ratio):
    y = np.random.default_rng(0).normal(0, 1.5, (5, 8))
    enter, good = bad / (1 - bad) / burst, 0.4 / (1 - bad + bad * ratio)
    step = np.array([[1 - enter, enter], [1 / burst, 1 - 1 / burst]])
    states = np.array(list(itertools.product((0, 1), repeat=8)))
    chance = np.where(states[:, 0], bad, 1 - bad) * step[states[:, :-1], states[:, 1:]].prod(1)
    spread = np.sqrt(good * np.where(states, ratio, 1))[:, None]
    given = [stats.norm.logpdf(y, sent, spread) for sent in (1, -1)]
    either = np.logaddexp(*given)
    others = either.sum(2, keepdims=True) - either
    zero, one = (special.logsumexp(others + own, 0, chance[:, None, None]) for own in given)
    ours = so.GilbertElliott(bad, burst, ratio).hmm_llr(jnp.asarray(y), jnp.float32(0.4))
    np.testing.assert_allclose(ours, zero - one, atol=1e-4, rtol=1e-4)


def test_normal_approximation():
    np.testing.assert_allclose(so.normal_approximation(128, 64, [0, 3]), [0.4266, 6.17e-5], 2e-3)
    assert so.normal_approximation(127, 64, 0) == pytest.approx(0.4335, abs=1e-4)
    assert so.normal_approximation(128, 64, 60) == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"bad_fraction": 1},
        {"burst_bits": 0.5},
        {"bad_fraction": 0.9, "burst_bits": 2},
        {"receiver": "x"},
    ],
)
def test_impossible_bursts_are_refused(settings):
    with pytest.raises(so.InputError, match=next(iter(settings))):
        so.GilbertElliott(**settings)
