"""The interval over sentences, against populations whose rate is known."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import semosd_jax as so
from semosd_jax.montecarlo.results.statistics import clopper_pearson
from semosd_jax.montecarlo.results.tally import SENTENCE_GROUPS
from semosd_jax.montecarlo.results.weighted import Weighted

RUNS = 400  # The bounds on coverage leave three standard errors, since NumPy may change its draws.


def alike(rate):
    return rate, lambda rng, count: np.full(count, rate)


def beta(a, b):
    return a / (a + b), lambda rng, count: rng.beta(a, b, count)


def log_normal(rate, sigma):
    return rate, lambda rng, count: rate * rng.lognormal(-(sigma**2) / 2, sigma, count).clip(0, 1e4)


def some_hard(share, rate):
    return share * rate, lambda rng, count: rate * (rng.random(count) < share)


def counted(rng, rates, blocks, kind):
    """A tally of `blocks`, as a sweep of this kind would leave it."""
    size, each = len(rates), 8 if kind == "whole sentences" else 1
    sent = each * rng.multinomial(blocks // each, np.full(size, 1 / size))
    errors = rng.binomial(sent, rates)
    tally = so.Tally(sent.sum(), errors.sum(), trials=sent.sum() // each, corpus_size=size)
    if kind == "weighted":  # Errors are made 1e6 times likelier, with weights that vary.
        weight = rng.gamma(4, 1e-6 / 4, errors.sum())
        errors = np.bincount(np.repeat(np.arange(size), errors), weight, size)
        tally.weighted = Weighted(weight.sum(), weight @ weight, largest=sorted(weight)[-100:])
    elif kind != "earlier release":
        tally.group_blocks = np.bincount(np.arange(size) % SENTENCE_GROUPS, sent).tolist()
    tally.by_sentence = {at: errors[at] for at in np.flatnonzero(errors)}
    return tally


def measured(population, sentences, errors, kind, runs=RUNS):
    """The coverage, and the mean width as a multiple of the interval's over the noise."""
    (rate, draw), rng, found = population, np.random.default_rng(0), []
    for _ in range(runs):
        tally = counted(rng, draw(rng, sentences), round(errors / rate), kind)
        low, high = tally.text_interval or tally.interval
        assert 0 <= low <= tally.interval[0] and tally.interval[1] <= high <= 1
        truth = rate * (1e-6 if kind == "weighted" else 1)
        found.append((low <= truth <= high, (high - low) / np.ptp(tally.interval)))
    return np.mean(found, 0)


@pytest.mark.parametrize(
    ("rate", "sentences", "errors", "kind", "widest"),
    [
        (0.84, 290, 100, "plain", 1.05),
        (0.84, 10, 3000, "plain", 1.15),
        (0.99, 290, 100, "plain", 1.05),
        (1e-4, 290, 100, "plain", 1.05),
        (0.5, 9810, 100, "plain", 1.05),
        (0.84, 290, 400, "whole sentences", 1.1),
        (0.84, 290, 100, "earlier release", 1.15),
        (0.1, 290, 200, "weighted", 1.05),
    ],
)
def test_where_the_text_does_not_matter_it_is_about_the_interval_over_the_noise(
    rate, sentences, errors, kind, widest
):
    coverage, width = measured(alike(rate), sentences, errors, kind)
    assert coverage > 0.91 and width < widest


@pytest.mark.parametrize(
    ("population", "sentences", "errors", "kind", "least"),
    [
        (beta(0.5, 2), 10, 3000, "plain", 0.91),
        (beta(0.5, 2), 290, 100, "plain", 0.91),
        (beta(0.5, 2), 290, 400, "whole sentences", 0.91),
        (beta(0.5, 2), 290, 3000, "earlier release", 0.91),
        (beta(0.5, 2), 290, 1000, "weighted", 0.91),
        (beta(10, 0.3), 290, 30_000, "plain", 0.91),
        (some_hard(0.03, 0.03), 290, 100, "plain", 0.91),
        (log_normal(1e-4, 1), 290, 3000, "plain", 0.91),
        (log_normal(1e-4, 2), 290, 100, "plain", 0.86),
        (log_normal(1e-4, 2), 9810, 3000, "plain", 0.91),
    ],
)
def test_where_it_does_the_rate_of_all_sentences_is_covered(
    population, sentences, errors, kind, least
):
    assert least < measured(population, sentences, errors, kind)[0] < 1


def test_a_decoder_that_always_fails_gets_the_exact_interval():
    (tally,) = so.sweep({"bm": so.BM(so.get_code("rs16_8"))}, -3).values()
    assert tally.block_errors == tally.blocks == sum(tally.group_blocks) == 100
    for own in (tally, dataclasses.replace(tally, group_blocks=[])):
        assert own.text_interval == pytest.approx((0.025**0.01, 1))


def test_errors_on_one_sentence_widen_the_interval(tmp_path):
    code = so.get_code("rs2_1")
    picky = so.as_decoder(code, lambda llr, context: (llr < 0) ^ (context[:, -1:] == ord("z")))
    corpus = ["zz", *(f"a{i}" for i in range(9))]
    (tally,) = so.sweep({"picky": picky}, 30, corpus=corpus, min_errors=400, out=tmp_path).values()
    assert (
        tally.by_sentence == {0: 400} and tally.interval[1] < 0.12 < 0.25 < tally.text_interval[1]
    )
    assert tally.group_blocks[0] == 400 and so.load_results(tmp_path)["picky", 30.0] == tally

    record = json.loads((tmp_path / "run.json").read_text())
    del record["points"][0]["group_blocks"]  # As an earlier release left it.
    (tmp_path / "run.json").write_text(json.dumps(record))
    so.sweep({"picky": picky}, 30, corpus=corpus, min_errors=500, out=tmp_path)
    (more,) = so.load_results(tmp_path).values()
    assert more.by_sentence == {0: 500} and not more.group_blocks
    assert more.text_interval == pytest.approx(tally.text_interval, abs=0.03)


@pytest.mark.slow
def test_the_interval_holds_where_an_error_spoils_the_rest_of_its_sentence(tmp_path):
    code, ebn0_db = so.get_code("rs2_1"), 9.0

    def stubborn(llr, context):
        is_lost = (context[:, -1:] != ord("a")) & (context[:, -1:] != -1)
        return jnp.where(is_lost, 0, llr < 0)

    # Only a wrong message byte misleads it. A wrong check byte costs that one block.
    right = stats.norm.cdf(np.sqrt(10 ** (ebn0_db / 10))) ** 8
    truth = 1 - np.mean(right ** np.arange(2, 34))
    decoder = so.as_decoder(code, stubborn)
    options = {"corpus": ["a" * 32], "context": "decoded", "min_errors": 10**6}
    tallies = [so.simulate(decoder, ebn0_db, seed=s, max_blocks=2000, **options) for s in range(60)]
    held = sum(low < truth < high for low, high in (tally.interval for tally in tallies))
    plain = [clopper_pearson(tally.block_errors, tally.blocks) for tally in tallies]
    assert held >= 53 and sum(low < truth < high for low, high in plain) < 35

    for blocks in (777, 2000):  # It stops inside a sentence, and goes on.
        resumed = so.simulate(decoder, ebn0_db, max_blocks=blocks, out=tmp_path, **options)
    assert resumed.interval == tallies[0].interval
