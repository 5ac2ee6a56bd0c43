"""The evidence that each window of a track is a block, at an unknown scale and of unknown traffic.

The scale changes seldom, so a window takes its prior from the neighbours on the same track.
It has no part in its own prior, and so noise cannot vouch for itself.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8
from scipy import special

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.sync import byte_laws
from semosd_jax.modes.capture.sync.code_fit import SCALES, CodeFit, fit_code
from semosd_jax.modes.capture.sync.stream import Windows

# Priors, chosen and not fitted.
_NOT_GAUSSIAN = 0.03  # That the sizes of the values say nothing of the scale.
_ODD_SCALE = 0.003  # That a block has another scale than its neighbours of like level.
_ODD_ONE_OUT = 0.05  # That it is unlike its neighbours in any way.
_WORST_SYNC = -10.0  # In nats: a sync word may be hit by interference.
_BLANK = -100.0
_NEGLIGIBLE = -20.0  # The log share of the unlisted codewords below which their bytes are ignored.


class Evidence(NamedTuple):
    """Of each window, in nats.

    Attributes:
      by_code: That it is a codeword, with all messages equally likely.
      by_law: What each law of bytes adds to that.
      by_law_alone: What each says with no use of the parity. Only the first track has all of it.
      by_sync: That the sync word stands before it.
      word: The nearest codeword.
      is_blank: It is all zeros.
      level: The mean size of its values.
      usual_level: That of its neighbours of like level.
      signs_fit: The log likelihood of their signs at each of `SCALES`.
      sizes_fit: That of their sizes.
      scale: The factor that makes it LLRs, by those two.
      lead: The log odds of `word` against all other codewords, by the channel alone.
    """

    by_code: Float[np.ndarray, "*batch"]
    by_law: Float[np.ndarray, "*batch laws"]
    by_law_alone: Float[np.ndarray, "*batch laws"]
    by_sync: Float[np.ndarray, "*batch"]
    word: UInt8[np.ndarray, "*batch n"]
    is_blank: Bool[np.ndarray, "*batch"]
    level: Float[np.ndarray, "*batch"]
    usual_level: Float[np.ndarray, "*batch"]
    signs_fit: Float[np.ndarray, "*batch scales"]
    sizes_fit: Float[np.ndarray, "*batch scales"]
    scale: Float[np.ndarray, "*batch"]
    lead: Float[np.ndarray, "*batch"]


def neighbours(n: int) -> int:
    """How many blocks on each side inform a block: about a thousand values."""
    return min(max(1024 // n, 4), 48)


def level_spread(n: int) -> float:
    """The deviation of the difference between the log levels of two windows of one signal."""
    return math.sqrt(1.2 / n + 0.003)


def weigh(code: Code, windows: Windows) -> Evidence:
    """The evidence of consecutive rounds."""
    fit = _fit(code, windows)
    at_scales = fit.evidence
    # The neighbours are nearly all blocks, or near an edge or a slip perhaps half of them.
    alike, hedged = _alike(fit, code.n), [_hedged(at_scales, 0, odd) for odd in (_ODD_ONE_OUT, 0.6)]
    *sums, sizes_fit = (_around(alike, own) for own in (*hedged, fit.of_sizes))
    signs_fit = np.maximum(*sums)
    # Only codewords that were found may speak for another scale than the sizes do. Otherwise a
    # stream that fits no codeword would pass for one that is too weak to tell.
    by_others = np.maximum(np.subtract(sums, hedged).max(0), 0)
    others = special.softmax(np.log(_scale_prior(sizes_fit)) + by_others, -1)
    others = (1 - _ODD_SCALE) * others + _ODD_SCALE / len(SCALES)
    by_code = np.where(fit.is_blank, _BLANK, mixed(others, at_scales))

    posterior = special.softmax(np.log(others) + np.maximum(at_scales, 0), -1)
    at = _AtScale.of(code, fit, windows, posterior.argmax(-1))
    # A law that does badly on a block is set aside for that block.
    by_law, by_law_alone = (_hedged(own, 0) for own in at.gains(code, fit, byte_laws.ALL))

    counts = _around(alike, np.stack([np.log(fit.level), np.ones_like(fit.level)], -1))
    size = np.exp(posterior @ np.log(SCALES))
    rest = np.logaddexp(np.logaddexp.reduce(at.listed[..., 1:], -1), at.unlisted)
    return Evidence(
        *(by_code, by_law, by_law_alone, at.by_sync, fit.word[..., 0, :], fit.is_blank),
        *(np.abs(windows.values).mean(-1), np.exp(counts[..., 0] / counts[..., 1])),
        *(signs_fit, sizes_fit, size / fit.level, at.listed[..., 0] - rest),
    )


def screen(code: Code, windows: Windows, with_text: bool = True) -> Float[np.ndarray, "*batch"]:
    """The evidence of each window by itself: weaker than `weigh`'s, and enough for a search."""
    fit = _fit(code, windows)
    at_scales, prior = fit.evidence, _scale_prior(fit.of_sizes)
    at = _AtScale.of(code, fit, windows, (np.log(prior) + np.maximum(at_scales, 0)).argmax(-1))
    total = mixed(prior, at_scales) + at.by_sync
    if with_text:
        gain = at.gains(code, fit, byte_laws.TEXT)[0]
        total += _hedged(mixed(np.full(gain.shape, 1 / gain.shape[-1]), gain), 0, 0.5)
    return np.where(fit.is_blank, _BLANK, total)


