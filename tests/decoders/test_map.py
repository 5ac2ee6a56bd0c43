import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from support import errors, in_one_batch, text_blocks

import semosd_jax as so
from semosd_jax.decoders.base import CERTAIN
from semosd_jax.decoders.map import beam, proposals, readings, source
from semosd_jax.decoders.search.basis import find_basis
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.text.corpus import load_corpus

pytestmark = pytest.mark.costly

RS = so.get_code("rs16_8")


class Bigram:
    """A user's own model: a plain object."""

    def __init__(self, text):
        counts = np.full((256, 256), 0.01)
        np.add.at(counts, (list(text[:-1]), list(text[1:])), 1)
        self.table = np.log(counts / counts.sum(1, keepdims=True))

    def start(self, batch):
        return jnp.full(batch, ord(" "))

    def step(self, state, byte):
        return byte

    def log_probs(self, state):
        return jnp.asarray(self.table)[state]


@pytest.mark.slow
def test_equals_brute_force_map_with_a_users_model():
    code, lm = so.get_code("rs3_2"), Bigram(b" ".join(load_corpus().sentences))
    decoder = so.MAP(code, lm=lm)
    sent, llr, context = text_blocks(code, 256, -1.0)
    result = decoder(llr, context)
    tables = {
        name: np.asarray(value[...])
        for name, value in vars(decoder.trigram).items()
        if name[0] != "_"
    }
    everything, (first, second) = (
        oracles.all_codewords(code.generator).astype(float),
        np.divmod(np.arange(2**16), 256),
    )

    def trigram(a, b, c):
        classes = tuple(tables["classes"][x] for x in (a, b, c))
        return tables["log_transition"][classes] + tables["log_emission"][c]

    posteriors = []
    for row, before, word in zip(llr, context, np.asarray(result.codeword), strict=True):
        text = np.append([32, 32], before[before >= 0])
        a, b, c = text[:-2][-24:], text[1:-1][-24:], text[2:][-24:]
        fit = [lm.table[b, c].sum(), trigram(a, b, c).sum(), -len(c) * np.log(256)]
        weight = [0.1, 0.01, 0.001] + 0.889 * softmax(fit + np.log([0.96, 0.02, 0.02]))
        sources = [
            lm.table[text[-1], first] + lm.table[first, second],
            trigram(text[-2], text[-1], first) + trigram(text[-1], first, second),
            np.full(2**16, -16 * np.log(2)),
        ]
        posterior = softmax(logsumexp(sources, 0, weight[:, None]) - everything @ row.astype(float))
        assert (word == everything[posterior.argmax()]).all()
        posteriors.append(posterior.max())
    assert errors(result, sent) > 10
    assert np.abs(result.diagnostics.confidence - np.array(posteriors)).mean() < 0.05


def test_trigram_posterior_is_the_sum_over_all_messages():
    trigram, rng = so.load_causal().trigram, np.random.default_rng(0)
    values = np.array([list(b"t h\xe9Q"), list(b"ehoaZ"), list(b" e.y\0")])
    likelihood = np.zeros((3, 256), np.float32)
    np.put_along_axis(likelihood, values, rng.random(values.shape), 1)
    messages = np.array(list(itertools.product(*values)))
    texts = np.hstack([np.tile(list(b"n "), (len(messages), 1)), messages])
    mass = np.exp(trigram.log_probs(jnp.asarray(texts)).sum(1)) * likelihood[
        range(3), messages
    ].prod(1)
    posterior, log_mass = trigram.posterior(
        jnp.asarray(texts[:1, :2]), jnp.asarray(likelihood[None])
    )
    assert log_mass[0] == pytest.approx(np.log(mass.sum()), abs=1e-4)
    expected = [np.bincount(column, mass, 256) / mass.sum() for column in messages.T]
    np.testing.assert_allclose(posterior[0], expected, atol=1e-5)
    all_bytes = jnp.stack([jnp.full(256, 116), jnp.full(256, 104), jnp.arange(256)], 1)
    assert np.exp(trigram.log_probs(all_bytes)).sum() == pytest.approx(1, abs=5e-3)


