"""MAP decoding of bit fields, against brute force over all messages of a small code."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import semosd_jax as so

CODE = so.get_code("golay24_12")
MESSAGES = np.uint8(np.arange(4096)[:, None] >> np.arange(12)[::-1] & 1)
WORDS = np.asarray(CODE.encode(MESSAGES))
FAVOURITES = [0x5A3, 0xFFF, 0x0C0]
ROWS = np.float32([[np.inf, -np.inf, np.inf, *[0] * 9], [2.0] * 12, [0.0] * 12])
SHARES = np.float32([0.3, 0.35, 0.05])  # The favourites have the rest.


def table():
    rows = special.expit(ROWS[:, None] * (1 - 2.0 * MESSAGES)).prod(2)
    return SHARES @ rows + 0.1 * np.isin(np.arange(4096), FAVOURITES)


class Mixture(NamedTuple):
    log_table: np.ndarray

    def log_prob(self, messages):
        return jnp.asarray(self.log_table)[messages.astype(int) @ 2 ** np.arange(12)[::-1]]

    def propose(self, llr):
        return so.Proposals(MESSAGES[FAVOURITES], ROWS, np.log(SHARES))


def decoder():
    return so.FieldMAP(CODE, Mixture(np.float32(np.log(table()))), order=3)


def blocks(ebn0_db):
    sent = np.random.default_rng(0).choice(4096, 1024, p=table() / table().sum())
    return MESSAGES[sent], np.array(so.transmit(jax.random.key(0), CODE, WORDS[sent], ebn0_db))


@pytest.mark.parametrize("ebn0_db", [-3.0, 0.0])
def test_it_decides_as_brute_force_and_is_no_surer(ebn0_db):
    sent, llr = blocks(ebn0_db)
    posterior = special.softmax(np.log(table()) - llr @ WORDS.T, axis=1)
    result = decoder()(llr)
    wrong, confidence = (result.message != sent).any(1), np.array(result.diagnostics.confidence)
    assert (result.message == MESSAGES[posterior.argmax(1)]).all(1).mean() > 0.99
    assert (confidence < posterior.max(1) + 0.05).all()
    assert wrong.sum() < (1 - confidence).sum() < 2.5 * wrong.sum()
    assert wrong.sum() < 0.7 * (MESSAGES[(llr @ WORDS.T).argmin(1)] != sent).any(1).sum()


def test_a_clean_signal_overrules_the_prior_and_none_leaves_it_unsure():
    rare = table().argmin()
    llr = np.zeros((1024, 24))
    llr[:3] = np.array([[20], [1e300], [np.inf]]) * (1 - 2.0 * WORDS[rare])
    result = decoder()(llr)
    assert (result.codeword[:3] == WORDS[rare, None]).all()
    assert result.diagnostics.confidence[:3].min() > 0.999
    assert result.diagnostics.confidence[3] == pytest.approx(table().max(), rel=0.1)


def test_a_prior_that_gives_nan_is_an_error():
    broken = so.FieldMAP(CODE, Mixture(np.full(4096, np.nan, np.float32)), order=3)
    with pytest.raises(so.InputError, match="NaN"):
        broken(blocks(0.0)[1])


@pytest.mark.slow
def test_it_composes_under_jit_and_vmap():
    llr = blocks(0.0)[1]
    mapped = jax.jit(jax.vmap(lambda d, x: d(x), (None, 0)))(decoder(), llr[:16])
    assert (mapped.codeword == decoder()(llr).codeword[:16]).all()


def changed(**methods):
    return type("Changed", (Mixture,), methods)(np.zeros(4096, np.float32))


@pytest.mark.parametrize(
    ("code", "prior", "cause"),
    [
        (CODE, object(), "log_prob and propose"),
        (so.get_code("rm16_11_kronecker"), changed(), "not systematic"),
        (CODE, changed(propose=lambda *_: (MESSAGES, ROWS, SHARES)), "not a tuple"),
        (CODE, changed(propose=lambda *_: so.Proposals([], ROWS[:, 1:], SHARES)), "(3, 11)"),
        (CODE, changed(propose=lambda *_: so.Proposals([], ROWS[:0], [])), "at least one row"),
        (CODE, changed(log_prob=lambda _, messages: messages), "one value a message"),
    ],
)
def test_bad_settings(code, prior, cause):
    with pytest.raises(so.InputError, match=re.escape(cause)):
        so.FieldMAP(code, prior)(np.ones(code.n))
