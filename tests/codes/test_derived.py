import binascii

import galois
import numpy as np
import oracles
import pytest

import semosd_jax as so
from semosd_jax.errors import InputWarning


def words(code):
    return oracles.all_codewords(code.generator)


def crc_of(crc, data):
    inner = so.get_code("rs32_24", crc=crc)
    code = inner.shortened(inner.k - 8 * len(data))
    word = np.unpackbits(np.frombuffer(data, np.uint8)) @ code.generator % 2
    return int("".join(map(str, word[code.k : -64])), 2)


@pytest.mark.parametrize(
    ("crc", "check"),
    [
        ("crc8", 0xF4),  # The catalogued check values of SMBUS, LTE-A, LTE-B, UMTS and cksum.
        ("CRC24A", 0xCDE703),
        ("crc24b", 0x23EF52),
        ("16:0x8005", 0xFEE8),
        (32, 0x765E7680 ^ 0xFFFFFFFF),
        ("0x11021", binascii.crc_hqx(b"123456789", 0)),
        ("16", binascii.crc_hqx(b"123456789", 0)),
    ],
)
def test_crc_check_values(crc, check):
    assert crc_of(crc, b"123456789") == check


def test_a_crc_goes_through_the_inner_encoder():
    inner = so.get_code("polar32_12_kronecker")
    messages = oracles.all_codewords(np.eye(8, dtype=int))
    remainders = [
        galois.Poly([*bits, 0, 0, 0, 0]) % galois.Poly([1, 0, 0, 1, 1])
        for bits in messages.tolist()
    ]
    checked = np.hstack([messages, [np.asarray(r.coefficients(4)) for r in remainders]])
    assert (words(inner.with_crc("crc4")) == checked @ inner.generator % 2).all()


def test_a_polynomial_without_its_leading_term_gets_a_warning():
    with pytest.warns(InputWarning, match="16:0x1021"):
        assert so.get_code("bch127_64", crc="0x1021").k == 52


def test_shortening_rs_by_bytes_gives_the_shorter_rs_code():
    assert so.get_code("rs20_12", shorten=32) == so.get_code("rs16_8")
    assert so.get_code("rs20_12", shorten=3).algebra is None


@pytest.mark.parametrize("name", ["bch15_7", "rm16_11", "rm16_11_kronecker"])
def test_shortening_keeps_the_words_that_are_zero_there(name):
    code = so.get_code(name)
    dropped, everything = code.columns[:3], words(code)
    expected = np.delete(everything[~everything[:, dropped].any(1)], dropped, 1)
    assert sorted(words(code.shortened(3)).tolist()) == sorted(expected.tolist())
    assert code.shortened(3).is_systematic == code.is_systematic


def test_for_text():
    whole, text = so.get_code("bch127_64"), so.get_code("bch63_30").for_text()
    assert whole.for_text() is whole
    assert (text.n, text.k, text.algebra.t) == (57, 24, 6) and "shortened by 6" in text.name
    with pytest.raises(so.InputError, match="k = 4"):
        so.get_code("bch7_4").for_text()


def test_the_punctured_golay_code_is_the_perfect_one():
    weights = words(so.get_code("golay24_12", puncture="1")).sum(1)
    assert np.bincount(weights)[[7, 8, 11, 12, 15, 16, 23]].tolist() == [
        253,
        506,
        1288,
        1288,
        506,
        253,
        1,
    ]


@pytest.mark.parametrize(
    ("puncture", "dropped"),
    [(2, [13, 14]), ("0:1,14", [0, 1, 14]), ("5,", [5]), ([9, 8], [8, 9])],
)
def test_puncturing_leaves_the_encoder_as_it_is(puncture, dropped):
    code = so.get_code("bch15_7", puncture=puncture)
    assert (code.generator == np.delete(so.get_code("bch15_7").generator, dropped, 1)).all()
    assert code.algebra is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crc": "crc9"}, "unknown CRC"),
        ({"crc": "0x12"}, "no CRC polynomial"),
        ({"crc": "4:0x107"}, "no CRC polynomial"),
        ({"crc": 8}, "leaves no message"),
        ({"shorten": 7}, "from 0 to 6"),
        ({"puncture": 8}, "from 0 to 7"),
        ({"puncture": "3:15"}, "from 0 to 14"),
        ({"puncture": "a"}, "cannot puncture"),
        ({"puncture": "6,7,8,10,14"}, "same codeword"),
    ],
)
def test_impossible_changes(options, message):
    with pytest.raises(so.InputError, match=message):
        so.get_code("bch15_7", **options)