def test_steps_give_what_training_saw():
    model, text = so.load_causal(), jnp.array([list(b"A dog runs in the Park. \xff")])
    state, whole = model.start(1), model(text)
    step = jax.jit(lambda state, byte: (model.log_probs(state), model.step(state, byte)))
    for index in range(text.shape[1]):
        log_probs, state = step(state, text[:, index])
        np.testing.assert_allclose(log_probs, whole[:, index], atol=1e-3)


def test_messages_that_share_bytes_score_as_each_does_alone():
    model, before = so.load_causal(), b"A man "
    texts = [b"is runni", b"is runs ", b"in runni", b"as runni", b"is runni", b"is rows."]
    messages = jnp.array([[list(text) for text in order] for order in (texts, texts[::-1])])

    @jax.jit
    def by_model(messages):
        context = jnp.array([[-1] * 58 + list(before)] * 2)
        read = source.read_context(model, model.trigram, context)
        read = read._replace(log_weight=jnp.log(jnp.eye(3)[jnp.array([source.MODEL] * 2)]))
        return source.log_probability(model, model.trigram, read, messages)

    whole = jnp.array([list(before + text) for text in texts])
    alone = jnp.take_along_axis(model(whole), whole[:, :, None], 2)[:, len(before) :, 0].sum(1)
    np.testing.assert_allclose(by_model(messages), [alone, alone[::-1]], atol=1e-2)


def test_skipping_the_tails_that_flip_a_prefix_changes_no_completion():
    _, llr, _ = text_blocks(RS, 2, -2.0)
    tails, rng = beam._completions(RS.k, 40), np.random.default_rng(0)

    @jax.jit
    def both(held, prefixes, free):
        basis = find_basis(RS, held)
        own = basis, held, beam._prefix_stems(basis, prefixes, jnp.zeros(prefixes.shape[:2])), tails
        return proposals.complete(*own, 256, free=free)[0], proposals.complete(*own, 256)[0]

    for fixed in range(1, 9):
        held = np.where(np.arange(RS.n)[None] < 8 * fixed, np.float32(CERTAIN), llr)
        prefixes = rng.integers(0, 256, (2, 256, 8)) * (np.arange(8) < fixed)
        np.testing.assert_array_equal(*both(held, prefixes, RS.k - 8 * fixed))


def assert_not_overconfident(wrong, risk):
    """Whatever a link accepts, its errors are within chance of the sum of 1 - confidence."""
    for limit in (0.001, 0.01, 0.1, 0.5):
        accepted = risk < limit
        assert wrong[accepted].sum() <= stats.poisson.ppf(0.999, risk[accepted].sum())


@pytest.mark.slow
def test_far_fewer_errors_and_an_honest_confidence():
    words, llr, context = text_blocks(RS, 96, -6.0)
    decoder = so.MAP(RS)
    result = in_one_batch(decoder, llr, context)
    wrong, risk = np.asarray((result.codeword != words).any(1)), 1 - result.diagnostics.confidence
    assert 2 * wrong.sum() < errors(in_one_batch(so.SemOSD(RS), llr, context), words)
    assert wrong.sum() > 15 and 0.5 < risk.sum() / wrong.sum() < 2
    assert wrong[risk > 0.5].mean() > 0.5
    assert_not_overconfident(wrong, risk)
    gain = decoder.score(result.message, llr, context) - decoder.score(words[:, :64], llr, context)
    assert (gain[~wrong] == 0).all() and (gain[wrong] > 0).mean() > 0.5


@pytest.mark.slow
def test_confidence_allows_for_what_a_short_search_misses():
    words, llr, context = text_blocks(RS, 2048, -4.0)
    result = jax.device_get(so.MAP(RS, effort=0)(llr, context))
    wrong, risk = (result.codeword != words).any(1), 1 - result.diagnostics.confidence
    assert_not_overconfident(wrong, risk)
    assert wrong[risk < 0.5].sum() > risk[risk < 0.5].sum() / 2


