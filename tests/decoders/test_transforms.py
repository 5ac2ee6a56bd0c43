"""Decoders under `jit`, `vmap` and `disable_jit`."""

import jax
import numpy as np
import pytest
from support import Ascii, public_decoders, text_blocks

import semosd_jax as so

SMALL = so.get_code("rs4_2")
CHECKED = SMALL.with_crc(8)
DECODERS = {
    "bm": lambda: so.BM(SMALL),
    "osd": lambda: so.OSD(SMALL),
    "crc": lambda: so.CRCCheck(CHECKED, so.OSD(CHECKED.inner)),
    "gated semosd": lambda: so.BMFirst(so.SemOSD(SMALL, top_t=3, search="pb")),
    "map": lambda: so.MAP(SMALL, effort=0),
    "adaptive": lambda: so.Adaptive(SMALL, effort=0),
    "fields": lambda: so.FieldMAP(SMALL, Ascii(2)),
}


def test_no_public_decoder_is_left_out():
    made = [make() for make in DECODERS.values()]
    assert public_decoders() == {type(own) for d in made for own in (d, d.ungated)}


@pytest.mark.slow
@pytest.mark.parametrize("name", DECODERS)
def test_composes_under_jit_and_vmap(name):
    decoder = DECODERS[name]()
    _, llr, context = text_blocks(decoder.code, 16, -1.0)
    expected = decoder(llr, context)
    llr[-1, 0] = np.nan
    mapped = jax.jit(jax.vmap(lambda d, *x: d(*x), (None, 0, 0)))(decoder, llr, context)
    assert (mapped.codeword == expected.codeword)[:-1].all()
    assert mapped.diagnostics.failed.tolist() == [*expected.diagnostics.failed[:-1].tolist(), True]
    assert expected.diagnostics.failed.any() == (name in ("bm", "crc"))


@pytest.mark.slow
def test_the_same_without_jit():
    _, llr, _ = text_blocks(SMALL, 4, -1.0)
    decoder = so.BMFirst(so.OSD(SMALL, 3))
    expected = decoder(llr)
    assert expected.diagnostics.patterns.max() > 137  # Some block went past order 2.
    with jax.disable_jit():
        assert jax.tree.all(jax.tree.map(np.array_equal, decoder(llr), expected))
