"""What the MAP search needs of a code: where its message is, and how light its words are."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8
from scipy import special

from semosd_jax.codes.linear import Code

_PAIRED_ROWS = 128
_LIGHT = 7  # Bits. Chosen by hand.


@functools.lru_cache(16)
def with_message(code: Code) -> Code:
    """`code` if it sends its message, else a systematic code whose message bits are never sent."""
    if code.is_systematic:
        return code
    return Code(code.name, code.generator[:, code.columns].copy(), np.arange(code.k + code.n))


def widen(code: Code, llr: Float[Array, "batch n"]) -> Float[Array, "batch wide"]:
    """LLRs in message-first order, as those of `with_message(code)`."""
    return jnp.pad(llr, [(0, 0), (with_message(code).n - code.n, 0)])


def encode(code: Code, message: UInt8[Array, "*batch k"]) -> UInt8[Array, "*batch n"]:
    """Codewords in message-first order."""
    return code.append_parity(code.information_of(message))


@functools.lru_cache(16)
def is_weak(code: Code) -> bool:
    """Whether it has codewords of a few bits, or lighter than a random code would have.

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
