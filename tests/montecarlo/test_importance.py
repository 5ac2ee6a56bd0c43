"""Importance sampling against closed forms and plain counts."""

import math

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special, stats
from support import counts, run

import semosd_jax as so
from semosd_jax.montecarlo.results.weighted import Weighted, pareto_shape
from semosd_jax.montecarlo.runners.importance.light_words import light_words
from sims import bler

pytestmark = pytest.mark.costly

GOLAY, BCH = so.get_code("golay24_12"), so.get_code("bch31_16")


def estimate(decoder, ebn0_db, **options):
    return so.simulate(decoder, ebn0_db, **{"corpus": "random", "method": "importance"} | options)


def binomial_tail(code, ebn0_db):
    flip = stats.norm.sf(math.sqrt(2 * code.rate * 10 ** (ebn0_db / 10)))
    return stats.binom.sf(code.algebra.t, code.n, flip)


@pytest.mark.slow
def test_bm_meets_the_binomial_tail_and_its_intervals_hold():
    truth = binomial_tail(BCH, 10.5)
    tallies = [estimate(so.BM(BCH), 10.5, seed=seed) for seed in range(10)]
    assert 1e-10 < truth < 3e-9
    assert sum(t.interval[0] < truth < t.interval[1] for t in tallies) >= 9
    assert np.mean([t.bler for t in tallies]) == pytest.approx(truth, rel=0.1)
    for tally in tallies:
        assert tally.stop_reason == "precision" and not tally.unreliable
        assert np.allclose(tally.interval, tally.bler, rtol=0.2, atol=0)


@pytest.mark.smoke
def test_noise_reaches_past_float32s_gaussians():
    """At 19 dB an error takes 9 standard deviations."""
    assert estimate(so.BM(BCH), 19, precision=0.1).bler / binomial_tail(BCH, 19) == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.slow
def test_golay_meets_its_union_bound():
    weights = oracles.all_codewords(GOLAY.generator).sum(1)[1:]
    union = stats.norm.sf(np.sqrt(weights * 10**0.8)).sum()
    tally = estimate(so.OSD(GOLAY, 4), 8, precision=0.05)
    assert union / 4.58e-10 == pytest.approx(1, abs=0.01)
    assert (
        tally.bler / union == pytest.approx(1, abs=0.08) and tally.lower_bound > 0.99 * tally.bler
    )
    light = light_words(GOLAY)
    assert (light.word.sum(1) == 8).sum() == 759 and light.coverage > 0.99


@pytest.mark.slow
def test_a_users_decoder_on_text_meets_a_plain_count():
    """It fails only on blocks with a rare letter, so a wrong weight for the text would show."""
    code = so.get_code("rs2_1")

    def picky(llr, context):
        byte = jnp.packbits(llr[:, :8] < 0, axis=1)
        return (llr < 0) ^ ((byte == ord("k")) & (llr[:, :1] < 100))

    decoder = so.as_decoder(code, picky)
    plain = so.simulate(decoder, 17, min_errors=400)
    weighted = estimate(decoder, 17, corpus="demo", precision=0.1, max_blocks=100_000)
    assert plain.bler < 0.02 and weighted.bler / plain.bler == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_map_meets_a_plain_count():
    decoder = so.MAP(so.get_code("rs4_2"), 0)
    plain = so.simulate(decoder, 2, min_errors=40, max_seconds=0)
    weighted = estimate(decoder, 2, corpus="demo", precision=0.35)
    assert plain.bler < 0.01 and not weighted.unreliable
    assert weighted.interval[0] < plain.interval[1] and plain.interval[0] < weighted.interval[1]


FLAGS = ["--code=bch31_16", "--corpus=random", "--decoders=bm", "--ebn0=9", "--method=importance"]


def same_rows(a, b):
    return [row | {"pilot_seconds": 0} for row in counts(a)] == [
        row | {"pilot_seconds": 0} for row in counts(b)
    ]


