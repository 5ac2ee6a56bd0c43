"""What holds for every decoder."""

import jax
import numpy as np
import pytest
from support import Ascii, in_one_batch, public_decoders, text_blocks

import semosd_jax as so

pytestmark = pytest.mark.costly

CODE = so.get_code("rs16_8")
CHECKED = so.get_code("ebch128_71", crc="7:0x09")


DECODERS = {
    "bm": lambda: so.BM(CODE),
    "osd": lambda: so.OSD(CODE, 3),
    "gated pb": lambda: so.BMFirst(so.OSD(CODE, 3, "pb")),
    "crc": lambda: so.CRCCheck(CHECKED, so.OSD(CHECKED.inner)),
    "semosd": lambda: so.SemOSD(CODE),
    "map": lambda: so.MAP(CODE),
    "adaptive": lambda: so.Adaptive(CODE, 1),
    "fields": lambda: so.FieldMAP(CODE, Ascii(8)),
}


# `adaptive` compiles a second cascade, which the quick run has no time for.
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name == "adaptive")) for name in DECODERS]


@pytest.fixture(params=NAMES)
def decoder(request):
    return DECODERS[request.param]()


def test_no_public_decoder_is_left_out():
    assert public_decoders() == {type(make()) for make in DECODERS.values()}


def test_leading_axes_and_empty_batches(decoder):
    words, llr, context = text_blocks(decoder.code, 600, 9.0)
    result = decoder(llr.reshape(2, 300, 128), context.reshape(2, 300, 64))
    assert (result.codeword.reshape(600, 128) == words).all()
    assert (result.message == result.codeword[..., :64]).all()
    assert all(leaf.shape == (2, 300) for leaf in jax.tree.leaves(result.diagnostics))
    assert decoder(np.zeros((3, 0, 128))).message.shape == (3, 0, 64)


@pytest.mark.smoke
def test_extreme_llrs_and_any_bytes(decoder):
    data = [b"</s><pad", b"\xff\xfe\x00\xc3(\x80\x1b\n", b"A man is"]
    words = np.repeat(np.concatenate([so.encode_text(decoder.code, block) for block in data]), 5, 0)
    llr = (1.0 - 2 * words) * np.tile([100, 100, np.inf, 1e300, 8], 3)[:, None]
    llr[0::5, 3] *= -1
    llr[1::5, 100] *= -1
    llr[2::5, 16:32] = 0
    llr[4::5, :40] *= np.inf
    llr[4::5, 50] *= -0.1
    result = in_one_batch(decoder, llr, np.full((15, 64), -1))
    assert (result.codeword == words).all() and not result.diagnostics.failed.any()


def test_a_block_does_not_depend_on_its_neighbours(decoder):
    _, llr, context = text_blocks(decoder.code, 1024, 1.0)
    forward, backward = decoder(llr, context), decoder(llr[::-1], context[::-1])
    assert (forward.codeword == backward.codeword[::-1]).all()
    assert (forward.diagnostics.patterns == backward.diagnostics.patterns[::-1]).all()


@pytest.mark.parametrize(
    ("llr", "context", "message"),
    [
        (np.zeros(127), None, "128 LLRs"),
        (np.full((2, 128), np.nan), None, r"\(0, 0\) is NaN"),
        (np.zeros(128, np.uint8), None, "signed"),
        (np.zeros(128), [300], "0 to 255"),
        (np.zeros(128), [0.5], "byte values"),
        (np.zeros((2, 128)), np.zeros((3, 8), int), "do not match"),
    ],
)
def test_bad_input(decoder, llr, context, message):
    with pytest.raises(so.InputError, match=message):
        decoder(llr, context)


def test_lowers_for_accelerators_at_full_precision(decoder):
    shapes = jax.ShapeDtypeStruct((64, 128), np.float32), jax.ShapeDtypeStruct((64, 64), np.int32)
    leaves, structure = jax.tree.flatten(decoder)
    decode = jax.jit(lambda leaves, *x: jax.tree.unflatten(structure, leaves)(*x).codeword)
    exported = jax.export.export(decode, platforms=("tpu", "cuda"))(leaves, *shapes)
    products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
    assert exported.platforms == ("tpu", "cuda")
    assert products and all("HIGHEST" in line for line in products)
