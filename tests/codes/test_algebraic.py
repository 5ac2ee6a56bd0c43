import galois
import numpy as np
import oracles
import pytest
import reedsolo

import semosd_jax as so

pytestmark = pytest.mark.costly


def parity_hex(name, text):
    code = so.get_code(name)
    return np.packbits(np.asarray(so.encode_text(code, text))[0, code.k :]).tobytes().hex()


def test_documented_parities():
    assert parity_hex("rs16_8", "A man is") == "00b9291e509384f0"
    assert parity_hex("bch127_64", "A man is") == "6b0d9d58faf76392"


@pytest.mark.parametrize(("n", "k", "root"), [(16, 8, 0), (2, 1, 0), (11, 4, 1), (255, 223, 2)])
def test_rs_encodes_as_reedsolo(n, k, root):
    data = np.random.default_rng(0).integers(0, 256, (10, k), np.uint8)
    words = so.get_code(f"rs{n}_{k}", first_root=root).encode(np.unpackbits(data, axis=1))
    codec = reedsolo.RSCodec(n - k, fcr=root)
    assert np.packbits(words, axis=1).tolist() == [list(codec.encode(bytes(row))) for row in data]


@pytest.mark.parametrize(("n", "k"), [(15, 1), (15, 7), (127, 64), (127, 8)])
def test_bch_is_galois_bch(n, k):
    code, theirs = so.get_code(f"bch{n}_{k}"), galois.BCH(n, k)
    assert (code.generator == np.asarray(theirs.G)).all()
    assert code.algebra.t == theirs.t


@pytest.mark.parametrize(
    ("name", "spectrum"),
    [
        ("golay24_12", {0: 1, 8: 759, 12: 2576, 16: 759, 24: 1}),
        ("ebch16_11", {0: 1, 4: 140, 6: 448, 8: 870, 10: 448, 12: 140, 16: 1}),
        ("bch31_6", {0: 1, 15: 31, 16: 31, 31: 1}),
        ("bch1023_11", {0: 1, 511: 1023, 512: 1023, 1023: 1}),
    ],
)
def test_weight_spectrum(name, spectrum):
    weights = oracles.all_codewords(so.get_code(name).generator).sum(1)
    assert dict(zip(*np.unique(weights, return_counts=True), strict=True)) == spectrum


@pytest.mark.parametrize("seed", range(20))
def test_a_matrix_gives_its_null_space_or_row_space(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(0, 2, (4, 9)) * (rng.random(9) < 0.8)
    matrix = np.vstack([matrix, matrix[0] ^ matrix[1]])
    everything = oracles.all_codewords(np.eye(9, dtype=int))
    for code, expected in (
        (so.Code.from_parity_check(matrix), everything[~(everything @ matrix.T % 2).any(1)]),
        (
            so.Code.from_generator(matrix, systematic=True),
            np.unique(oracles.all_codewords(matrix), axis=0),
        ),
    ):
        assert sorted(oracles.all_codewords(code.generator).tolist()) == expected.tolist()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bch127_65", r"nearest are \(127, 64\) and \(127, 71\)"),
        ("bch127_127", r"nearest is \(127, 120\)"),
        ("bch128_64", "nearest length is 127"),
        ("bch8191_8178", "too large"),
        ("rs8_8", "0 < k < n"),
        ("rs300_8", "n <= 255"),
        ("golay23_12", "unknown code"),
        ("turbo", "unknown code"),
    ],
)
def test_bad_names(name, message):
    with pytest.raises(so.InputError, match=message):
        so.get_code(name)


def test_bad_matrices_and_messages():
    with pytest.raises(so.InputError, match="one parity bit"):
        so.Code.from_generator(np.eye(4))
    with pytest.raises(so.InputError, match="row 1, column 2"):
        so.Code.from_generator([[1, 2, 0]])
    with pytest.raises(so.InputError, match="only 0 and 1"):
        so.get_code("bch7_4").encode([0, 1, 2, 1])
    with pytest.raises(so.InputError, match="has 4 bits"):
        so.get_code("bch7_4").encode([0, 1])
