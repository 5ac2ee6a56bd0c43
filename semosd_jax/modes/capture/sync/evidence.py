"""The evidence that each window is a block, at an unknown scale and of unknown traffic.

The scale changes seldom, so a window takes its prior from its neighbours at the same alignment.
Its signs have no part in its own prior, so noise cannot raise its own evidence.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8
from scipy import special

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.sync import byte_models
from semosd_jax.modes.capture.sync.code_fit import SCALES, CodeFit, fit_code
from semosd_jax.modes.capture.sync.windows import Windows

# Prior probabilities, chosen and not fitted.
_NOT_GAUSSIAN = 0.03  # That the magnitudes say nothing of the scale.
_ODD_SCALE = 0.003  # That a block has another scale than its neighbours of like level.
_OUTLIER = 0.05  # That a block is unlike its neighbours in any way.
_WORST_SYNC = -10.0  # In nats: a sync word may be hit by interference.
_BLANK = -100.0  # The evidence of a window of zeros.
_NEGLIGIBLE = -20.0  # The log share of the unlisted codewords below which their bytes are ignored.


class Evidence(NamedTuple):
    """What each window's values say about it. All likelihoods are logarithms.

    Attributes:
      by_code: The evidence that it is a codeword, with all messages equally likely.
      by_bytes: What each byte model adds to `by_code`.
      by_bytes_alone: Each byte model's evidence without the parity checks. Only the first
        alignment has it in every step.
      by_sync: The evidence that the sync word stands before it.
      word: The nearest codeword.
      lead: The log odds of `word` against all other codewords, by the channel alone.
      is_blank: All its values are zero.
      level: The mean magnitude of its values.
      local_level: The mean level of those of its neighbours whose level is like its own.
      signs_fit: The likelihood of those neighbours' signs, at each of `SCALES`.
      magnitudes_fit: The likelihood of their magnitudes, at each of `SCALES`.
      scale: The factor that makes its values LLRs, by the signs and the magnitudes together.
    """

    by_code: Float[np.ndarray, "*batch"]
    by_bytes: Float[np.ndarray, "*batch models"]
    by_bytes_alone: Float[np.ndarray, "*batch models"]
    by_sync: Float[np.ndarray, "*batch"]
    word: UInt8[np.ndarray, "*batch n"]
    lead: Float[np.ndarray, "*batch"]
    is_blank: Bool[np.ndarray, "*batch"]
    level: Float[np.ndarray, "*batch"]
    local_level: Float[np.ndarray, "*batch"]
    signs_fit: Float[np.ndarray, "*batch scales"]
    magnitudes_fit: Float[np.ndarray, "*batch scales"]
    scale: Float[np.ndarray, "*batch"]


def neighbours(n: int) -> int:
    """How many blocks on each side inform a block: about a thousand values."""
    return min(max(1024 // n, 4), 48)


def level_spread(n: int) -> float:
    """The deviation of the difference between the log levels of two windows of one signal."""
    return math.sqrt(1.2 / n + 0.003)


def weigh(code: Code, windows: Windows) -> Evidence:
    """The evidence of the windows of consecutive steps, each judged with its neighbours."""
    fit, reach = _fit(code, windows), neighbours(code.n)
    # Neighbours of a window's own level likely have its scale. It counts as one of them.
    log_level = np.where(fit.is_stuck, np.nan, np.log(fit.level))
    jump = _sliding(log_level, reach, np.nan) - log_level[..., None]
    alike = (np.abs(jump) < 3 * level_spread(code.n)).astype(float)
    alike[..., reach] = 1

    def summed(values: np.ndarray) -> np.ndarray:
        return np.einsum("savn,san->sav", _sliding(values, reach, 0), alike)

    # The neighbours are nearly all blocks, or near an edge or a slip perhaps half of them.
    at_scales, magnitudes_fit = fit.evidence, summed(fit.of_magnitudes)
    hedged = [_hedged(at_scales, 0, share) for share in (_OUTLIER, 0.6)]
    sums = [summed(own) for own in hedged]
    # Only codewords that were found may speak for another scale than the magnitudes do. Otherwise
    # a stream that fits no codeword would pass for one that is too weak to tell.
    by_others = np.maximum(np.subtract(sums, hedged).max(0), 0)
    prior = special.softmax(np.log(_scale_prior(magnitudes_fit)) + by_others, -1)
    prior = (1 - _ODD_SCALE) * prior + _ODD_SCALE / len(SCALES)
    posterior = special.softmax(np.log(prior) + np.maximum(at_scales, 0), -1)

    best = posterior.argmax(-1)
    by_bytes, by_bytes_alone = _by_bytes(code, fit, best, byte_models.ALL)
    listed, unlisted = fit.terms(best)
    counts = summed(np.stack([np.log(fit.level), np.ones_like(fit.level)], -1))
    return Evidence(
        by_code=np.where(fit.is_blank, _BLANK, log_mix(at_scales, prior)),
        by_bytes=_hedged(by_bytes, 0),  # A model that does badly on a block is set aside for it.
        by_bytes_alone=_hedged(by_bytes_alone, 0),
        by_sync=_by_sync(windows, fit, best),
        word=fit.word[..., 0, :],
        lead=listed[..., 0] - np.logaddexp(np.logaddexp.reduce(listed[..., 1:], -1), unlisted),
        is_blank=fit.is_blank,
        level=np.abs(windows.values).mean(-1),
        local_level=np.exp(counts[..., 0] / counts[..., 1]),
        signs_fit=np.maximum(*sums),
        magnitudes_fit=magnitudes_fit,
        scale=np.exp(posterior @ np.log(SCALES)) / fit.level,
    )


def screen(code: Code, windows: Windows, with_text: bool) -> Float[np.ndarray, "*batch"]:
    """The evidence of each window by itself: weaker than `weigh`'s, and enough for a search."""
    fit = _fit(code, windows)
    at_scales, prior = fit.evidence, _scale_prior(fit.of_magnitudes)
    best = (np.log(prior) + np.maximum(at_scales, 0)).argmax(-1)
    total = log_mix(at_scales, prior) + _by_sync(windows, fit, best)
    if with_text:
        total += _hedged(log_mix(_by_bytes(code, fit, best, byte_models.TEXT)[0]), 0, 0.5)
    return np.where(fit.is_blank, _BLANK, total)


