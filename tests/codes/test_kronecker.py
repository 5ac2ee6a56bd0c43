import functools

import numpy as np
import oracles
import pytest

import semosd_jax as so


def transform(stages):
    return functools.reduce(np.kron, [np.array([[1, 0], [1, 1]])] * stages)


@pytest.mark.parametrize(
    ("name", "spectrum"),
    [
        ("rm64_7", {0: 1, 32: 126, 64: 1}),
        ("rm16_11_kronecker", {0: 1, 4: 140, 6: 448, 8: 870, 10: 448, 12: 140, 16: 1}),
        ("rm32_16", {0: 1, 8: 620, 12: 13888, 16: 36518, 20: 13888, 24: 620, 32: 1}),
    ],
)
def test_reed_muller_spectra(name, spectrum):
    weights = oracles.all_codewords(so.get_code(name).generator).sum(1)
    assert dict(zip(*np.unique(weights, return_counts=True), strict=True)) == spectrum


def test_the_plain_encoder_is_the_rows_in_order():
    rows = transform(7)
    assert (so.get_code("rm128_64_kronecker").generator == rows[rows.sum(1) >= 16]).all()


@pytest.mark.parametrize("k", range(1, 16))
def test_polar_rows_follow_the_polarisation_weights(k):
    # Sorted by hand from the weights 1, 1.19, 1.41 and 1.68 of an index's four bits.
    order = [0, 1, 2, 4, 8, 3, 5, 6, 9, 10, 12, 7, 11, 13, 14, 15]
    expected = transform(4)[sorted(order[-k:])]
    assert (so.get_code(f"polar16_{k}_kronecker").generator == expected).all()


@pytest.mark.parametrize("name", ["rm128_64", "polar128_64"])
def test_the_name_gives_the_same_words_with_the_message_at_the_rows_indices(name):
    code, plain = so.get_code(name), so.get_code(f"{name}_kronecker")
    assert code.is_systematic and not plain.is_systematic
    rows = 127 - plain.generator[:, ::-1].argmax(1)
    assert (code.generator[:, rows] == np.eye(64)).all()
    first, second = (so.Code.from_generator(c.generator, systematic=True) for c in (code, plain))
    assert first == second


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("rm128_65", r"nearest are \(128, 64\) and \(128, 99\)"),
        ("polar100_50", "power of 2"),
        ("polar8192_64", "too large"),
        ("bch7_4_kronecker", "unknown code"),
    ],
)
def test_bad_sizes(name, message):
    with pytest.raises(so.InputError, match=message):
        so.get_code(name)
