"""Brute force in plain NumPy, which shares no code with the library."""

import itertools

import numpy as np


def all_codewords(generator):
    return np.array(list(itertools.product((0, 1), repeat=len(generator)))) @ generator % 2


def distance(llr, words):
    return np.einsum("...n,...n", words != (llr < 0), np.abs(llr.astype(float)))
