"""A code's lightest codewords, found by trying single and double flips on random bases.

On a good channel they cause most errors, and noise that treats all positions alike would hardly
ever meet one.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.search.basis import find_basis

_BATCHES = 64  # Each of 64 bases, or of fewer for a long code.
_PAIRED_BITS = 128  # Of a basis: those that are flipped, alone and in pairs.
_EXTRA_WEIGHT = 6  # How much heavier than the lightest a kept word may be.
_WORDS_A_BASIS = 48
_MAX_BITS = 2**24  # In all the kept words of one weight.
_SAMPLED = 2048  # Words kept of a weight that has too many to find.


class LightWords(NamedTuple):
    """Distinct codewords, and the share of those of the least weight that is among them."""

    word: Bool[np.ndarray, "count n"]
    coverage: float


@functools.lru_cache(4)
def light_words(code: Code) -> LightWords:
    """The light codewords that a seeded search finds, with columns in the code's own order."""
    packed, seen = np.unique(_search(code), axis=0, return_counts=True)
    weight = np.bitwise_count(packed).sum(1)
    kept, coverage = [], []
    for own in np.unique(weight[weight <= weight.min() + _EXTRA_WEIGHT]):
        rows = np.random.default_rng(0).permutation(np.flatnonzero(weight == own))
        # Good and Turing: what was seen only once tells how much was never seen.
        found = 1 - max((seen[rows] == 1).sum() - 0.5, 0) / seen[rows].sum()
        kept.append(rows[: _MAX_BITS // code.n if found > 0.3 else _SAMPLED])
        coverage.append(found * len(kept[-1]) / len(rows))
    rows = np.concatenate(kept)[: max(len(kept[0]), 8 * _SAMPLED)]
    word = np.unpackbits(packed[rows], axis=1, count=code.n).astype(bool)
    return LightWords(word[:, np.argsort(code.columns)], float(coverage[0]))


def _search(code: Code) -> np.ndarray:
    """Light codewords from many bases, repeats included, as packed bits in message-first order."""
    k, rng, found = code.k, np.random.default_rng(0), []
    size = max(2**20 // max(code.n, 128) ** 2, 1)
    moves = np.append(np.arange(min(k, _PAIRED_BITS)), k)  # The last one flips no bit.
    first, second = (moves[index] for index in np.triu_indices(len(moves), 1))
    bases = jax.jit(functools.partial(find_basis, code))
    for _ in range(min(_BATCHES, 4 + 2**k // size)):
        basis = jax.device_get(bases(rng.random((size, code.n), np.float32) + 1))
        checks = basis.moves.flips[:, first] ^ basis.moves.flips[:, second]
        weight = np.bitwise_count(checks).sum(2) + (second < k)
        best = np.argsort(weight, 1, kind="stable")[:, :_WORDS_A_BASIS]
        own, rank = np.nonzero(np.take_along_axis(weight, best, 1) <= weight.min() + _EXTRA_WEIGHT)
        pair = best[own, rank]
        flipped = (first[pair, None] == np.arange(k)) | (second[pair, None] == np.arange(k))
        changed = np.unpackbits(checks[own, pair].view(np.uint8), axis=1, bitorder="little")
        word = np.zeros((len(own), code.n), bool)
        bits = np.hstack([flipped, changed[:, k - code.n :]])
        np.put_along_axis(word, basis.position[own], bits, 1)
        found.append(np.packbits(word, axis=1))
    return np.concatenate(found)
