"""The matrix of an encoder that is given as a function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import UInt8

from semosd_jax.codes import gf2
from semosd_jax.errors import InputError, summary

_CHECKED = 128  # Random messages, from sparse to dense.

Encoder = Callable[[np.ndarray], Any]


def affine_form(
    encode: Encoder, k: int, name: str
) -> tuple[UInt8[np.ndarray, "k n"], UInt8[np.ndarray, " n"]]:
    """G and c such that `encode(u)` is u G + c. Raises unless that holds on random messages."""
    density = np.linspace(2 / (k + 2), 1, _CHECKED)[:, None]
    checked = np.random.default_rng(0).random((_CHECKED, k)) < density
    messages = np.vstack([np.zeros(k), np.eye(k), checked]).astype(int)
    words = _encoded(encode, messages, name)
    generator = words[1 : k + 1] ^ words[0]
    if (gf2.multiply(checked, generator) ^ words[0] != words[k + 1 :]).any():
        raise InputError(
            f"the encoder of {name} is not affine, or keeps a state between calls: its codewords "
            "are not u G + c for any G and c"
        )
    if gf2.rank(generator) < k:
        raise InputError(f"the encoder of {name} gives two messages the same codeword")
    return generator, words[0]


def _encoded(encode: Encoder, messages: np.ndarray, name: str) -> UInt8[np.ndarray, "count n"]:
    """Codewords, one call a message. A function that needs a batch axis gets one of length 1."""
    errors = []
    for rows in (messages, messages[:, None]):
        try:
            words = np.array([np.ravel(np.asarray(encode(row.copy()))) for row in rows])
        except Exception as error:
            errors.append(error)
            continue
        if not np.isin(words, (0, 1)).all():
            raise InputError(f"the encoder of {name} must return only 0 and 1")
        return words.astype(np.uint8)
    raise InputError(
        f"the encoder of {name} fails on {messages.shape[1]} bits: {summary(errors[0])}"
    ) from errors[0]
