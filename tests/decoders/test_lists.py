"""Lists and soft output against brute force, and encoders that are not systematic."""

import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp
from support import errors, random_blocks, text_blocks

import semosd_jax as so

pytestmark = pytest.mark.costly

MESSAGES = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)


def tiny_code(systematic):
    generator = np.random.default_rng(3).integers(0, 2, (8, 20))
    code = so.Code.from_generator(generator, systematic=systematic)
    assert code.is_systematic == systematic
    return code, MESSAGES @ (code.generator if systematic else generator) % 2


def assert_is_brute_force(decoder, book, llr, context, posterior):
    listed = decoder.candidates(llr, context, count=256)
    index = np.packbits(listed.message, axis=2)[..., 0]
    assert (np.sort(index) == np.arange(256)).all() and (listed.codeword == book[index]).all()
    np.testing.assert_allclose(listed.score, -np.sort(-posterior), atol=2e-3)
    np.testing.assert_allclose(listed.score, np.take_along_axis(posterior, index, 1), atol=2e-3)
    soft = decoder.soft_output(llr, context, count=256)
    for ours, bits in zip(soft, (MESSAGES, book), strict=True):
        zero, one = (logsumexp(posterior[:, :, None], 1, bits[None] == bit) for bit in (0, 1))
        np.testing.assert_allclose(ours, zero - one, atol=2e-3)


@pytest.mark.parametrize("systematic", [True, False])
def test_osd_is_brute_force(systematic):
    code, book = tiny_code(systematic)
    _, llr = random_blocks(code, 16, 0.0)
    posterior = log_softmax(-llr.astype(float) @ book.T, 1)
    decoder = so.OSD(code, 8)
    assert_is_brute_force(decoder, book, llr, None, posterior)
    assert (decoder(llr).message == MESSAGES[posterior.argmax(1)]).all()
    few = decoder.candidates(llr, count=3).score  # The rest still count in the total.
    np.testing.assert_allclose(few, -np.sort(-posterior)[:, :3], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("systematic", [True, False])
def test_map_is_brute_force(systematic):
    code, book = tiny_code(systematic)
    _, llr, context = text_blocks(code, 8, -2.0)
    decoder = so.MAP(code, effort=0)
    # With no evidence the score is the prior, which test_map.py checks by hand.
    prior = decoder.score(MESSAGES, np.zeros((8, 256, 20)), context[:, None])
    posterior = log_softmax(np.asarray(prior) - llr.astype(float) @ book.T, 1)
    assert_is_brute_force(decoder, book, llr, context, posterior)


@pytest.mark.slow
def test_a_short_list_leads_with_the_decision_and_is_calibrated():
    code = so.get_code("bch63_30")
    words, llr = random_blocks(code, 1024, 1.0)
    decoder = so.OSD(code, 2)
    listed, soft = decoder.candidates(llr, count=4), np.asarray(decoder.soft_output(llr).codeword)
    assert (listed.codeword[:, 0] == decoder(llr).codeword).all()
    absent = (listed.codeword != words[:, None]).any(2).all(1).sum()
    assert absent > 20 and 0.6 < (1 - np.exp(listed.score).sum(1)).sum() / absent < 1.6
    assert 0.8 < (1 / (1 + np.exp(np.abs(soft)))).sum() / ((soft < 0) != words).sum() < 1.25
    assert so.OSD(code, 0).candidates(llr[0], count=5).codeword.shape == (1, 63)


@pytest.mark.slow
def test_text_decoders_are_right_and_no_worse_than_osd_behind_any_encoder():
    code = so.get_code("rm128_64_kronecker")
    words, llr, context = text_blocks(code, 256, 1.0)
    results = [d(llr, context) for d in (so.OSD(code, 3), so.SemOSD(code), so.MAP(code, 1))]
    for result in results:
        assert (np.asarray(result.message) @ code.generator % 2 == result.codeword).all()
    by_osd, by_semosd, by_map = (errors(result, words) for result in results)
    assert by_osd > 20 and 2 * by_semosd < by_osd and 2 * by_map < by_osd


@pytest.mark.slow
def test_a_near_neighbour_of_the_sent_word_does_not_pass_for_certain():
    code = so.get_code("rm128_64_kronecker")
    words, llr, context = text_blocks(code, 256, -1.5)
    result = so.MAP(code, 1)(llr, context)
    wrong, risk = np.asarray(result.codeword != words).any(1), 1 - result.diagnostics.confidence
    assert (risk < 0.01).sum() > 128 and wrong[risk < 0.01].sum() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("corpus", ["demo", "random"])
def test_confidence_is_honest_on_a_repetition_code(corpus):
    code = so.Code.from_generator(np.hstack([np.eye(64, dtype=int)] * 2))
    words, llr, context = text_blocks(code, 1024, 3.0 if corpus == "demo" else 6.0, corpus)
    result = so.MAP(code, 0)(llr, context)
    wrong, doubt = np.asarray(result.codeword != words).any(1), 1 - result.diagnostics.confidence
    assert wrong.sum() > 20 and 0.67 < doubt.sum() / wrong.sum() < 2
    assert wrong[doubt < 1e-3].sum() <= 1
