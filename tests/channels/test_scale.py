import jax
import numpy as np
import pytest

import semosd_jax as so
from semosd_jax.channels.scale import llr_scale

BITS = np.random.default_rng(0).integers(0, 2, (200, 128)).astype(np.uint8)
CHANNELS = [so.AWGN(), so.Rayleigh(), so.BSC()]
CHANNELS += [so.GilbertElliott(receiver=name) for name in ("average", "hmm", "genie")]


def true_llrs(channel=CHANNELS[0], ebn0_db=0):
    variance = np.float32(10 ** (-ebn0_db / 10))
    return np.array(jax.jit(channel)(jax.random.key(1), BITS, variance))


@pytest.mark.parametrize("scale", [0.05, 0.5, 0.67, 1.5, 3, 50])
def test_a_wrong_scale_is_undone(scale):
    assert llr_scale(scale * true_llrs()) * scale == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("gain", [1.2, 12, 32])
def test_rounding_and_clipping_bias_nothing(gain):
    values = np.clip(np.round(gain * true_llrs()), -128, 127).astype(np.int8)
    assert llr_scale(values, force=True) * gain == pytest.approx(1, abs=0.07)


def test_erasures_and_infinities_are_left_out():
    values = 7 * true_llrs()
    values[:, ::8], values[:, 1::16] = 0, -np.inf
    assert llr_scale(values) * 7 == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("channel", CHANNELS, ids=str)
def test_true_llrs_are_left_exactly_alone(channel):
    for ebn0_db in (-2, 2, 10):
        llr = true_llrs(channel, ebn0_db)
        assert llr_scale(llr) == llr_scale(llr[:5]) == llr_scale(llr[5:10]) == 1


@pytest.mark.parametrize("channel", [CHANNELS[1], CHANNELS[3]], ids=str)
@pytest.mark.parametrize("scale", [0.05, 50])
def test_fading_and_bursts_on_a_wrong_scale(channel, scale):
    assert llr_scale(scale * true_llrs(channel)) * scale == pytest.approx(1, abs=0.15)


def test_a_short_capture_far_off_the_scale():
    for scale in (0.05, 20):
        assert llr_scale(scale * true_llrs(ebn0_db=3)[:5]) * scale == pytest.approx(1, abs=0.25)


def test_force_gives_even_a_small_correction():
    values = 1.15 * true_llrs(ebn0_db=4)
    assert llr_scale(values) == 1 and llr_scale(values, True) == pytest.approx(1 / 1.15, rel=0.03)


def test_values_without_noise():
    signs = 1.0 - 2 * BITS
    assert [llr_scale(size * signs) for size in (1, 0.125, 127, np.inf, 0)] == [4, 32, 1, 1, 1]
    nearly = signs + 1e-3 * np.random.default_rng(0).normal(size=signs.shape)
    assert llr_scale(nearly) == pytest.approx(1000, rel=0.01)
