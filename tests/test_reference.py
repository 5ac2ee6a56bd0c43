"""The plain Algorithm 1, against brute force and the paper's own numbers."""

import itertools

import numpy as np
import oracles
import pytest
from scipy.special import log_softmax

import semosd_jax as so
from semosd_jax import reference

CODE = so.get_code("rs2_1")
UNIFORM = np.zeros((1, 256))


def test_the_families_have_the_sizes_of_eq_20():
    generator, rng = so.get_code("bch127_64").generator, np.random.default_rng(0)
    by_bits = reference.bit_flip_candidates(generator, rng.normal(size=127), 2)
    by_bytes = reference.byte_substitution_candidates(generator, rng.normal(size=(8, 256)), 2, 16)
    for words, size in ((by_bits, 1 + 64 + 2016), (by_bytes, 7297)):
        assert len(np.unique(words, axis=0)) == len(words) == size
        assert (words[:, :64].astype(int) @ generator % 2 == words).all()


@pytest.mark.parametrize(("order", "omega", "top_t"), [(8, 0, 1), (0, 1, 255)])
def test_either_family_in_full_minimises_the_weighted_log_posterior(order, omega, top_t):
    rng, words = np.random.default_rng(0), oracles.all_codewords(CODE.generator)
    for alpha, _ in itertools.product((0, 0.3, 1), range(8)):
        llr, log_prior = rng.normal(0, 2, 16), log_softmax(rng.normal(0, 4, (1, 256)), 1)
        ones = np.exp(log_prior[0]) @ words[:, :8]  # Word v carries the byte v.
        weighted = np.r_[alpha * llr[:8] + (1 - alpha) * np.log((1 - ones) / ones), llr[8:]]
        found = reference.sem_osd(
            CODE.generator, llr, lambda _, own=log_prior: own, order, alpha, omega, top_t
        )
        assert (found == words[(words @ weighted).argmin()]).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"generator": CODE.generator[::-1]}, r"\[I \| P\]"),
        ({"llr": np.ones(15)}, "16 LLRs"),
        ({"llr": np.full(16, np.inf)}, "finite"),
        ({"denoise": lambda _: UNIFORM + np.nan}, "finite"),
        ({"denoise": lambda _: UNIFORM[0]}, "shape"),
        ({"alpha": 2}, "alpha"),
    ],
)
def test_bad_input_is_refused(change, cause):
    given = {"generator": CODE.generator, "llr": np.ones(16), "denoise": lambda _: UNIFORM}
    with pytest.raises(so.InputError, match=cause):
        reference.sem_osd(**given | change)
