"""5G and convolutional codes against Sionna and komm, and codes made from an encoder."""

import komm
import numpy as np
import pytest

import semosd_jax as so
from semosd_jax.codes.unsent import completed
from semosd_jax.decoders.trellis.linear import is_sequential


@pytest.fixture
def fec():
    return pytest.importorskip("sionna.phy.fec", reason="needs the extra named peers")


def assert_encodes_as(code, encode):
    messages = np.random.default_rng(code.n).integers(0, 2, (16, code.k))
    words = (messages @ code.generator + (0 if code.coset is None else code.coset)) % 2
    assert (words == np.asarray(encode(messages))).all()


@pytest.mark.parametrize(("n", "k"), [(128, 64), (60, 20), (200, 40), (300, 256), (560, 400)])
def test_nr_ldpc_is_sionnas(fec, n, k):
    assert_encodes_as(so.get_code(f"nr_ldpc{n}_{k}"), fec.ldpc.LDPC5GEncoder(k, n))


# Whole, punctured, shortened, and repeated once and several times.
@pytest.mark.parametrize(("n", "k"), [(128, 64), (100, 30), (100, 64), (140, 32), (1088, 24)])
def test_nr_polar_is_sionnas(fec, n, k):
    code = so.get_code(f"nr_polar{n}_{k}")
    assert_encodes_as(code, fec.polar.Polar5GEncoder(k, n))
    assert code.inner.k == k + 11


def test_a_short_nr_polar_code_says_what_it_lacks(fec, capsys):
    with pytest.warns(so.InputWarning, match="3 parity checks"):
        code = so.get_code("nr_polar64_16")
    assert not capsys.readouterr().out
    assert_encodes_as(code, fec.polar.Polar5GEncoder(16, 64))
    for name in ("nr_ldpc128_8", "nr_ldpc64_128", "nr_polar70_64", "nr_polar2000_64"):
        with pytest.raises(so.InputError, match=f"no code {name}"):
            so.get_code(name)


TAPS = {
    "7,5": ("111", "101"),
    "133,171": ("1011011", "1111001"),
    "13,15,7": ("1011", "1101", "0111"),
}


@pytest.mark.parametrize("k", [8, 37, 64])
@pytest.mark.parametrize("generators", TAPS)
def test_convolutional_codes_are_sionnas(fec, generators, k):
    taps = TAPS[generators]
    ended = fec.conv.ConvEncoder(taps, terminate=True)
    assert_encodes_as(so.get_code(f"conv{k}", generators=generators), ended)

    def tail_biting(messages):  # The second lap starts in the state in which the message ends.
        return fec.conv.ConvEncoder(taps)(np.hstack([messages, messages]))[:, k * len(taps) :]

    assert_encodes_as(so.get_code(f"tbcc{k}", generators=generators), tail_biting)


@pytest.mark.parametrize(("name", "mode"), [("conv", "zero-termination"), ("tbcc", "tail-biting")])
def test_komms_encoder_gives_the_named_code(name, mode):
    mother = komm.ConvolutionalCode([[0o155, 0o117]])  # Its lowest bit taps the newest input.
    theirs = komm.TerminatedConvolutionalCode(mother, 24, mode)
    assert so.Code.from_encoder(theirs.encode, 24) == so.get_code(f"{name}24")


def test_an_affine_encoder_of_one_message_or_of_a_batch():
    def one(u):
        return np.append(u[::-1], 1 - u.sum() % 2)

    def batch(u):
        return np.hstack([u[:, ::-1], 1 - u.sum(1, keepdims=True) % 2])

    code = so.Code.from_encoder(one, 9)
    assert code == so.Code.from_encoder(batch, 9) and code.coset.tolist() == [0] * 9 + [1]
    assert_encodes_as(code, batch)


@pytest.mark.parametrize(
    ("encode", "cause"),
    [
        (lambda u: np.append(u, u[0] & u[1]), "not affine"),
        (lambda u: np.append(u, u.all()), "not affine"),
        (lambda u: np.tile(u[1:], 2), "same codeword"),
        (lambda u: np.tile(1 - 2 * u, 2), "only 0 and 1"),
        (lambda u: np.append(u, u[u > 0]), "fails on 12 bits"),
        (lambda u: u @ np.ones((5, 9)), "fails on 12 bits"),
        (lambda u: u, "parity bit"),
    ],
)
def test_other_encoders_are_refused(encode, cause):
    with pytest.raises(so.InputError, match=cause):
        so.Code.from_encoder(encode, 12)


@pytest.mark.parametrize(
    ("name", "generators", "cause"),
    [
        ("conv64", "7", "two or more octal"),
        ("conv64", "7,9", "two or more octal"),
        ("conv64", (0o7, 0o5), "in one string"),
        ("conv64", "1,1", "memory"),
        ("conv999999999", "7,5", "too large"),
        ("tbcc4", "133,171", "message length"),
        ("tbcc16", "6,5", "common factor"),
        ("rs16_8", "7,5", "apply to convK"),
    ],
)
def test_bad_generators_are_refused(name, generators, cause):
    with pytest.raises(so.InputError, match=cause):
        so.get_code(name, generators=generators)


@pytest.mark.parametrize(
    ("name", "options", "unsent", "sequential"),
    [
        ("rs16_8", {}, 0, False),
        ("bch127_64", {"puncture": "3:12"}, 10, False),
        ("rm128_64_kronecker", {}, 63, False),
        ("conv64", {"generators": "7,5"}, 60, True),
        ("conv80", {"crc": 16}, 62, True),
        ("tbcc24", {}, 24, True),
    ],
)
def test_unsent_message_bits_are_put_back(name, options, unsent, sequential):
    code = so.get_code(name, **options)
    whole, messages = completed(code), np.random.default_rng(0).integers(0, 2, (8, code.k))
    word, sent = (
        messages @ whole.code.generator % 2,
        (messages @ code.generator % 2)[:, code.columns],
    )
    assert (word[:, : code.k] == messages).all() and (whole.as_sent(word) == sent).all()
    heard = np.asarray(whole.with_erasures(np.float32(1 - 2 * sent)))
    assert (heard == (1 - 2 * word) * ~np.pad(whole.is_unsent, (0, whole.code.n - code.k))).all()
    assert (whole.is_unsent.sum(), is_sequential(code)) == (unsent, sequential)