def message_bytes(code: Code, word: UInt8[np.ndarray, "*batch n"]) -> UInt8[np.ndarray, "*batch m"]:
    """What codewords carry, on the host."""
    bits = (word if code.coset is None else word ^ code.coset)[..., code.columns[: code.k]]
    return np.packbits(
        bits if code.unmixing is None else gf2.multiply(bits, code.unmixing), axis=-1
    )


def _fit(code: Code, windows: Windows) -> CodeFit:
    """Where a codeword's complement is one too, tracks that differ only in sign share a search."""
    if not _has_all_ones(code):
        return fit_code(code, windows.values)
    places = np.stack([windows.start[0], windows.number[0]], 1)
    _, first, source = np.unique(places, return_index=True, return_inverse=True, axis=0)
    fit = CodeFit(*(own[:, source] for own in fit_code(code, windows.values[:, first])))
    turned = (first[source] != np.arange(len(source)))[None, :, None]
    return fit._replace(
        unit=np.where(turned, -fit.unit, fit.unit), word=fit.word ^ turned[..., None]
    )


@functools.lru_cache(16)
def _has_all_ones(code: Code) -> bool:
    return gf2.rank(np.vstack([code.generator, np.ones((1, code.n), np.uint8)])) == code.k


class _AtScale(NamedTuple):
    """A `CodeFit` at one scale for each window."""

    llr: Float[np.ndarray, "*batch n"]
    listed: Float[np.ndarray, "*batch count"]
    unlisted: Float[np.ndarray, "*batch"]
    by_sync: Float[np.ndarray, "*batch"]

    @classmethod
    def of(cls, code: Code, fit: CodeFit, windows: Windows, index: np.ndarray) -> "_AtScale":
        scale = SCALES[index][..., None]
        agreement = windows.sync * scale / fit.level[..., None]
        by_sync = _hedged((math.log(2) + special.log_expit(agreement)).sum(-1), _WORST_SYNC)
        return cls(
            fit.unit * scale,
            np.take_along_axis(fit.listed, index[..., None, None], -1)[..., 0],
            np.take_along_axis(fit.unlisted, index[..., None], -1)[..., 0],
            np.where(windows.sync.any(-1), by_sync, 0),
        )

    def gains(self, code: Code, fit: CodeFit, laws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each law adds to the evidence, and what it says with no use of the parity."""
        alone = np.zeros((*self.unlisted.shape, laws.shape[1]), np.float32)
        if code.k % 8:
            return alone, alone
        shares = special.log_softmax(
            np.concatenate([self.listed, self.unlisted[..., None]], -1), -1
        )
        if code.is_systematic:
            llr = self.llr if code.coset is None else self.llr * (1 - 2 * code.coset.astype("f4"))
            wanted = shares[..., -1] > _NEGLIGIBLE
            wanted[:, 0] = True
            alone[wanted] = byte_laws.of_llrs(laws, llr[wanted][:, code.columns[: code.k]])
        listed = byte_laws.of_bytes(laws, message_bytes(code, fit.word))
        each = np.concatenate([listed, alone[..., None, :]], -2)
        each += shares[..., None].astype(np.float32)
        best, speaks = each.max(-2), ~fit.is_stuck[..., None]
        return speaks * (best + np.log(np.exp(each - best[..., None, :]).sum(-2))), speaks * alone


def _hedged(evidence: np.ndarray, otherwise: float, odd: float = _ODD_ONE_OUT) -> np.ndarray:
    return np.logaddexp(evidence + math.log(1 - odd), otherwise + math.log(odd))


def mixed(weights: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """The log of the weighted sum of exp(evidence) over the last axis."""
    best = evidence.max(-1)
    return best + np.log((weights * np.exp(evidence - best[..., None])).sum(-1) + 1e-300)


def _scale_prior(sizes_fit: np.ndarray) -> np.ndarray:
    return (1 - _NOT_GAUSSIAN) * special.softmax(sizes_fit, -1) + _NOT_GAUSSIAN / len(SCALES)


def _slid(values: np.ndarray, reach: int, outside: float) -> np.ndarray:
    """Each round's neighbours, along a new last axis."""
    widths = [(reach, reach)] + [(0, 0)] * (values.ndim - 1)
    padded = np.pad(values, widths, constant_values=outside)
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, 0)


def _alike(fit: CodeFit, n: int) -> Float[np.ndarray, "rounds tracks nearby"]:
    """Which neighbours have a window's own level, and so likely its scale. Itself among them."""
    reach = neighbours(n)
    level = np.where(fit.is_stuck, np.nan, np.log(fit.level))
    alike = np.abs(_slid(level, reach, np.nan) - level[..., None]) < 3 * level_spread(n)
    alike[..., reach] = True
    return alike.astype(float)


def _around(alike: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("rtvn,rtn->rtv", _slid(values, alike.shape[-1] // 2, 0), alike)
