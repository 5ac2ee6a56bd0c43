"""Text decoders on encoders that do not send their message, and Sionna's baselines."""

import jax
import komm
import numpy as np
import pytest
from scipy import special
from support import errors, random_blocks, text_blocks

import semosd_jax as so
from semosd_jax.codes import ft8
from semosd_jax.decoders.trellis import beam
from semosd_jax.decoders.trellis.linear import LinearEncoder

pytestmark = pytest.mark.costly

CONV = so.get_code("conv64", generators="7,5")
PAIRS = np.unpackbits(np.arange(2**16, dtype=">u2").view(np.uint8).reshape(-1, 2), axis=1)


class Uniform:
    def start(self, width):
        return np.zeros(4 * width)

    def branches(self, state, step):
        return np.full((len(state), 256), -np.log(256), np.float32)

    def follow(self, state, step, parent, symbol):
        return state


@pytest.mark.parametrize("name", ["conv16", "tbcc16"])
def test_a_wide_beam_is_brute_force(name):
    code = so.get_code(name)
    llr = random_blocks(code, 4, 0.0)[1]
    likelihood = special.log_expit(llr[:, None] * (1 - 2.0 * (PAIRS @ code.generator % 2)))
    exact = likelihood.sum(2) + (code.n - code.k) * np.log(2)
    own = [LinearEncoder(code, jax.numpy.asarray(llr[:, code.columns])), Uniform()]
    symbols, score, dropped = (x[-1] for x in jax.jit(lambda: beam.search(own, 2, 256))())
    ranked = -np.sort(-exact)
    np.testing.assert_allclose(score, ranked[:, :256], atol=1e-3)
    np.testing.assert_allclose(dropped, special.logsumexp(ranked[:, 256:], 1), atol=1e-3)
    assert (np.asarray(symbols[:, 0]) @ [256, 1] == exact.argmax(1)).all()


def test_semosd_gains_where_message_bits_are_punctured():
    code = so.get_code("bch127_64", puncture="0:15")
    words, llr, context = text_blocks(code, 256, 1.0)
    plain, ours = (kind(code, 2)(llr, context) for kind in (so.OSD, so.SemOSD))
    assert (code.encode(ours.message) == ours.codeword).all()
    assert errors(ours, words) < errors(plain, words) / 3


@pytest.mark.slow
def test_map_and_semosd_on_a_convolutional_code():
    words, llr, context = text_blocks(CONV, 1024, 1.0)
    decoder, plain = so.MAP(CONV, 1), errors(so.OSD(CONV)(llr), words)
    assert errors(so.SemOSD(CONV)(llr, context), words) < plain / 2
    found = decoder(llr, context)
    wrong, risk = (found.codeword != words).any(1), 1 - found.diagnostics.confidence
    assert 10 < wrong.sum() < plain / 10 and 0.5 < risk.sum() / wrong.sum() < 2
    sent = CONV.message_of(words[:, CONV.columns[:64]])
    lead = np.subtract(
        *(decoder.score(x[wrong], llr[wrong], context[wrong]) for x in (sent, found[0]))
    )
    assert (lead > 0).mean() < 0.25


@pytest.mark.slow
def test_a_link_on_a_tail_biting_code():
    code, text = so.get_code("tbcc64"), "Running late, start without me."
    llr = so.transmit(jax.random.key(0), code, so.encode_text(code, text), 0.0)
    assert so.decode_text(so.OSD(code), llr).text != text
    assert so.Link(so.Adaptive(code, 1)).decode(llr).text == text


@pytest.fixture
def fec():
    return pytest.importorskip("sionna.phy.fec", reason="needs the extra named peers")


def test_viterbi_is_maximum_likelihood(fec):
    for name, most in (("conv16", 0), ("tbcc16", 25)):  # Wrapping around is nearly so.
        code = so.get_code(name, generators="15,17")
        words, llr = random_blocks(code, 256, 2.0)
        best = PAIRS[(np.float32(PAIRS @ code.generator % 2) @ llr.T).argmin(0)]
        found = so.baseline(code, "viterbi")(llr)
        assert (found.message != best).any(1).sum() <= most and errors(found, words) > 5


@pytest.mark.slow
def test_baselines_are_sionnas_own_chains(fec):
    for name, family, make in (
        ("bp", "ldpc", lambda: fec.ldpc.LDPC5GDecoder(fec.ldpc.LDPC5GEncoder(64, 128), num_iter=5)),
        (
            "scl",
            "polar",
            lambda: fec.polar.Polar5GDecoder(fec.polar.Polar5GEncoder(64, 128), "SCL"),
        ),
    ):
        code = so.get_code(f"nr_{family}128_64")
        words, llr = random_blocks(code, 256, 2.0)
        found = so.baseline(code, name, iterations=5)(llr)
        assert (found.message == make()(-llr).numpy()).all() and 0 < errors(found, words) < 200
    assert (found.diagnostics.failed == (found.codeword != words).any(1)).all()


@pytest.mark.slow
def test_bp_on_a_given_matrix_inside_a_crc(fec):
    code = so.Code.from_parity_check(ft8.parity_check()).with_crc("CRC-16/ARC")
    words, llr = random_blocks(code, 256, 2.5)
    found = so.baseline(code, "bp")(llr)
    wrong = (found.codeword != words).any(1)
    assert 10 < wrong.sum() < 100 and found.diagnostics.failed[wrong].all()


def test_a_baseline_refuses_other_codes():
    hamming = so.Code.from_encoder(komm.HammingCode(3).encode, 4)
    for code, name in (
        (CONV, "bp"),
        (hamming, "bp"),
        (CONV, "scl"),
        (CONV.punctured(4), "viterbi"),
    ):
        with pytest.raises(so.InputError, match=f"{name} needs"):
            so.baseline(code, name)


def test_fully_scored_patterns_are_those_that_no_bound_spared():
    code = so.get_code("bch63_36")
    told = so.OSD(code, 3)(np.vstack([random_blocks(code, 32, db)[1] for db in (0, 9)])).diagnostics
    light = 1 + 36 + 36 * 35 // 2
    assert (told.scored[32:] == light).all() and light < told.scored[:32].mean()
    assert (told.scored <= told.patterns).all() and told.scored.sum() < told.patterns.sum() / 2
