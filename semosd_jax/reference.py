"""Sem-OSD as the paper states it, for one block, in plain NumPy. It is written to be read.

Line and equation numbers are those of Algorithm 1 in Yue, Vucetic and Li, "Semantic Ordered
Statistics Decoding", arXiv 2605.02296. `SemOSD` is the fast form, and the tests hold it to this.
"""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np
from jaxtyping import ArrayLike, Float, UInt8

from semosd_jax.errors import InputError, check_range

__all__ = ["sem_osd"]

Generator = UInt8[np.ndarray, "k n"]
Codewords = UInt8[np.ndarray, "candidates n"]
BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)  # BITS[v, j] is bit_j(v).


def sem_osd(
    generator: Generator,
    llr: Float[np.ndarray, " n"],
    denoise: Callable[[UInt8[np.ndarray, " bytes"]], Float[ArrayLike, "bytes 256"]],
    order: int = 3,
    alpha: float = 0.5,
    omega: int = 2,
    top_t: int = 16,
) -> UInt8[np.ndarray, " n"]:
    """The codeword that the paper's Algorithm 1 decodes from one block.

    Args:
      generator: A systematic generator [I | P], whose k is a multiple of 8.
      llr: The channel's LLRs, 2 y / sigma^2, all finite. Positive favours 0.
      denoise: The semantic prior, with its prefix bound. From the hard-decided bytes it gives the
        log probability of each value of each byte (eq. 7).
      order: m, the most bits that a bit-flip pattern flips.
      alpha: The channel's weight against the prior's.
      omega: The most bytes that a byte-substitution pattern replaces.
      top_t: T, the number of alternatives for each byte.
    """
    llr, (k, n) = np.asarray(llr, float), generator.shape
    check_range("alpha", alpha, 0, 1)
    if k % 8 or (generator[:, :k] != np.eye(k)).any():
        raise InputError("Sem-OSD needs a generator [I | P] whose k is a multiple of 8")
    log_prior = np.asarray(denoise(np.packbits(llr[:k] < 0)), float)  # Line 1.
    if (llr.shape, log_prior.shape) != ((n,), (k // 8, 256)):
        raise InputError(f"Sem-OSD needs {n} LLRs, and log probabilities of shape {(k // 8, 256)}")
    if not (np.isfinite(llr).all() and np.isfinite(log_prior).all()):
        raise InputError("the reference needs finite LLRs and log probabilities")

    bit_score, byte_score = fuse(llr, log_prior, alpha)  # Lines 1 and 2.
    fused_llr = bit_score[:, 0] - bit_score[:, 1]  # Line 3, eq. 14.
    by_bits = bit_flip_candidates(generator, fused_llr, order)  # Lines 4 to 6, 8 and 9.
    by_bytes = byte_substitution_candidates(generator, byte_score, omega, top_t)  # Lines 7 to 9.
    candidates = np.concatenate([by_bits, by_bytes])
    return candidates[distance(bit_score, candidates).argmin()]  # Line 10.


def fuse(
    llr: Float[np.ndarray, " n"], log_prior: Float[np.ndarray, "bytes 256"], alpha: float
) -> tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, "bytes 256"]]:
    """The fused score of each value of each bit (eq. 12), and of each message byte (eq. 13)."""
    k = 8 * len(log_prior)
    channel_bit = -np.logaddexp(0, np.stack([-llr, llr], 1))  # Eq. 4.
    channel_byte = channel_bit[:k].reshape(-1, 8, 2)[:, np.arange(8), BITS].sum(2)  # Eq. 5.
    prior_bit = np.empty((k, 2))
    for i, j, value in np.ndindex(k // 8, 8, 2):  # Eq. 9.
        prior_bit[8 * i + j, value] = np.logaddexp.reduce(log_prior[i, BITS[:, j] == value])

    def normalised(scores: np.ndarray) -> np.ndarray:
        return scores - scores.max(1, keepdims=True)  # Eqs. 10 and 11.

    bit_score = normalised(channel_bit)  # Check bits have no prior.
    bit_score[:k] = alpha * bit_score[:k] + (1 - alpha) * normalised(prior_bit)
    return bit_score, alpha * normalised(channel_byte) + (1 - alpha) * normalised(log_prior)


def bit_flip_candidates(
    generator: Generator, llr: Float[np.ndarray, " n"], order: int
) -> Codewords:
    """Every codeword within `order` flips of the hard decision on the most reliable basis."""
    rows, basis = generator.astype(np.uint8), list[int]()
    for column in np.argsort(-np.abs(llr), kind="stable"):  # Line 4.
        # Line 5: Gauss-Jordan elimination, with the columns left in place. It skips dependent ones.
        rank = len(basis)
        if len(ones := rank + np.flatnonzero(rows[rank:, column])):
            rows[[rank, ones[0]]] = rows[[ones[0], rank]]
            rows[np.setdiff1d(np.flatnonzero(rows[:, column]), rank)] ^= rows[rank]
            basis.append(column)
    first = np.bitwise_xor.reduce(rows[llr[basis] < 0])  # Line 6, eq. 15, re-encoded.
    candidates = []
    for weight in range(order + 1):
        patterns = np.array(list(combinations(range(len(basis)), weight)), int)  # Eq. 16.
        # Eq. 17. The code is linear, so each flip adds its row of the generator.
        candidates.append(first ^ np.bitwise_xor.reduce(rows[patterns.T]))
    return np.concatenate(candidates)


def byte_substitution_candidates(
    generator: Generator, byte_score: Float[np.ndarray, "bytes 256"], omega: int, top_t: int
) -> Codewords:
    """The codewords of the best bytes, with up to `omega` replaced by one of the next `top_t`."""
    ranked, messages = np.argsort(-byte_score, kind="stable"), []  # Line 7.
    for weight in range(omega + 1):  # Definition 2.
        for places in map(list, combinations(range(len(ranked)), weight)):
            for values in product(*ranked[places, 1 : top_t + 1]):
                message = ranked[:, 0].astype(np.uint8)
                message[places] = values
                messages.append(message)
    sums = np.unpackbits(messages, axis=1) @ generator.astype(np.float32)  # Eq. 18.
    return (sums.astype(int) & 1).astype(np.uint8)


def distance(bit_score: Float[np.ndarray, "n 2"], words: Codewords) -> Float[np.ndarray, " count"]:
    """d(x) of each candidate (eq. 19)."""
    return -np.where(words, bit_score[:, 1], bit_score[:, 0]).sum(-1)
