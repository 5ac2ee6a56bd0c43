import itertools

import made_captures as made
import numpy as np
import pytest
from scipy import special

import semosd_jax as so
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync import byte_models, code_fit, markov

pytestmark = pytest.mark.costly


def test_the_codes_evidence_is_the_sum_over_all_codewords():
    code, rng = so.get_code("golay24_12"), np.random.default_rng(0)
    messages = np.array(list(itertools.product([0, 1], repeat=code.k)))
    every = 1 - 2.0 * (messages @ code.generator % 2)
    values = every[:40] + 0.6 * rng.normal(size=(40, code.n))
    fit, index = code_fit.fit_code(code, values), 7
    llr = values / np.abs(values).mean(1, keepdims=True) * code_fit.SCALES[index]
    terms = (np.log(2) + special.log_expit(llr[:, None] * every[None])).sum(2)
    exact = special.logsumexp(terms, 1) - code.k * np.log(2)
    np.testing.assert_allclose(fit.evidence[:, index], exact, atol=0.05)


def test_noise_is_evidence_no_more_often_than_a_likelihood_ratio_can_be():
    rng = np.random.default_rng(0)
    for noise in (rng.normal(size=(2000, 128)), rng.standard_cauchy((2000, 128))):
        evidence = code_fit.fit_code(so.get_code("rs16_8"), noise).evidence
        assert (evidence > np.log(100)).mean(0).max() < 1 / 100  # Markov's inequality.


def test_a_model_of_uncertain_bytes_is_its_mean_over_all_of_them():
    llr = np.random.default_rng(0).normal(0, 3, (5, 8)).astype(np.float32)
    bits = np.unpackbits(np.arange(256, dtype="u1")[:, None], axis=1)
    posterior = special.expit(llr[:, None] * (1 - 2.0 * bits)[None]).prod(2)
    expected = np.log(posterior @ byte_models.ALL)
    np.testing.assert_allclose(byte_models.of_llrs(byte_models.ALL, llr), expected, atol=1e-3)


def test_smoothing_against_a_sum_over_every_path():
    rng, steps, shape = np.random.default_rng(0), 4, (3, 2)
    last, transition = rng.random(shape), rng.random((steps, 3, 3))
    redraw, prior, evidence = rng.random(3), np.array([0.3, 0.7]), rng.normal(size=(steps, *shape))
    total = np.zeros((steps, 3))
    for path in itertools.product(np.ndindex(shape), repeat=steps + 1):
        weight = last[path[0]]
        for step, ((state, model), (then, new_model)) in enumerate(itertools.pairwise(path)):
            weight *= transition[step, state, then] * np.exp(evidence[step, then, new_model])
            weight *= (1 - redraw[state]) * (model == new_model) + redraw[state] * prior[new_model]
        total[np.arange(steps), [state for state, _ in path[1:]]] += weight
    found = markov.smooth(last, transition, redraw, prior, evidence)
    np.testing.assert_allclose(found.posterior, total / total.sum(1, keepdims=True))


def test_the_ccsds_sequence_starts_as_the_standard_prints_it():
    stream = FrameLayout.of(128, scrambler="ccsds").to_stream(np.zeros((1, 128), np.uint8))
    assert np.packbits(stream).tobytes().hex().startswith("ff480ec09a")


def test_the_scale_of_a_capture_changes_no_block():
    code, rng = so.get_code("rs16_8"), np.random.default_rng(0)
    values = made.mixed(code, rng, 40, (3, 6)).values
    one, other = (made.received(so.OSD(code, 2), values * gain)[0] for gain in (1e-9, 1e9))
    assert len(one) > 35 and [(b.position, b.data) for b in one] == [
        (b.position, b.data) for b in other
    ]
