import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats
from support import Ascii, errors, random_blocks, shared

import semosd_jax as so
from semosd_jax.decoders.search import basis, patterns, screen

pytestmark = [pytest.mark.costly, pytest.mark.usefixtures("optimised")]


def assert_exhaustive(code, llr, order):
    messages, words, _ = jax.device_get(so.OSD(code, order)(llr))
    assert (messages @ code.generator % 2 == words).all()
    for row, word in zip(llr, words, strict=True):
        candidates = so.reference.bit_flip_candidates(code.generator, row, order)
        best = oracles.distance(row, candidates).min()
        assert oracles.distance(row, word) == pytest.approx(best, rel=2e-5)


def awkward_llrs(code, count):
    """Plain noise at several levels, heavy tails, ties, erasures and known bits."""
    rng = np.random.default_rng(1)
    sent, llr = random_blocks(code, count, 0.0)
    sign, kind = 1.0 - 2 * sent, np.arange(count) % 8
    llr += np.select([kind == 1, kind == 2], [1.0, -1.0])[:, None] * sign
    llr[kind == 3] *= np.exp(2 * rng.normal(size=llr.shape))[kind == 3]
    llr[kind == 4] = np.round(llr[kind == 4])
    llr[kind == 5] = np.where(rng.random(llr.shape) < 0.2, 1e25 * sign, llr)[kind == 5]
    llr[kind == 6] *= 1e-12
    return llr


@pytest.mark.parametrize("name", ["bch15_7", "golay24_12"])
def test_full_order_is_maximum_likelihood(name):
    code = so.get_code(name)
    llr, everything = awkward_llrs(code, 256), oracles.all_codewords(code.generator)
    found = oracles.distance(llr, np.asarray(so.OSD(code, code.k)(llr).codeword))
    np.testing.assert_allclose(
        found, [oracles.distance(row, everything).min() for row in llr], 1e-5
    )


@pytest.mark.parametrize(
    ("name", "order", "count"),
    [
        ("rs16_8", 0, 32),
        ("rs16_8", 3, 256),
        pytest.param("bch127_64", 4, 17, marks=pytest.mark.slow),
        ("bch63_30", 5, 32),
        ("bch255_45", 3, 32),
        ("rs20_17", 2, 32),
    ],
)
def test_exact_is_the_exhaustive_answer(name, order, count):
    code = so.get_code(name)
    assert_exhaustive(code, awkward_llrs(code, count), order)


def test_codes_of_one_shape_keep_their_own_generators_and_column_order():
    for seed in range(2):
        generator = np.random.default_rng(seed).integers(0, 2, (6, 14))
        generator[:, 1] = generator[:, 0]
        code = so.Code.from_generator(generator)
        assert code.columns[1] != 1
        assert_exhaustive(code, awkward_llrs(code, 16), 2)


@pytest.mark.parametrize(("k", "n"), [(5, 38), (40, 45), (70, 230)])
def test_the_basis_is_the_greedy_one_on_sparse_codes(k, n):
    rng = np.random.default_rng(k)
    code = so.Code.from_generator(np.hstack([np.eye(k, dtype=int), rng.random((k, n - k)) < 0.1]))
    llr = rng.normal(size=(4, n)).astype(np.float32)
    found = jax.jit(lambda llr: basis.with_sorted_checks(basis.find_basis(code, llr)))(llr)
    for row, position in zip(np.abs(llr), np.asarray(found.position), strict=True):
        chosen, span = [], []
        for bit in np.argsort(-row):
            column = int("".join(map(str, code.generator[:, bit])), 2)
            if column := functools.reduce(lambda x, known: min(x, x ^ known), span, column):
                chosen, span = [bit, *chosen], [*span, column]
        assert position.tolist() == chosen + [b for b in np.argsort(row) if b not in chosen]


@pytest.mark.parametrize(("k", "order"), [(3, 3), (12, 7), (40, 4)])
def test_tiles_hold_every_pattern_once_above_their_bound(k, order):
    tiles, seen = patterns.make_tiles(k, 3, order), set()
    for stems, tails, cheapest, count in zip(
        tiles.stems[tiles.stem_group],
        tiles.tails[tiles.tail_group],
        tiles.cheapest,
        tiles.fresh,
        strict=True,
    ):
        stems, tails = ({tuple(row[row < k]) for row in rows} for rows in (stems, tails))
        new = {stem + tail for stem, tail in itertools.product(stems, tails) if stem[-1] < tail[0]}
        assert len(new) == count and not new & seen
        assert (np.array(list(new)) >= cheapest[cheapest < k]).all()
        seen |= new
    assert len(seen) == sum(math.comb(k, weight) for weight in range(3, order + 1))


