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
        ("CRC-32/ISO-HDLC", lambda data: zlib.crc32(data).to_bytes(4, "little")),
        ("crc-16/ibm-3740", lambda data: binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "big")),
        ("crc-16/ccitt-false", lambda data: binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "big")),
        ("crc-16/xmodem", lambda data: binascii.crc_hqx(data, 0).to_bytes(2, "big")),
        ("crc-16", lambda data: binascii.crc_hqx(data, 0).to_bytes(2, "big")),
    ],
)
def test_against_the_standard_library(name, oracle):
    for size in (1, 6, 31):
        data = np.random.default_rng(size).bytes(size)
        assert appended(name, data) == oracle(data)


def test_every_entry_of_whole_bytes_gives_its_published_check_value():
    entries = [kind for kind in crccheck.crc.ALLCRCCLASSES if kind.width() % 8 == 0]
    assert len(entries) > 70
    for kind in entries:
        name = next(name for name in kind._names if "/" in name or name == kind._names[-1])
        order = "little" if kind.reflect_output() else "big"
        assert int.from_bytes(appended(name, CHECKED), order) == kind.check_result(), name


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