def message_bytes(code: Code, word: UInt8[np.ndarray, "*batch n"]) -> UInt8[np.ndarray, "*batch m"]:
    """The bytes that codewords carry, in NumPy, so that nothing is compiled."""
    bits = (word if code.coset is None else word ^ code.coset)[..., code.columns[: code.k]]
    return np.packbits(bits if code.unmixing is None else gf2.multiply(bits, code.unmixing), -1)


def message_llrs(code: Code, llr: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch k"]:
    """The LLRs of a systematic code's message bits, from those of its codeword."""
    plain = llr if code.coset is None else np.where(code.coset, -llr, llr)
    return plain[..., code.columns[: code.k]]


def log_mix(evidence: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The log of the weighted sum of exp(evidence) over the last axis, or of its mean."""
    best, shares = evidence.max(-1), 1 / np.float64(evidence.shape[-1])
    terms = (shares if weights is None else weights) * np.exp(evidence - best[..., None])
    return best + np.log(terms.sum(-1) + 1e-300)


def _fit(code: Code, windows: Windows) -> CodeFit:
    """`fit_code`, once for both signs of an offset if a codeword's complement is a codeword."""
    if not _has_all_ones(code):
        return fit_code(code, windows.values)
    places = np.stack([windows.start[0], windows.number[0]], 1)
    _, first, source = np.unique(places, return_index=True, return_inverse=True, axis=0)
    fit = CodeFit(*(own[:, source] for own in fit_code(code, windows.values[:, first])))
    flip = (first[source] != np.arange(len(source)))[None, :, None]
    return fit._replace(unit=np.where(flip, -fit.unit, fit.unit), word=fit.word ^ flip[..., None])


@functools.lru_cache(16)
def _has_all_ones(code: Code) -> bool:
    return gf2.rank(np.vstack([code.generator, np.ones((1, code.n), np.uint8)])) == code.k


def _by_sync(windows: Windows, fit: CodeFit, index: np.ndarray) -> np.ndarray:
    """The evidence of the sync word before each window, at `SCALES[index]`."""
    agreement = windows.sync * SCALES[index][..., None] / fit.level[..., None]
    evidence = _hedged((math.log(2) + special.log_expit(agreement)).sum(-1), _WORST_SYNC)
    return np.where(windows.sync.any(-1), evidence, 0)


def _by_bytes(
    code: Code, fit: CodeFit, index: np.ndarray, models: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What each byte model adds to the evidence at `SCALES[index]`, with the parity and without."""
    alone = np.zeros((*index.shape, models.shape[1]), np.float32)
    if code.k % 8:
        return alone, alone
    listed, unlisted = fit.terms(index)
    shares = special.log_softmax(np.concatenate([listed, unlisted[..., None]], -1), -1)
    if code.is_systematic:
        wanted = shares[..., -1] > _NEGLIGIBLE
        wanted[:, 0] = True
        llr = fit.unit * SCALES[index][..., None]
        alone[wanted] = byte_models.of_llrs(models, message_llrs(code, llr[wanted]))
    of_listed = byte_models.of_bytes(models, message_bytes(code, fit.word))
    each = np.concatenate([of_listed, alone[..., None, :]], -2)
    each += shares[..., None].astype(np.float32)
    best, varies = each.max(-2), ~fit.is_stuck[..., None]
    return varies * (best + np.log(np.exp(each - best[..., None, :]).sum(-2))), varies * alone


def _hedged(evidence: np.ndarray, otherwise: float, share: float = _OUTLIER) -> np.ndarray:
    """The evidence of a mixture that gives `share` to a hypothesis with evidence `otherwise`."""
    return np.logaddexp(evidence + math.log(1 - share), otherwise + math.log(share))


def _scale_prior(magnitudes_fit: np.ndarray) -> np.ndarray:
    return (1 - _NOT_GAUSSIAN) * special.softmax(magnitudes_fit, -1) + _NOT_GAUSSIAN / len(SCALES)


def _sliding(values: np.ndarray, reach: int, outside: float) -> np.ndarray:
    """Each step with `reach` steps on either side of it, along a new last axis."""
    widths = [(reach, reach)] + [(0, 0)] * (values.ndim - 1)
    padded = np.pad(values, widths, constant_values=outside)
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, 0)
