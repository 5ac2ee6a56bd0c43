"""Slow, plain NumPy decoders that share no code with the library."""

import itertools

import numpy as np
from scipy.special import logsumexp

BITS = np.array([[value >> (7 - j) & 1 for j in range(8)] for value in range(256)])


def all_codewords(generator):
    return np.array(list(itertools.product((0, 1), repeat=len(generator)))) @ generator % 2


def distance(llr, words):
    return np.einsum("...n,...n", words != (llr < 0), np.abs(llr.astype(float)))


def osd_candidates(generator, llr, order):
    """Every codeword within `order` flips of the most reliable independent positions."""
    rows, basis = generator.astype(np.uint8), []
    for column in np.argsort(-np.abs(llr), kind="stable"):
        rank = len(basis)
        if len(ones := np.flatnonzero(rows[rank:, column])):
            rows[[rank, rank + ones[0]]] = rows[[rank + ones[0], rank]]
            others = np.setdiff1d(np.flatnonzero(rows[:, column]), rank)
            rows[others] ^= rows[rank]
            basis.append(column)
    words = ((llr[basis] < 0).astype(int) @ rows % 2).astype(np.uint8)[None]
    found, top = [words], np.array([-1])
    for _ in range(order):
        parent, top = np.nonzero(top[:, None] < np.arange(len(rows)))
        words = words[parent] ^ rows[top]
        found.append(words)
    return np.concatenate(found)


def algorithm_1(generator, llr, log_prior, alpha, order, omega, top_t):
    """The paper's Algorithm 1: both families' candidates, and the score d(x) of eq. 19."""
    k = len(log_prior)
    channel = -np.logaddexp(0, -np.stack([llr, -llr], 1).astype(float))
    channel_bytes = np.array([channel[8 * i + np.arange(8), BITS].sum(1) for i in range(k)])
    semantic = np.array(
        [
            [logsumexp(log_prior[i, BITS[:, j] == bit]) for bit in (0, 1)]
            for i in range(k)
            for j in range(8)
        ]
    )

    def normalised(rows):
        return rows - rows.max(1, keepdims=True)

    fused = normalised(channel)
    fused[: 8 * k] = alpha * fused[: 8 * k] + (1 - alpha) * normalised(semantic)
    fused_bytes = alpha * normalised(channel_bytes) + (1 - alpha) * normalised(log_prior)
    bit_family = osd_candidates(generator, fused[:, 0] - fused[:, 1], order)
    ranked, messages = np.argsort(-fused_bytes, axis=1), []
    for weight in range(omega + 1):
        for places in itertools.combinations(range(k), weight):
            for values in itertools.product(*(ranked[i, 1 : top_t + 1] for i in places)):
                messages.append(ranked[:, 0].copy())
                messages[-1][list(places)] = values
    byte_family = BITS[np.array(messages)].reshape(-1, 8 * k) @ generator.astype(np.float32)
    byte_family = byte_family.astype(np.uint8) & 1

    def score(words):
        return -np.einsum("...n,n", words, fused[:, 1]) - np.einsum(
            "...n,n", 1 - words, fused[:, 0]
        )

    return bit_family, byte_family, score
