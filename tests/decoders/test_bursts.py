"""Mending LLRs from the block alone. `test_map.py` and `test_adaptive.py` decode with it."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import semosd_jax as so
from semosd_jax.decoders.map import bursts, readings

KEY, ZEROS = jax.random.key(3), np.zeros((400, 128), np.uint8)
READ = jax.jit(readings.read)


def both(llr):
    return [np.asarray(READ(llr, is_first)) for is_first in (True, False)]


def heard(channel, ebn0_db):
    return np.asarray(channel(KEY, ZEROS, np.float32(10 ** (-ebn0_db / 10))))


def cross_entropy(llr):
    """In nats a block, for the word of zeros. True LLRs have the least."""
    return np.logaddexp(0, -np.asarray(llr)).sum(1).mean()


def test_the_e_step_is_the_sum_over_all_sequences_of_states():
    share, amplitude, variances = 0.3, 1.2, np.array([0.2, 3.0])
    size = np.random.default_rng(0).uniform(0, 3, 8)
    noise = bursts._Noise(*(np.full((4, 1), x, np.float32) for x in (share, amplitude, *variances)))
    found = jax.jit(bursts._e_step)(size[:, None, None], np.ones((8, 1, 1), bool), noise)
    paths, law = np.array(list(itertools.product((0, 1), repeat=8))), np.array([1 - share, share])
    right, wrong = (stats.norm.pdf(x, amplitude, variances[paths] ** 0.5) for x in (size, -size))
    for chain, redraw in enumerate(bursts._REDRAW[:, 0]):
        moves = (1 - redraw) * np.eye(2) + redraw * law
        mass = law[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(1)
        mass *= (right + wrong).prod(1)
        fit = np.log(mass.sum()) + 4 * np.log(2 * np.pi)
        assert found.fit[chain, 0] == pytest.approx(fit, abs=1e-4)
        ours = (found.state * found.wrong).sum(0)[:, chain, 0]
        np.testing.assert_allclose(ours, mass @ (wrong / (right + wrong)) / mass.sum(), 1e-3)


@pytest.mark.parametrize(
    ("ebn0_db", "channel"),
    [(4, (0.1, 16, 100)), (-4, (0.1, 16, 100)), (0, (0.1, 1, 100)), (4, (0.03, 64, 1000))],
)
def test_it_comes_near_a_receiver_that_is_told_the_channel(ebn0_db, channel):
    given, told = (heard(so.GilbertElliott(*channel, own), ebn0_db) for own in ("average", "hmm"))
    first, second = both(given)
    is_first = (first != given).any(1)
    mended = np.where(is_first[:, None], first, second)
    assert is_first.mean() > 0.97 and (np.sign(mended) == np.sign(given)).all()
    assert cross_entropy(mended) < cross_entropy(told) + 1.5 < cross_entropy(given) / 2


def test_clipped_bytes_are_mended_too():
    given = np.clip(np.round(4 * heard(so.GilbertElliott(), 4)), -48, 48) / 4
    told = heard(so.GilbertElliott(receiver="hmm"), 4)
    assert cross_entropy(READ(given, True)) < cross_entropy(told) + 2


@pytest.mark.parametrize("ebn0_db", [-4, 0, 4])
def test_true_llrs_are_searched_first(ebn0_db):
    steady = heard(so.AWGN(), ebn0_db)
    assert (READ(steady, False) != steady).any(1).mean() < 0.08  # Few have a second reading.
    genie = heard(so.GilbertElliott(receiver="genie"), ebn0_db)
    erased = steady * (np.arange(128) % 4 > 0)
    for llr in (steady, heard(so.Rayleigh(), ebn0_db), heard(so.BSC(), ebn0_db), genie, erased):
        assert (READ(llr, True) != llr).any(1).mean() < 0.05


def test_any_values_give_numbers_and_keep_what_is_erased_or_certain():
    rng = np.random.default_rng(0)
    llr = heard(so.GilbertElliott(), 4) * 10 ** rng.uniform(-30, 6, (400, 1))
    kind = rng.choice(3, llr.shape, p=[0.8, 0.1, 0.1]) * (rng.random((400, 1)) < 0.5)
    kind[:2] = [[1], [2]]
    llr = np.float32(np.select([kind == 1, kind == 2], [0, np.inf], llr))
    llr[2, 1:], llr[3, 1:], llr[4] = 0, np.inf, 5
    for own in both(llr):
        assert (np.sign(own) == np.sign(llr)).all() and (np.isinf(own) == np.isinf(llr)).all()
