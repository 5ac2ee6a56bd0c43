"""Decoders under `jit`, `vmap` and `disable_jit`."""

import jax
import numpy as np
import pytest
from support import text_blocks

import semosd_jax as so

SMALL = so.get_code("rs4_2")


@pytest.mark.parametrize(
    "make",
    [lambda: so.BMFirst(so.SemOSD(SMALL, top_t=3, search="pb")), lambda: so.MAP(SMALL, effort=0)],
    ids=["gated semosd", "map"],
)
@pytest.mark.slow
def test_composes_under_jit_and_vmap(make):
    decoder = make()
    _, llr, context = text_blocks(SMALL, 16, -1.0)
    expected = decoder(llr, context).codeword
    llr[-1, 0] = np.nan
    mapped = jax.jit(jax.vmap(lambda d, *x: d(*x), (None, 0, 0)))(decoder, llr, context)
    assert (mapped.codeword == expected)[:-1].all()
    assert mapped.diagnostics.failed.tolist() == [False] * 15 + [True]


@pytest.mark.slow
def test_the_same_without_jit():
    _, llr, _ = text_blocks(SMALL, 4, -1.0)
    decoder = so.BMFirst(so.OSD(SMALL, 3))
    expected = decoder(llr)
    assert expected.diagnostics.patterns.max() > 137  # Some block went past order 2.
    with jax.disable_jit():
        assert jax.tree.all(jax.tree.map(np.array_equal, decoder(llr), expected))
