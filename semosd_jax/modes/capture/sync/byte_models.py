"""Rough unigram models of bytes, which tell text from its shifts and complements.

They are written down, not fitted, and are broad on purpose: a decoder's own model is far sharper,
but too slow to try at every offset. They count a byte anew each time that it recurs, so numbers can
fit them far better shifted or complemented. So only where `text_odds.py` finds text may they choose
among alignments.
"""

import string
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax.bits import BYTE_BITS

_STRAY = 0.01  # The share of bytes that may be anything.
# Models of numbers: the deviation of a Gaussian, and a share of uniform bytes such as the low
# halves of 16-bit numbers. Set on simulated samples, integers, floats and records.
_BELLS = ((4, 0), (8, 0), (16, 0), (32, 0), (8, 0.5), (32, 0.3))


def mixture(*shares: tuple[str | range, float]) -> Float[np.ndarray, " 256"]:
    """The distribution that gives each set of bytes its share, spread evenly over the set."""
    pmf = np.zeros(256)
    for members, share in shares:
        pmf[list(members.encode() if isinstance(members, str) else members)] += share / len(members)
    return pmf


def _numbers() -> Iterator[Float[np.ndarray, " 256"]]:
    for width, uniform in _BELLS:
        for centre in np.arange(width / 2, 256, width):
            bell = np.exp(-0.5 * ((np.arange(256) + 0.5 - centre) / width) ** 2)
            yield (1 - uniform) * bell / bell.sum() + uniform / 256


def as_ratios(models: list[np.ndarray]) -> Float[np.ndarray, "256 models"]:
    """Each distribution divided by the uniform one, with a few stray bytes allowed."""
    shares = np.transpose(models) / np.sum(models, 1)
    return (256 * (1 - _STRAY) * shares + _STRAY).astype(np.float32)


_LOWER, _UPPER, _DIGITS = string.ascii_lowercase, string.ascii_uppercase, string.digits
_PRINTABLE, _CONTROLS = (range(0x20, 0x7F), 0.06), ("\r\n\t", 0.01)
_TEXT = [
    mixture(("etaoinsrh", 0.4), (_LOWER, 0.3), (" ", 0.2), (".,", 0.02), _PRINTABLE, _CONTROLS),
    mixture((_DIGITS, 0.66), (",. ", 0.18), ('-:;"', 0.07), (_UPPER, 0.04), _PRINTABLE, _CONTROLS),
    mixture((_UPPER, 0.45), (_DIGITS, 0.2), (" ", 0.18), (",.=", 0.1), _PRINTABLE, _CONTROLS),
    mixture((_LOWER + _UPPER, 0.45), (_DIGITS, 0.2), (' ,."', 0.18), (range(0x20, 0x7F), 0.16)),
    # UTF-8 of other alphabets, UTF-8 of three bytes a character, and the 8-bit code pages.
    mixture((range(0xCE, 0xDC), 0.42), (range(0x80, 0xC0), 0.42), (" ", 0.1), _PRINTABLE),
    mixture((range(0xE0, 0xF0), 0.3), (range(0x80, 0xC0), 0.6), (" ", 0.06), _PRINTABLE),
    mixture((range(0xC0, 0x100), 0.76), (" ", 0.18), _PRINTABLE),
]
TEXT = as_ratios(_TEXT)
# Chinese and Korean in two bytes a character. Byte by byte it is too like numbers to be in `TEXT`.
_EUC = mixture((range(0xB0, 0xD8), 0.42), (range(0xA1, 0xFF), 0.54), (" ", 0.04))
ALL = as_ratios([np.ones(256), *_TEXT, _EUC, *_numbers()])
IS_TEXT = np.isin(np.arange(ALL.shape[1]), 1 + np.arange(len(_TEXT) + 1))
# Uniform bytes, text and numbers are as likely as one another.
_COUNTS = np.array([1, IS_TEXT.sum(), (~IS_TEXT).sum() - 1])
PRIOR = np.repeat(1 / 3 / _COUNTS, _COUNTS)


def of_bytes(
    models: Float[np.ndarray, "256 models"], data: UInt8[np.ndarray, "*batch bytes"]
) -> Float[np.ndarray, "*batch models"]:
    """The log likelihood ratio of `data` under each model, against uniform bytes."""
    return np.log(models)[np.moveaxis(data, -1, 0)].sum(0)


def of_llrs(
    models: Float[np.ndarray, "256 models"], llr: Float[np.ndarray, "*batch bits"]
) -> Float[np.ndarray, "*batch models"]:
    """Each model's log likelihood ratio against uniform bytes, from the LLRs of their bits."""
    halves = np.clip(llr.reshape(-1, 4), -10, 10) @ (0.5 - BYTE_BITS[:16, 4:].T).astype(np.float32)
    halves = np.exp(halves)
    halves = (halves / halves.sum(1, keepdims=True)).reshape(-1, 2, 16)
    posterior = np.einsum("ih,il->ihl", halves[:, 0], halves[:, 1]).reshape(-1, 256)
    return np.log(posterior @ models).reshape(*llr.shape[:-1], -1, models.shape[1]).sum(-2)
