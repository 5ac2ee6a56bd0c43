"""Bounds, gains in dB, and the separate baseline."""

import numpy as np
import pytest

import semosd_jax as so
from semosd_jax.benchmarks.baseline import arithmetic
from semosd_jax.benchmarks.baseline.separate import compress_then_code
from semosd_jax.channels.bounds import source_bounds
from semosd_jax.cli import report
from semosd_jax.montecarlo.results import plots, statistics
from semosd_jax.montecarlo.results.curves import Curve
from semosd_jax.montecarlo.results.tally import Limits
from semosd_jax.montecarlo.runners import surprisal
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.text.corpus import load_corpus

pytestmark = pytest.mark.costly

RS, GOLAY = so.get_code("rs16_8"), so.get_code("golay24_12")
ENGLISH = load_corpus().sentences


def test_the_bounds_equal_a_simulation_of_their_formulas():
    nats, chance, rng = np.array([20.0, 40.0]), np.array([0.9, 0.1]), np.random.default_rng(0)
    llr = 2 * (1 + rng.standard_normal((100_000, 128)))
    excess = rng.choice(nats, len(llr), p=chance) - (np.log(2) - np.logaddexp(0, -llr)).sum(1)
    bounds = source_bounds(128, 64, 0, nats, chance)
    assert bounds.achievable == pytest.approx(np.exp(np.minimum(excess, 0)).mean(), rel=0.03)
    plain = max(np.exp(np.minimum(excess - s, 0)).mean() - np.exp(-s) for s in range(20))
    assert 0.95 * plain < bounds.converse < min(2 * plain, bounds.achievable)


@pytest.mark.slow
def test_golay_lies_between_the_bounds_and_every_error_is_ml():
    best, rough = so.sweep(
        {"4": so.OSD(GOLAY, 4), "0": so.OSD(GOLAY, 0)}, 2, corpus="random", min_errors=2000
    ).values()
    bounds = source_bounds(24, 12, 2, [12 * np.log(2)], [1])
    assert best.bler / 3 < bounds.converse < best.bler < bounds.achievable
    assert best.lower_bound == pytest.approx(best.bler, rel=0.01)
    assert best.bler / 5 < rough.lower_bound < best.bler < rough.bler


def test_a_blocks_surprisal_is_the_decoders_own_score():
    trials, decoder = Trials(RS, so.AWGN(), load_corpus()), so.MAP(RS)
    blocks = surprisal.of_corpus(trials, decoder)
    some = slice(3, None, 271)
    texts = trials.texts(0, 0, 8)._replace(
        sentence=blocks.sentence[some][:8], first=blocks.number[some][:8]
    )
    score = decoder.score(trials.message(texts, 0), np.zeros((8, 128)), trials.prefix(texts))
    np.testing.assert_allclose(blocks.surprisal[some][:8], -score, atol=1e-2)
    assert blocks.chance.sum() == pytest.approx(1)


def test_a_gains_margin_holds_and_needs_enough_errors():
    rng, held = np.random.default_rng(0), 0
    for _ in range(400):
        blocks = [100 + rng.negative_binomial(100, rate) for rate in (1e-2, 1e-4)]
        points = [(db, 100 / n, *statistics.clopper_pearson(100, n)) for db, n in enumerate(blocks)]
        found = statistics.crossing(points, 1e-3)
        held += abs(found.ebn0_db - 0.5) < found.margin
    assert 370 < held < 395
    for errors, rows in ((100, 1), (5, 0)):
        tallies = {0: so.Tally(10_000, 100), 1: so.Tally(errors * 10_000, errors)}
        assert len(report.gains([Curve("osd", tallies, {})], 1e-3)[1]) == rows


def test_equal_upper_bounds_are_not_drawn_as_a_floor():
    tallies = {0: so.Tally(1000, 100), **{db: so.Tally(10_000) for db in (1, 2, 3)}}
    axes = plots.draw_bler(plots.new_axes(), "", [Curve("osd", tallies, {})], None)
    arrows = [line.get_xdata() for line in axes.lines if "downarrow" in str(line.get_marker())]
    assert np.concatenate(arrows).tolist() == [1]


def test_a_confidence_that_gives_no_point_still_plots(tmp_path):
    def unsure(llr, context):
        return llr < 0, so.Diagnostics(confidence=np.full(len(llr), 0.5))

    so.sweep({"unsure": so.as_decoder(GOLAY, unsure)}, 0, corpus="random", out=tmp_path)
    assert (tmp_path / "repeats.png").exists()


def test_arithmetic_coding_is_lossless_and_as_short_as_the_surprisal():
    decoder = so.MAP(RS)
    contexts = [b"", b"A man is", b"", b"The dog runs in "]
    texts = [ENGLISH[0][:56], b" playing", bytes(range(200, 216)), b"the park"]
    intervals = arithmetic.compress(decoder, contexts, texts)
    bits = [own.bits - np.log2(float(own.width)) for own in intervals[1::2]]
    message = np.unpackbits(np.array([list(text) for text in texts[1::2]], np.uint8), axis=1)
    before = np.array([[-1] * (64 - len(own)) + list(own) for own in contexts[1::2]])
    score = decoder.score(np.tile(message, (4, 1)), np.zeros((8, 128)), np.tile(before, (4, 1)))
    np.testing.assert_allclose(bits, -score[:2] / np.log(2), atol=0.02)
    rooms = [own.bits - own.width.bit_length() + 1 for own in intervals]
    numbers = [(own.number(room), room) for own, room in zip(intervals, rooms, strict=True)]
    assert all(own.holds(*number) for own, number in zip(intervals, numbers, strict=True))
    longer = [b"the park" + bytes([byte]) for byte in range(256)]
    parts, whole = arithmetic.compress(decoder, contexts[3:] * 256, longer), intervals[3]
    assert [own.low for own in parts] == [whole.low << 32, *(p.low + p.width for p in parts[:-1])]
    assert (
        0 <= (whole.low + whole.width << 32) - parts[-1].low - parts[-1].width <= 512 * whole.width
    )
    assert intervals[2].number(100) is None


@pytest.mark.slow
def test_the_baseline_loses_to_noise_and_to_text_that_does_not_fit():
    sentences = [*ENGLISH[:9], np.random.default_rng(0).bytes(64)]
    noisy, quiet = compress_then_code(
        so.MAP(RS), sentences, "message", [-12, 9], Limits(1, 1, 0), 0
    )
    assert noisy.errors > 0.9 * noisy.sent
    assert quiet.errors == quiet.overflows and 0.05 < quiet.errors / quiet.sent < 0.15
