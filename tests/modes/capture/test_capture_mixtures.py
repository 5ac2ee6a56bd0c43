"""Seeded captures that mix gaps, offsets, slips, scales, signs and kinds of traffic."""

import os

import made_captures as made
import numpy as np
import pytest

import semosd_jax as so

pytestmark = pytest.mark.costly


def counts(decoder, seeds, ebn0_range):
    """Blocks sent, found, believed above 0.99, and believed but not sent."""
    code, total = decoder.code, np.zeros(4, int)
    for seed in seeds:
        capture = made.mixed(code, np.random.default_rng(seed), 100, ebn0_range)
        blocks, _ = made.received(decoder, capture.values)
        for first, end in capture.zeros:
            assert not any(first <= b.position <= end - code.n for b in blocks), capture.what
        right = np.array([made.was_sent(capture, block, code.n) for block in blocks], bool)
        sure = np.array([block.belief > 0.99 for block in blocks], bool)
        total += len(capture.blocks), right.sum(), sure.sum(), (sure & ~right).sum()
    print(code.name, type(decoder).__name__, total)
    return total


@pytest.mark.slow
def test_a_few_captures():
    sent, right, _, invented = counts(so.OSD(so.get_code("rs16_8"), 2), range(2), (3, 8))
    assert right > 0.95 * sent and not invented


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_at_most_one_in_a_thousand_sure_blocks_was_not_sent():
    """With ALL_SEEDS set it takes five times as many captures, as the manual's table does."""
    step = 1 if "ALL_SEEDS" in os.environ else 5
    rs, bch, short = map(so.get_code, ("rs16_8", "bch127_64", "bch31_16"))
    runs = [
        counts(so.OSD(rs, 2), range(5000, 5020, step), (2, 8)),
        counts(so.OSD(bch, 2), range(6000, 6030, step), (2, 8)),
        counts(so.OSD(short, 2), range(7000, 7090, step), (3, 9)),
        counts(so.Adaptive(rs, 1), range(8000, 8010, step), (0, 6)),
    ]
    sent, _, sure, invented = np.sum(runs, 0)
    assert sent > 18_000 / step and invented <= sure / 1000
    # Silence must not pass. On BCH, data that is not text is lost to the sign half the time.
    least = 0.5 if step == 1 else 1 / 3  # A few captures may hold little text.
    assert all(sure > least * sent and right > 0.7 * sent for sent, right, sure, _ in runs)
