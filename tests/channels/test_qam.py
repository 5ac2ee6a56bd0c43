"""QAM and block fading against closed forms and Sionna."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import semosd_jax as so
from semosd_jax.channels import qam

BITS = np.random.default_rng(0).integers(0, 2, (2000, 127), np.uint8)


def heard(channel, ebn0_db):
    """Uncoded LLRs, signed so that a wrong bit is negative."""
    llr = jax.jit(channel.__call__)(jax.random.key(1), BITS, np.float32(0.5 / 10 ** (ebn0_db / 10)))
    return np.asarray(llr, float) * (1 - 2.0 * BITS)


def gray_ber(points, ebn0):
    """Cho and Yoon (2002), equations 14 and 16."""
    side, total = int(points**0.5), 0
    half = side.bit_length() - 1
    for k in range(half):
        i = np.arange(side - side // 2 ** (k + 1))
        weight = (-1.0) ** (i * 2**k // side) * (2**k - np.floor(i * 2**k / side + 0.5))
        total += weight @ special.erfc((2 * i + 1) * np.sqrt(3 * half * ebn0 / (points - 1)))
    return total / side / half


@pytest.mark.parametrize(("points", "db"), [(4, 2), (16, 4), (64, 6), (256, 10)])
def test_error_rates_are_the_closed_form_and_llrs_are_true(points, db):
    llr = heard(so.QAM(points), db)
    assert (llr < 0).mean() == pytest.approx(gray_ber(points, 10 ** (db / 10)), rel=0.03)
    assert special.expit(-abs(llr)).mean() == pytest.approx((llr < 0).mean(), rel=0.03)
    assert np.isfinite([heard(so.QAM(points), edge) for edge in (-50, 100)]).all()


@pytest.mark.parametrize(("modulation", "points"), [(so.AWGN(), 4), (so.QAM(16), 16)])
def test_fading_is_the_closed_form_averaged_over_the_gain(modulation, points):
    llr = heard(so.BlockFading(2, modulation), 6)
    expected = integrate.quad(lambda g: gray_ber(points, 10**0.6 * g) * np.exp(-g), 0, 40)[0]
    assert (llr < 0).mean() == pytest.approx(expected, rel=0.03)
    assert special.expit(-abs(llr)).mean() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("coherence", "bits"), [(5, 10), (None, 127)])
def test_a_gain_lasts_for_the_coherence_in_symbols(coherence, bits):
    gain = heard(so.BlockFading(coherence, so.QAM(4)), 100) / 4e10
    np.testing.assert_allclose(gain, gain[:, ::bits].repeat(bits, 1)[:, :127], atol=1e-3)
    assert stats.kstest(gain[:, ::bits].ravel(), "expon").pvalue > 0.01
    assert coherence is None or abs(np.corrcoef(gain[:, bits - 1], gain[:, bits])[0, 1]) < 0.07


@pytest.mark.parametrize("size", [2, 4, 6])
def test_mapping_and_llrs_are_sionnas(size):
    mapping = pytest.importorskip("sionna.phy.mapping", reason="needs the extra named peers")
    bits, unit = np.float32(BITS[:, :size]), np.sqrt(2 * (2**size - 1) / 3)
    symbols = mapping.Mapper("qam", size)(bits).numpy()
    levels = qam._levels(bits.reshape(-1, size // 2, 2).swapaxes(1, 2))
    np.testing.assert_allclose(levels / unit, np.hstack([symbols.real, symbols.imag]), atol=1e-6)
    noisy = np.float32(levels + np.random.default_rng(0).normal(size=levels.shape))
    theirs = mapping.Demapper("app", "qam", size)(np.complex64(noisy @ [[1], [1j]] / unit), 0.1)
    ours = so.QAM(2**size)._demap(noisy, np.full((1, 1), 0.05 * unit**2, np.float32))
    np.testing.assert_allclose(ours.swapaxes(1, 2).reshape(-1, size), -theirs, atol=1e-3)


@pytest.mark.parametrize(
    "make", [lambda: so.QAM(8), lambda: so.BlockFading(0), lambda: so.BlockFading(4, so.BSC())]
)
def test_bad_settings_are_refused(make):
    with pytest.raises(so.InputError):
        make()