@pytest.mark.slow
def test_random_bytes_decode_about_as_well_as_by_osd():
    words, llr, context = text_blocks(RS, 1024, 1.5, "random")
    by_osd = errors(so.OSD(RS, 3)(llr), words)
    assert by_osd > 25 and errors(so.MAP(RS)(llr, context), words) <= 1.3 * by_osd


def through(channel, count, ebn0_db):
    return tuple(map(np.array, Trials(RS, channel, load_corpus()).blocks(ebn0_db, 0, count)))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(0.1, 16, 100), (0.1, 64, 10), (0.05, 1, 1000)])
def test_bursts_are_mended_from_the_llrs_alone(shape):
    """With the LLRs as given it loses 4% of the first two."""
    words, llr, context = through(so.GilbertElliott(*shape), 512, 4.0)
    result = in_one_batch(so.MAP(RS), llr, context)
    wrong = (result.codeword != words).any(1)
    assert wrong.sum() <= 2 < errors(so.BM(RS)(llr), words) / 5
    assert_not_overconfident(wrong, 1 - result.diagnostics.confidence)


@pytest.mark.slow
def test_the_code_chooses_between_the_llrs_as_given_and_as_mended():
    """Neither kind can be told by its magnitudes: fading, and a block that lies in one burst."""
    words, faded, context = through(so.Rayleigh(), 24, 0.0)
    llr = np.concatenate([faded, 8 * text_blocks(RS, 24, 0.0)[1]])
    words, context = np.concatenate([words, text_blocks(RS, 24, 0.0)[0]]), np.tile(context, (2, 1))
    first, second = (jax.jit(readings.read)(llr, is_first) for is_first in (True, False))
    assert (first == llr).all(1).reshape(2, 24).sum(1).min() > 4 and (first != second).any(
        1
    ).mean() > 0.8
    decoder = so.MAP(RS)
    together, alone = in_one_batch(decoder, llr, context), one_by_one(decoder, llr, context)
    assert errors(together, words) == errors(alone, words) == 0
    np.testing.assert_allclose(alone.diagnostics.confidence, together.diagnostics.confidence, 1e-3)
    assert np.median(together.diagnostics.confidence[24:]) > 0.99


def one_by_one(decoder, llr, context):
    results = [decoder(*block) for block in zip(llr, context, strict=True)]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


@pytest.mark.slow
def test_one_block_goes_through_the_stages_of_a_batch():
    _, llr, context = text_blocks(RS, 48, -2.0)
    alone, together = one_by_one(so.MAP(RS), llr, context), in_one_batch(so.MAP(RS), llr, context)
    assert (alone.codeword == together.codeword).all()
    last_stages = np.digitize(alone.diagnostics.patterns, [1e4, 1.5e5, 1e6])
    assert set(last_stages) == {0, 1, 2, 3}
    for ours, theirs in zip(alone.diagnostics, together.diagnostics, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.slow
def test_effort_3_finds_what_effort_2_missed():
    words, llr, context = text_blocks(RS, 96, -6.0)
    usual = so.MAP(RS)
    found = usual.score(in_one_batch(usual, llr, context).message, llr, context)
    missed = np.argsort(found - usual.score(words[:, :64], llr, context))[:2]
    most = one_by_one(so.MAP(RS, 3), llr[missed], context[missed])
    gain = usual.score(most.message, llr[missed], context[missed]) - found[missed]
    assert (gain >= -1e-3).all() and (gain > 0.1).any()


@pytest.mark.slow
def test_effort_1_finds_words_that_only_a_prefix_of_two_bytes_or_less_leads_to():
    """Release 0.1.0 decodes these blocks, and a beam that skips those prefixes loses them."""
    rows = [96, 348, 435, 636, 734, 770]
    words, llr, context = (x[rows] for x in text_blocks(RS, 1024, -2.0))
    assert errors(one_by_one(so.MAP(RS, 1), llr, context), words) == 0