@pytest.mark.parametrize("name", ["bch127_64", "bch63_45"])
def test_the_screen_is_a_lower_bound_and_a_useful_one(name):
    code = so.get_code(name)
    llr = awkward_llrs(code, 32)
    moves = jax.jit(lambda llr: basis.with_sorted_checks(basis.find_basis(code, llr)))(llr).moves
    tiles = patterns.make_tiles(code.k, 4, 4)
    stems, tails = tiles.stems[0], tiles.tails[-1]
    flips, cost, mismatch, weight = (np.asarray(x) for x in moves)
    rows, columns = (flips[:, p[:, 0]] ^ flips[:, p[:, 1]] for p in (stems, tails))
    words = np.ascontiguousarray(rows[:, :, None] ^ columns[:, None] ^ mismatch[:, None, None])
    bits = np.unpackbits(words.view(np.uint8), axis=3, bitorder="little")
    truth = np.einsum("bstj,bj->bst", bits, weight.astype(float))
    truth = (truth + cost[:, tails].sum(2)[:, None]).min(2) + cost[:, stems].sum(2)
    bound = jax.jit(screen.lower_bounds, static_argnums=1)
    for scale in (1e-3, 0.3, 30, 1):
        limit = jnp.asarray(scale * truth.min(1), jnp.float32)
        bounds = bound(moves, code.n - code.k, limit, stems, tails, 0)
        assert (bounds <= truth).all()
    assert (bounds / truth)[0].min() > 0.8


def test_pattern_counts_and_refusal():
    assert patterns.bit_pattern_count(64, 4) == 679_121
    assert patterns.byte_pattern_count(8, 2, 16) == 7_297
    with pytest.raises(so.InputError, match="5,130,659,561 patterns"):
        so.OSD(so.get_code("bch127_64"), 8)


@pytest.mark.parametrize(("ebn0_db", "count"), [(0.0, 1280), (2.0, 8192)])
@pytest.mark.slow
def test_pb_costs_few_errors_and_saves_patterns(ebn0_db, count):
    code = so.get_code("bch63_30")
    words, llr = random_blocks(code, 2 * count, ebn0_db)
    exact, quick = (so.OSD(code, 4, search)(llr) for search in ("exact", "pb"))
    assert 300 < errors(exact, words) <= errors(quick, words) * 1.01
    assert errors(quick, words) <= 1.1 * errors(exact, words)
    assert quick.diagnostics.patterns.mean() < 0.7 * exact.diagnostics.patterns.mean()


# Block errors and blocks from the Kaiserslautern database of channel codes (maximum likelihood),
# and for the extended BCH code from the simulation results of erankavija/gf2.
@pytest.mark.parametrize(
    ("name", "order", "ebn0_db", "published"),
    [
        ("golay24_12", 12, 2.0, (200, 4090)),
        ("bch63_30", 4, 2.0, (100, 4320)),
        ("ebch128_64", 1, 2.22, (100, 688)),
        ("ebch128_64", 2, 2.22, (100, 3590)),
        pytest.param("CCSDS_64_128.alist", 4, 2.0, (50, 5699), marks=pytest.mark.slow),
    ],
)
def test_agrees_with_published_counts(name, order, ebn0_db, published):
    code = so.get_code(shared(f"codes/{name}") if "." in name else name)
    ours = so.simulate(so.OSD(code, order), ebn0_db, corpus="random", min_errors=150, max_seconds=0)
    pairs = (ours.block_errors, ours.blocks), published
    assert stats.fisher_exact([[wrong, total - wrong] for wrong, total in pairs]).pvalue > 0.005


@pytest.mark.parametrize(("name", "order"), [("rs16_8", 3), ("bch127_64", 3), ("rs32_24", 2)])
def test_decoders_that_one_would_compare_have_the_same_default_order(name, order):
    code = so.get_code(name)
    decoders = so.OSD(code), so.SemOSD(code), so.FieldMAP(code, Ascii(code.k // 8))
    assert [decoder.order for decoder in decoders] == [order] * 3


def test_the_default_order_is_never_above_k():
    assert so.OSD(so.Code.from_generator([[1, 1, 1]])).order == 1
