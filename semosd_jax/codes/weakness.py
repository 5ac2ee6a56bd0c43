"""How light the words of a code are, which the MAP search must allow for."""

import functools
import itertools

import numpy as np
from scipy import special

from semosd_jax.codes.linear import Code

_PAIRED_ROWS = 128
_LIGHT = 7  # The weight up to which any codeword makes a code weak. Chosen by hand.


@functools.lru_cache(16)
def is_weak(code: Code) -> bool:
    """Whether a code has words of a few bits, or lighter than a random code would have.

    A block then has many near codewords, whose parity is far from random. The words tried are those
    with one or two information bits.
    """
    rows = code.parity[:_PAIRED_ROWS]
    pairs = np.array(list(itertools.combinations(range(len(rows)), 2)))
    weights = np.append(code.parity.sum(1) + 1, (rows[pairs[:, 0]] ^ rows[pairs[:, 1]]).sum(1) + 2)
    flips = np.where(np.arange(len(weights)) < code.k, 1, 2)
    lightest = weights.min()
    by_chance = special.bdtr(np.maximum(lightest - flips, 0), code.n - code.k, 0.5).sum()
    return bool(by_chance < 1e-3 * (weights == lightest).sum() or lightest <= _LIGHT)
