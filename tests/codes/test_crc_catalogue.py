import binascii
import zlib

import crccheck.crc
import numpy as np
import pytest

import semosd_jax as so
from semosd_jax.codes import crc

CHECKED = b"123456789"


def appended(name, data):
    generator, constant = crc.named(name).encoder(8 * len(data))
    bits = np.unpackbits(np.frombuffer(data, "u1")).astype(int) @ generator % 2 ^ constant
    return np.packbits(bits).tobytes()[len(data) :]


@pytest.mark.parametrize(
    ("name", "oracle"),
    [
        ("CRC-32", lambda data: zlib.crc32(data).to_bytes(4, "little")),
        ("crc-16/ibm-3740", lambda data: binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "big")),
        ("crc-16/ccitt-false", lambda data: binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "big")),
        ("crc-16/xmodem", lambda data: binascii.crc_hqx(data, 0).to_bytes(2, "big")),
        ("crc16", lambda data: binascii.crc_hqx(data, 0).to_bytes(2, "big")),
    ],
)
def test_against_the_standard_library(name, oracle):
    for size in (1, 6, 31):
        data = np.random.default_rng(size).bytes(size)
        assert appended(name, data) == oracle(data)


def in_the_codeword(name, reflected=False):
    """The check bits that follow `CHECKED`, as a number. A reflected CRC comes low end first."""
    width, bits = crc.named(name).width, np.unpackbits(np.frombuffer(CHECKED, "u1"))
    code = so.get_code("bch255_171", crc=name, shorten=171 - width - len(bits))
    word = bits.astype(int) @ code.generator % 2 ^ (0 if code.coset is None else code.coset)
    assert np.array_equal(word[: len(bits)], bits)
    units = word[len(bits) :][:width].reshape(-1, 1 if width % 8 else 8)
    return int("".join(map(str, units[:: -1 if reflected else 1].ravel())), 2)


def test_every_name_and_alias_gives_the_catalogues_crc():
    assert len(crccheck.crc.ALLCRCCLASSES) > 100
    for kind in crccheck.crc.ALLCRCCLASSES:
        assert in_the_codeword(kind._names[0], kind.reflect_output()) == kind.calc(CHECKED), kind
        for name in kind._names:
            assert crc.named(name).entry is crc.named(f" {name.lower()} ").entry is kind, name


@pytest.mark.parametrize(
    ("name", "check"), [("CRC-32", 0xCBF43926), ("CRC-24", 0x21CF02), ("CRC-11", 0x5A3)]
)
def test_a_short_name_stays_a_bare_polynomial_and_says_that_the_catalogues_differs(name, check):
    assert in_the_codeword(name, name == "CRC-32") == check
    width = int(name[4:])
    with pytest.warns(so.InputWarning, match=f"write {name}$"):
        short = in_the_codeword(f"crc{width}")
    bare = crccheck.crc.Crc(width, {32: 0x04C11DB7, 24: 0x864CFB, 11: 0x621}[width])
    assert short == in_the_codeword(width) == bare.calc(CHECKED) != check


def test_short_names_that_the_catalogue_does_not_contradict_get_no_note(recwarn):
    assert so.get_code("bch63_36", crc="crc8") == so.get_code("bch63_36", crc="CRC-8")
    assert crc.named("crc16") == crc.named(16) and not recwarn


@pytest.mark.parametrize("name", ["CRC-16", "crc_32"])
def test_a_spelling_that_could_mean_either_is_refused(name):
    with pytest.raises(so.InputError, match="unknown CRC"):
        crc.named(name)


@pytest.mark.parametrize("polynomial", ["0x1edc6f41", "0x8005", "0x3d65", "0x864cfb"])
def test_a_catalogue_polynomial_without_its_leading_term_gets_a_note(polynomial):
    with pytest.warns(so.InputWarning, match=f"leading term.*:{polynomial}"):
        crc.named(polynomial)


def test_shortening_keeps_the_initial_value():
    code = so.get_code("rs16_8", crc="crc-16/ibm-3740", shorten=16)
    word = np.packbits(so.encode_text(code, "abcd")[0]).tobytes()
    assert word[:6] == b"abcd" + binascii.crc_hqx(b"abcd", 0xFFFF).to_bytes(2, "big")


@pytest.mark.parametrize(
    "make",
    [
        lambda code: so.OSD(code, 1),
        so.BM,
        pytest.param(lambda code: so.MAP(code, effort=0), marks=pytest.mark.slow),
        pytest.param(lambda code: so.SemOSD(code, order=1), marks=pytest.mark.slow),
        pytest.param(lambda code: so.Adaptive(code, 0), marks=pytest.mark.slow),
    ],
)
def test_decoders_know_that_the_zero_word_is_no_codeword(make):
    code, text = so.get_code("rs16_8", crc="crc-16/ibm-3740"), "The ferry is late."
    words = np.asarray(so.encode_text(code, text))
    llr = 4 * (1 - 2.0 * words)
    llr[:, [3, 50, 60]] *= -0.3
    found = so.decode_text(make(code), llr)
    assert found.text == text and np.array_equal(found.blocks.codeword, words)
