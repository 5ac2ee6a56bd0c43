import galois
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import reedsolo
from scipy import stats
from support import text_blocks

import semosd_jax as so

pytestmark = pytest.mark.costly


def damaged(code, most, count=256):
    """Codewords with 0 to `most` wrong symbols."""
    rng, size = np.random.default_rng(0), code.algebra.symbol_bits
    words = np.array(code.encode(rng.integers(0, 2, (count, code.k))))
    wrong = rng.random((count, code.n // size)).argsort(1) < np.arange(count)[:, None] % (most + 1)
    values = rng.integers(1, 2**size, wrong.shape, np.uint8) * wrong
    return words ^ np.unpackbits(values[..., None], axis=2)[..., -size:].reshape(words.shape)


def decode(code, bits):
    result = so.BM(code)(1.0 - 2.0 * bits)
    return np.asarray(result.codeword), np.asarray(result.diagnostics.failed)


# Codes of one shape in turn must not share a field or generator. RS(40, 37) and RS(200, 196)
# often miscorrect, and often have a locator whose root is in the shortened part.
@pytest.mark.parametrize(
    ("n", "k", "root"),
    [(16, 8, 0), (16, 8, 1), (16, 8, 2), (40, 37, 0), (200, 196, 1), (60, 20, 0)],
)
def test_rs_agrees_with_reedsolo_past_t(n, k, root):
    code, codec = so.get_code(f"rs{n}_{k}", first_root=root), reedsolo.RSCodec(n - k, fcr=root)
    t = (n - k) // 2
    received = damaged(code, t + 3)
    words, failed = decode(code, received)
    assert not failed[np.arange(256) % (t + 4) <= t].any() and failed.any()
    for row, word, gave_up in zip(np.packbits(received, axis=1), words, failed, strict=True):
        try:
            expected = np.array(codec.decode(bytes(row))[1])
        except reedsolo.ReedSolomonError:
            expected = None
        if expected is None or (expected != row).sum() > t:
            assert gave_up and (np.packbits(word) == row).all()
        else:
            assert not gave_up and (np.packbits(word) == expected).all()


@pytest.mark.slow
def test_bch_agrees_with_galois_past_t():
    code = so.get_code("bch127_64")
    received = damaged(code, 14)
    expected, corrected = galois.BCH(127, 64).decode(
        galois.GF2(received), output="codeword", return_errors=True
    )
    words, failed = decode(code, received)
    assert (failed == (corrected < 0)).all() and 0 < failed.sum() < len(failed)
    assert (words == np.asarray(expected))[~failed].all()


@pytest.mark.parametrize("name", ["bch15_7", "bch31_11", "ebch16_5", "rs2_1"])
def test_is_bounded_distance_decoding(name):
    code = so.get_code(name)
    size, everything = code.algebra.symbol_bits, oracles.all_codewords(code.generator)
    received = damaged(code, code.algebra.t + 3)
    apart = (received[:, None] != everything).reshape(256, len(everything), -1, size).any(3).sum(2)
    words, failed = decode(code, received)
    assert (failed == (apart.min(1) > code.algebra.t)).all()
    assert (words == everything[apart.argmin(1)])[~failed].all()


@pytest.mark.parametrize(("name", "ebn0_db"), [("rs16_8", 3.0), ("bch127_64", 3.0)])
def test_error_rate_is_the_binomial_tail(name, ebn0_db):
    code = so.get_code(name)
    size = code.algebra.symbol_bits
    wrong_bit = stats.norm.sf(np.sqrt(2 * code.rate * 10 ** (ebn0_db / 10)))
    tail = stats.binom.sf(code.algebra.t, code.n // size, 1 - (1 - wrong_bit) ** size)
    tally = so.simulate(so.BM(code), ebn0_db, min_errors=10**6, max_blocks=40_000, max_seconds=0)
    assert stats.binomtest(tally.block_errors, 40_000, tail).pvalue > 1e-3


def test_bm_first_really_skips_the_model():
    code, seen = so.get_code("bch127_64"), []

    def prior(context, noisy):
        jax.debug.callback(lambda rows: seen.extend(map(tuple, rows.tolist())), noisy)
        return jnp.zeros((*noisy.shape, 256))

    _, llr, context = text_blocks(code, 256, 3.5)
    words, failed = decode(code, llr < 0)
    gated = so.BMFirst(so.SemOSD(code, order=1, alpha=1, families="bits", prior=prior))(
        llr, context
    )
    assert 0 < failed.sum() < 100
    assert set(seen) == set(map(tuple, np.packbits(llr[failed, :64] < 0, axis=1).tolist()))
    assert (gated.diagnostics.used_model == failed).all() and not gated.diagnostics.failed.any()
    assert (gated.codeword == np.where(failed[:, None], so.OSD(code, 1)(llr).codeword, words)).all()
