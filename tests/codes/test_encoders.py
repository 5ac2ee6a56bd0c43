import jax
import numpy as np
import oracles
import pytest

import semosd_jax as so
from semosd_jax.errors import InputWarning

HAMMING = so.get_code("bch7_4").generator
MESSAGES = oracles.all_codewords(np.eye(4, dtype=int)).astype(np.uint8)
GENERATORS = {
    "message first": HAMMING,
    "message last": np.roll(HAMMING, 3, axis=1),
    "scattered": HAMMING[:, [5, 3, 0, 4, 2, 6, 1]],
    "rows reversed": HAMMING[::-1],
    "shifts of g": np.array([np.roll([1, 0, 1, 1, 0, 0, 0], shift) for shift in range(4)]),
    "mixed": np.cumsum(HAMMING, axis=0) % 2,
}


@pytest.mark.parametrize("form", GENERATORS)
def test_a_generator_is_the_encoder(form):
    generator = GENERATORS[form]
    code, words = so.Code.from_generator(generator), MESSAGES @ generator % 2
    assert (code.generator == generator).all() and (code.encode(MESSAGES) == words).all()
    information = code.message_first(words)[:, :4].astype(np.uint8)
    assert (jax.jit(code.message_of)(information) == MESSAGES).all()
    assert (jax.jit(code.information_of)(MESSAGES) == information).all()
    assert code.is_systematic == (form not in ("shifts of g", "mixed"))


def test_digests_tell_encoders_apart_and_stay_as_stored():
    assert len({so.Code.from_generator(g) for g in GENERATORS.values()}) == len(GENERATORS)
    assert so.Code.from_generator(HAMMING).digest == "7031ea63cc2ff0fd"
    for form in ("rows reversed", "shifts of g", "mixed"):
        assert (
            so.Code.from_generator(GENERATORS[form], systematic=True).digest == "7031ea63cc2ff0fd"
        )


def test_dependent_rows_give_the_row_space_with_a_warning():
    with pytest.warns(InputWarning, match="5 rows of rank 4"):
        code = so.Code.from_generator(np.vstack([HAMMING[0] ^ HAMMING[1], HAMMING]))
    assert (code.generator == HAMMING).all()
