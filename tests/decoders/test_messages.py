import numpy as np
import pytest

import semosd_jax as so
from semosd_jax.cli.capture import comparison

pytestmark = pytest.mark.costly

CODE = so.get_code("rs16_8")
TEXTS = [
    "",
    " ",
    "8 bytes.",
    "seven  ",
    "trailing        ",
    "1234567é日本語🙂",
    "\0\n\x1b[2J",
    "a" * 99,
]


@pytest.mark.parametrize("make", [so.BM, so.MAP])
def test_text_comes_back_byte_for_byte(make):
    decoder = make(CODE)
    for text in TEXTS:
        llr = 20 * (1.0 - 2 * np.asarray(so.encode_text(CODE, text)))
        assert so.decode_text(decoder, llr).text == text


def test_any_bytes_come_back():
    rng, decoder = np.random.default_rng(0), so.BM(CODE)
    for length in rng.integers(0, 20, 100):
        data = bytes(rng.choice([0x20, 0xFF, 0x41], length).tolist())
        assert (
            so.decode_text(decoder, 1.0 - 2 * np.asarray(so.encode_text(CODE, data))).data == data
        )


def test_earlier_blocks_are_the_context():
    text = "A man is playing a guitar on the"
    llr = 4 * (1.0 - 2 * np.asarray(so.encode_text(CODE, text)))
    llr[3, :8] = llr[3, 64:] = 0  # Only "guita" can tell what the erased byte is.
    decoder = so.MAP(CODE)
    assert so.decode_text(decoder, llr).text == text
    assert np.packbits(decoder(llr[3], "A man is playing a tub").message).tobytes() != b"r on the"


def test_marks_line_up_under_escapes_and_wide_characters():
    lines = list(comparison.marked("a\x1b日".encode() + b"\xe8z", "ab本cz".encode()))
    assert lines == [("a\\x1b日\\xe8z", " " + "^" * 10)]
