import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from support import errors, in_one_batch, text_blocks

import semosd_jax as so
from semosd_jax import reference
from semosd_jax.decoders.ablations import BayesRule, CausalModel
from semosd_jax.decoders.semosd import fusion

pytestmark = pytest.mark.costly

ask = jax.jit(lambda prior, context, noisy: prior(context, noisy))


def rough_prior(context, noisy):
    """An arbitrary function of both arguments, with no ties."""
    seed = (noisy + 7 * context[:, -1:])[..., None] * jnp.arange(1, 257.0)[None, None]
    return jax.nn.log_softmax(3 * jnp.sin(seed % 97 + jnp.arange(256)[None, None] / 256))


def families_of(code, llr, log_prior, alpha, order, omega, top_t):
    """The reference's candidates of each family, and its distance."""
    bit_score, byte_score = reference.fuse(llr.astype(float), log_prior, alpha)
    return (
        reference.bit_flip_candidates(code.generator, bit_score[:, 0] - bit_score[:, 1], order),
        reference.byte_substitution_candidates(code.generator, byte_score, omega, top_t),
        functools.partial(reference.distance, bit_score),
    )


@pytest.mark.parametrize(
    ("name", "prior", "settings", "families"),
    [
        ("rs16_8", None, (0.5, 3, 2, 16), "both"),
        pytest.param("bch127_64", None, (0.1, 1, 2, 16), "both", marks=pytest.mark.slow),
        ("rs7_4", rough_prior, (0.7, 2, 3, 9), "bytes"),
        ("rs7_4", rough_prior, (0.7, 2, 3, 9), "bits"),
    ],
)
def test_is_algorithm_1(name, prior, settings, families):
    code, (alpha, order, omega, top_t) = so.get_code(name), settings
    _, llr, context = text_blocks(code, 64, -3.0)
    noisy = np.packbits(llr[:, : code.k] < 0, axis=1).astype(np.int32)
    log_prior = np.asarray(
        ask(Partial(prior) if prior else so.load_denoiser(), context, noisy), float
    )
    decoder = so.SemOSD(code, order, alpha, omega, top_t, families, prior=prior)
    words, lead = np.asarray(decoder(llr, context).codeword), []
    for row, own_prior, word in zip(llr, log_prior, words, strict=True):
        bits, by_bytes, score = families_of(code, row, own_prior, *settings)
        pool = {"bits": bits, "bytes": by_bytes, "both": np.vstack([bits, by_bytes])}[families]
        assert (pool == word).all(1).any()
        assert score(word) == pytest.approx(score(pool).min(), abs=1e-3)
        lead.append(score(bits).min() - score(by_bytes).min())
    # Each family must win somewhere, or the choice between them would go untested.
    # At the paper's order 3 the byte family wins none of so few blocks.
    assert min(lead) < -1e-3 and (max(lead) > 1e-3) == (order < 3)


def test_the_reference_decodes_the_same_codewords():
    code, prior = so.get_code("rs16_8"), so.load_denoiser()
    sent, llr, context = text_blocks(code, 64, -3.0)
    fast = np.asarray(so.SemOSD(code)(llr, context).codeword)[:16]
    for row, before, word in zip(llr, context, fast, strict=False):

        def denoise(noisy, before=before):
            return ask(prior, before[None], noisy[None].astype(np.int32))[0]

        assert (reference.sem_osd(code.generator, row, denoise) == word).all()
    assert 0 < (fast != sent[:16]).any(1).sum() < 16


def test_alpha_1_with_the_bit_family_is_osd():
    code = so.get_code("rs16_8")
    _, llr, context = text_blocks(code, 256, 0.0)
    fused = so.SemOSD(code, 2, alpha=1, families="bits", prior=rough_prior)(llr, context)
    assert (fused.codeword == so.OSD(code, 2)(llr).codeword).all()


def test_the_byte_family_is_exact_beside_known_bits():
    code = so.get_code("rs7_4")
    words, llr, context = text_blocks(code, 64, 2.0)
    llr[:, -3:] = np.where(words[:, -3:], -1e20, 1e20)
    noisy = np.packbits(llr[:, :32] < 0, axis=1).astype(np.int32)
    found = so.SemOSD(code, 2, 0.7, 3, 9, "bytes", prior=rough_prior)(llr, context).codeword
    for row, prior, word in zip(llr, np.asarray(rough_prior(context, noisy)), found, strict=True):
        _, pool, score = families_of(code, row, prior, 0.7, 0, 3, 9)
        assert score(np.asarray(word)) == pytest.approx(score(pool).min(), abs=1e-3)


def test_the_bundled_prior_beats_osd_by_far():
    code = so.get_code("rs16_8")
    words, llr, context = text_blocks(code, 256, 0.0)
    fused, plain = (in_one_batch(d, llr, context) for d in (so.SemOSD(code), so.OSD(code, 3)))
    assert 5 * errors(fused, words) < errors(plain, words)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda context, noisy: jnp.full((*noisy.shape, 256), jnp.nan), "NaN"),
        (lambda context, noisy: jnp.zeros((*noisy.shape, 384)), "shape"),
        ("runs/denoiser", "load_denoiser"),
    ],
)
def test_a_broken_prior_is_named(prior, message):
    with pytest.raises(so.InputError, match=message):
        so.SemOSD(so.get_code("rs2_1"), 0, families="bits", prior=prior)(np.ones(16))


@pytest.mark.slow
def test_the_causal_model_removes_errors_from_the_same_list():
    code = so.get_code("rs4_2")
    words, llr, context = text_blocks(code, 256, -3.0)
    steps = so.SemOSD(code, prior=so.load_denoiser("paper")), BayesRule(code), CausalModel(code)
    wrong = [(decoder(llr, context).codeword != words).any(1).sum() for decoder in steps]
    assert wrong[0] > wrong[2] < wrong[1] < 0.9 * len(words)


@pytest.mark.parametrize("count", [17, 256])
def test_best_values_are_those_of_a_stable_sort(count):
    rng = np.random.default_rng(0)
    scores = rng.integers(-300, 20, (4, 8, 256)).astype(np.float32) / 4  # Many ties.
    scores[1] *= 1e12
    scores[2, :, 5:] = -np.inf
    scores[3] = 0
    expected = np.argsort(-scores, kind="stable")[..., :count]
    np.testing.assert_array_equal(fusion.best_values(scores, count), expected)
