import jax
import numpy as np
import pytest
from scipy import special, stats

from semosd_jax.channels.bpsk import AWGN, BSC, Rayleigh

BITS = np.random.default_rng(0).integers(0, 2, (4000, 128)).astype(np.uint8)


def send(channel, esn0):
    return np.asarray(jax.jit(channel)(jax.random.key(0), BITS, np.float32(1 / (2 * esn0))))


@pytest.mark.parametrize("esn0", [0.5, 10])
def test_rayleigh_error_rate_and_calibration(esn0):
    llr, expected = send(Rayleigh(), esn0), (1 - np.sqrt(esn0 / (1 + esn0))) / 2
    assert ((llr < 0) != BITS).mean() == pytest.approx(expected, rel=0.03)
    assert special.expit(-np.abs(llr)).mean() == pytest.approx(expected, rel=0.03)
    assert (llr * (1.0 - 2 * BITS)).mean() == pytest.approx(4 * esn0, rel=0.01)


@pytest.mark.parametrize("esn0", [0.1, 2, 1e10])
def test_bsc_is_awgn_decided_hard(esn0):
    llr, margin = send(BSC(), esn0), np.sqrt(2 * esn0)
    assert ((llr < 0) == (send(AWGN(), esn0) < 0)).all()
    assert ((llr < 0) != BITS).mean() == pytest.approx(stats.norm.sf(margin), rel=0.03)
    np.testing.assert_allclose(
        np.abs(llr), stats.norm.logcdf(margin) - stats.norm.logsf(margin), 1e-4
    )