@pytest.mark.slow
def test_it_resumes_with_or_without_its_proposal(tmp_path, capsys):
    bler.main([*FLAGS, "--precision=0.05", f"--out={tmp_path / 'once'}"])
    steps = f"--out={tmp_path / 'steps'}"
    bler.main([*FLAGS, "--max_blocks=20", steps])
    assert "is unreliable" in capsys.readouterr().out
    assert counts(tmp_path / "steps")[0]["unreliable"] == "few_errors"
    bler.main([*FLAGS, steps])
    (proposal,) = tmp_path.glob("steps/proposals/*")
    proposal.write_bytes(proposal.read_bytes()[:500])
    bler.main([*FLAGS, "--precision=0.05", steps])
    assert same_rows(tmp_path / "steps", tmp_path / "once")
    with pytest.raises(so.InputError, match="method=importance, not plain"):
        bler.main([*FLAGS, "--method=plain", steps])


@pytest.mark.slow
def test_the_same_on_any_number_of_devices(tmp_path):
    for devices in (1, 3):
        run(
            "sims.bler",
            *FLAGS,
            "--precision=0.05",
            f"--out={tmp_path / str(devices)}",
            devices=devices,
        )
    assert same_rows(tmp_path / "1", tmp_path / "3")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"channel": so.Rayleigh()}, "must be awgn"),
        ({"context": "decoded"}, "must be clean"),
        ({"ebn0_db": 30}, "float64"),
        ({"precision": 0}, "precision"),
        ({"method": "splitting"}, "importance"),
    ],
)
def test_what_it_cannot_serve_is_refused(options, reason):
    with pytest.raises(so.InputError, match=reason):
        estimate(so.BM(BCH), **{"ebn0_db": 5} | options)


def test_a_gate_is_refused_and_a_doubt_that_no_error_bears_out_is_marked():
    with pytest.raises(so.InputError, match="miscorrections"):
        estimate(so.BMFirst(so.OSD(BCH)), 5)

    def doubting(llr, context):
        return so.BM(BCH)(llr).codeword, so.Diagnostics(confidence=jnp.full(len(llr), 0.9999))

    tally = estimate(so.as_decoder(BCH, doubting), 10, max_blocks=4096)
    assert tally.unreliable == ["unseen_errors"]
    assert tally.weighted.doubted / tally.blocks == pytest.approx(1e-4, rel=0.4)


def test_each_check_can_fail():
    rng = np.random.default_rng(0)
    tuned = np.arange(4000) % 2 == 0

    def failed(weight, alone=None, listed=False, coverage=1.0):
        alone = weight if alone is None else alone
        own = Weighted(coverage=coverage).plus(
            weight, alone, tuned, np.full(4000, listed), 0 * weight
        )
        return own.failed_checks(int((weight > 0).sum()))

    light = rng.exponential(size=4000)
    assert failed(light) == failed(light, listed=True) == failed(light, coverage=0.2) == []
    assert failed(light * (np.arange(4000) < 20)) == ["few_errors"]
    assert failed(1 + 80 / (np.arange(4000) + 0.5)) == ["heavy_tail"]
    for factor in (0.5, 2):
        assert failed(light, np.where(tuned, light, factor * light)) == ["proposals_differ"]
    assert failed(light, listed=True, coverage=0.2) == ["light_words"]


@pytest.mark.parametrize("shape", [-0.3, 0.3, 1.0])
def test_the_tails_shape(shape):
    tail = np.sort(1 + stats.genpareto.rvs(shape, size=3000, random_state=0))
    assert pareto_shape(tail) == pytest.approx(shape, abs=0.1)


def test_equal_weights_give_the_exact_poisson_interval():
    failed = 1.0 * (np.arange(10**6) < 100)
    own = Weighted().plus(failed, failed, failed >= 0, failed < 0, failed)
    exact = special.gammaincinv([100, 101], [0.025, 0.975]) / 10**6
    np.testing.assert_allclose(own.interval(10**6), exact, rtol=0.005)
