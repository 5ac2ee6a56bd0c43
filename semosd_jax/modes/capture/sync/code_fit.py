"""How well one window fits the code, at each of several signal-to-noise ratios.

With LLRs L and equally likely messages, the likelihood ratio against random signs is
2^-k times the sum over codewords x of the product of 2 / (1 + exp(-x_i L_i)). It takes the
magnitudes as given, so it holds for noise of any level or shape. OSD lists the terms that
matter, and the codewords past its order are taken to have random parity.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8
from scipy import special

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base
from semosd_jax.decoders.search.bit_flips import search_bits
from semosd_jax.decoders.search.nearest import nearest

# A symbol's mean over the noise's deviation, from an Es/N0 of -12 dB to 16 dB.
_RATIOS = np.array([0.35, 0.55, 0.72, 0.87, 1.02, 1.2, 1.45, 1.75, 2.1, 2.6, 3.4, 5, 9])
# The mean of |y|, in deviations.
_LEVELS = _RATIOS * special.erf(_RATIOS / 2**0.5) + (2 / np.pi) ** 0.5 * np.exp(-(_RATIOS**2) / 2)
SCALES = (2 * _RATIOS * _LEVELS).astype(np.float32)  # The mean |LLR| at each ratio.

_LISTED_BITS = 32  # Up to this k, several codewords are often about as likely as the best.
_LIST = 8  # How many codewords are listed then.
_LARGEST = 40.0  # In mean magnitudes: larger values, infinite ones among them, count as this.


class CodeFit(NamedTuple):
    """How well each window fits the code. All likelihoods are logarithms.

    Attributes:
      level: The mean magnitude of its values that are neither zero nor infinite.
      unit: Its values divided by that level.
      is_blank: All its values are zero.
      is_stuck: All its values are the same, as from a closed squelch on an unsigned scale.
      word: The nearest codewords.
      listed: Each such codeword's term of the likelihood ratio, at each of `SCALES`.
      unlisted: The sum of the other terms.
      of_magnitudes: The likelihood of the magnitudes alone, for BPSK in Gaussian noise.
    """

    level: Float[np.ndarray, "*batch"]
    unit: Float[np.ndarray, "*batch n"]
    is_blank: Bool[np.ndarray, "*batch"]
    is_stuck: Bool[np.ndarray, "*batch"]
    word: UInt8[np.ndarray, "*batch count n"]
    listed: Float[np.ndarray, "*batch count scales"]
    unlisted: Float[np.ndarray, "*batch scales"]
    of_magnitudes: Float[np.ndarray, "*batch scales"]

    @property
    def evidence(self) -> Float[np.ndarray, "*batch scales"]:
        """The log likelihood ratio against random signs, at each of `SCALES`."""
        total = np.logaddexp(np.logaddexp.reduce(self.listed, -2), self.unlisted)
        return np.where(self.is_stuck[..., None], 0, total)

    def terms(self, index: Int[np.ndarray, "*batch"]) -> tuple[np.ndarray, np.ndarray]:
        """`listed` and `unlisted` at one index into `SCALES` for each window."""
        listed = np.take_along_axis(self.listed, index[..., None, None], -1)
        return listed[..., 0], np.take_along_axis(self.unlisted, index[..., None], -1)[..., 0]


def fit_code(code: Code, values: Float[np.ndarray, "*batch n"]) -> CodeFit:
    """How well each window of values, on any scale, fits the code."""
    flat = values.reshape(-1, code.n)
    step = max(2**21 // max(code.n, 128) ** 2, 1)
    parts = [_fit_batch(code, flat[at : at + step], step) for at in range(0, len(flat), step)]
    joined = (np.concatenate(own) for own in zip(*parts, strict=True))
    return CodeFit(*(own.reshape(*values.shape[:-1], *own.shape[1:]) for own in joined))


def _order(code: Code) -> int:
    return min(2 if code.k <= 128 else 1, code.k)


@functools.partial(jax.jit, static_argnums=0)
def _nearest_words(code: Code, llr: Float[Array, "batch n"]) -> UInt8[Array, "batch count n"]:
    llr = code.message_first(llr)
    with jax.default_matmul_precision("highest"):
        if code.k <= _LISTED_BITS:
            return code.in_code_order(nearest(code, llr, _order(code), _LIST).word)
        return code.in_code_order(search_bits(code, llr, _order(code), "exact").word[:, None])


def _fit_batch(code: Code, values: Float[np.ndarray, "some n"], batch: int) -> CodeFit:
    magnitudes = np.abs(values)
    counted = (magnitudes > 0) & (magnitudes < base.CERTAIN)
    count = counted.sum(1)
    mean = np.einsum("ij,ij->i", magnitudes, counted) / np.maximum(count, 1)
    level = np.maximum(np.where(count > 0, mean, 1), 1 / base.CERTAIN)
    unit = np.clip(values / level[:, None], -_LARGEST, _LARGEST).astype(np.float32)
    padded = np.pad(unit, [(0, batch - len(unit)), (0, 0)])  # So that one shape is compiled.
    word = np.asarray(_nearest_words(code, padded))[: len(unit)]

    magnitudes = np.abs(unit)
    distance = np.einsum("ijk,ik->ij", word != (unit < 0)[:, None], magnitudes)
    magnitudes.sort(1)
    odds = np.exp(np.maximum(-SCALES[:, None] * magnitudes[:, None], -40))  # That a sign is wrong.
    by_signs = code.n * math.log(2) - np.log(1 + odds).sum(2)
    listed = (by_signs - code.k * math.log(2))[:, None] - distance[..., None] * SCALES
    # The wrong signs among the k most reliable are about Poisson. OSD misses more than its order.
    reliable = odds[..., -code.k :]
    missed = special.gammainc(_order(code) + 1, (reliable / (1 + reliable)).sum(2, dtype=float))
    unlisted = np.log(missed + 1e-100)

    total, squares = magnitudes.sum(1, keepdims=True), (magnitudes**2).sum(1, keepdims=True)
    of_magnitudes = SCALES * total / 2 - by_signs - _LEVELS**2 * squares / 2
    of_magnitudes += count[:, None] * (np.log(_LEVELS) - _RATIOS**2 / 2)
    is_blank, is_stuck = np.asarray(~values.any(1)), (values == values[:, :1]).all(1)
    return CodeFit(level, unit, is_blank, is_stuck, word, listed, unlisted, of_magnitudes)
