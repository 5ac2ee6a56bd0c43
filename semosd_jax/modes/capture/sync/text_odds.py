"""Which blocks evidently hold text, and not binary data that happens to look like it.

Where the parity checks tie between alignments, any numbers could have been sent, so only text shows
which is right. Text is running text, in characters of one or more bytes, or lines of one width. It
has to beat each of two hypotheses of binary data:

- Records of up to 16 bytes. Each column is constant, lies in a range, or moves in small steps.
- Arbitrary values that recur, such as states. Against these each distinct byte counts only once.

All distributions and priors are written down, not fitted. They were checked on simulated numbers
and on validation text.
"""

import re
import string

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.sync import byte_models
from semosd_jax.modes.capture.sync.byte_models import as_ratios, mixture
from semosd_jax.modes.capture.sync.evidence import Evidence, log_mix, message_bytes, message_llrs
from semosd_jax.modes.capture.sync.windows import Windows

# Bytes that are judged together, and the log odds that they must reach. A short stretch finds text
# beside other data, but shows less of a record. Set on simulated numbers and on validation text.
_STRETCHES = (96, 7.0), (32, 12.0)
_NO_BLOCK = -3.0  # In nats. A window that fits the code worse than this is taken for a gap.
_SURE_BIT = 10.0  # The LLR that a bit of a decoded message is given.

_BYTES, _ASCII = np.arange(256), range(0x20, 0x7F)
_UTF8 = re.compile(rb"[\xc2-\xdf].|[\xe0-\xef]..?", re.DOTALL), range(0x80, 0xC0)
_EUC = re.compile(rb"[\xa1-\xfe].", re.DOTALL), range(0xA1, 0xFF)
_OTHERS = (" ", 0.06), (_ASCII, 0.06)
# Characters of several bytes: a pattern for one, the range of its later bytes, and a model of first
# bytes. Latin with accents, other alphabets, and East Asian scripts in UTF-8 and in EUC.
_SCRIPTS = [
    (*_UTF8, 0.9 * byte_models.TEXT[:, 0] / 256 + mixture((range(0xC3, 0xC6), 0.1))),
    (*_UTF8, mixture((range(0xCE, 0xDC), 0.7), (" ", 0.2), (_ASCII, 0.1))),
    (*_UTF8, mixture((range(0xE4, 0xEA), 0.72), (range(0xE0, 0xF0), 0.16), *_OTHERS)),
    (*_EUC, mixture((range(0xB0, 0xD8), 0.78), (range(0xA1, 0xA6), 0.1), *_OTHERS)),
]
_FIRST = np.hstack([byte_models.TEXT, as_ratios([first for _, _, first in _SCRIPTS])])
_LATER = as_ratios([mixture((later, 1)) for _, later, _ in _SCRIPTS])
_RARE = 0.15  # The share of a text's distinct bytes that its model does not expect.

_WIDTHS = np.arange(1, 17)  # Of a record, in bytes.
_WIDTH_PRIOR = 1 / _WIDTHS / (1 / _WIDTHS).sum()
_LINE_PRIOR = 0.1 * _WIDTH_PRIOR[3:]  # The prior that text is lines of each width from 4.
_CONSTANT, _STEPPING = 0.3, 0.15  # The priors that a column is constant, or moves in small steps.
_ONE_BAND = 0.2  # The odds that all columns are alike, as samples of one signal are.


def _bell(centre: float, deviation: float) -> Float[np.ndarray, " 256"]:
    """A Gaussian that wraps round, as the bytes of an integer do."""
    bell = np.exp(-0.5 * (((_BYTES - centre + 128) % 256 - 128) / deviation) ** 2)
    return bell / bell.sum()


def _ranges() -> tuple[Float[np.ndarray, "models 256"], Float[np.ndarray, " models"]]:
    """Models of a column of numbers, flat or bell-shaped, with a prior equal for each kind."""
    small = [1.0 * (2**bits > _BYTES) for bits in range(8)]
    kinds = [[*small, *(model[::-1] for model in small)]]
    for width in (16, 64, 256):
        kinds.append([1.0 * (_BYTES // width == index) for index in range(256 // width)])
    for deviation, step in ((1.2, 2), (3, 4), (6, 8), (12, 8), (24, 16)):
        kinds.append([_bell(at, deviation) for at in np.arange(step / 2 - 0.5, 256, step)])
    prior = [1 / len(kinds) / len(kind) for kind in kinds for _ in kind]
    return np.array([model / model.sum() for kind in kinds for model in kind]), np.array(prior)


def _columns() -> tuple[Float[np.ndarray, "256 models"], Float[np.ndarray, "models hypotheses"]]:
    """The byte models that a column may follow, and their prior under each hypothesis.

    The hypotheses are lines of each kind of text, records whose columns all lie in one band of 16
    values, and last any records.
    """
    (ranges, share), texts = _ranges(), byte_models.TEXT.T
    models = np.vstack([np.eye(256), ranges, texts / 256])
    is_range = np.pad(np.ones(len(ranges), bool), (256, len(texts)))

    def lies_in(values: np.ndarray) -> Bool[np.ndarray, " models"]:
        return models[:, values].sum(1) > 0.8

    # In a line a column is one character, any character, or a range that lies among the digits.
    priors, of_digits = [], is_range & lies_in(np.array(list(string.digits.encode())))
    for index, text in enumerate(texts):
        of_text = np.arange(len(models)) == len(models) - len(texts) + index
        varying = (of_text + of_digits / of_digits.sum()) * (1 - _CONSTANT) / 2
        priors.append(np.pad(_CONSTANT * text / 256, (0, len(models) - 256)) + varying)
    record = np.concatenate(
        [np.full(256, _CONSTANT / 256), (1 - _CONSTANT - _STEPPING) * share, np.zeros(len(texts))]
    )
    bands = [record * lies_in(np.arange(first, first + 16) % 256) for first in range(0, 256, 4)]
    priors += [band / band.sum() for band in bands]
    return as_ratios(list(models)), np.transpose([*priors, record])


_MODELS, _PRIOR = _columns()
_LINES = byte_models.TEXT.shape[1]  # How many of the hypotheses are text.
_STEPS = np.log(as_ratios([0.9 * _bell(0, size) + 0.1 / 256 for size in (0.3, 1, 2, 4, 8, 16)]))
# The columns of all widths, one after another.
_WIDTH_OF = np.repeat(_WIDTHS, _WIDTHS)
_PLACE_OF = np.concatenate([np.arange(width) for width in _WIDTHS])


def is_text(
    code: Code, windows: Windows, evidence: Evidence, path: Int[np.ndarray, " steps"]
) -> Bool[np.ndarray, " steps"]:
    """Which of the last steps lie in a stretch that is evidently text.

    `path` is the alignment to read in each of them. Earlier steps are read at the first alignment.
    """
    steps, earlier = len(windows.start), len(windows.start) - len(path)
    found, on = np.zeros(steps, bool), (np.arange(steps), np.pad(path, (earlier, 0)))
    if code.k % 8 == 0:
        # The nearest codeword is read where it is likely right, and zeros in a gap.
        llr = windows.values[on] * evidence.scale[on][:, None] * code.is_systematic
        signs = 1 - 2.0 * np.unpackbits(message_bytes(code, evidence.word[on]), axis=1)
        llr = np.where(evidence.lead[on][:, None] > 0, _SURE_BIT * signs, message_llrs(code, llr))
        llr = (llr * (evidence.by_code[on][:, None] > _NO_BLOCK)).astype(np.float32)
        for size, evident in _STRETCHES:
            length = min(max(8 * size // code.k, 1), steps)
            for first in [*range(earlier, steps - length, max(length // 2, 1)), steps - length]:
                own = slice(first, first + length)
                if not found[own].all():
                    found[own] |= text_odds(llr[own].reshape(-1, 8)) > evident
    return found[earlier:]


def text_odds(llr: Float[np.ndarray, "bytes 8"]) -> float:
    """The log odds that bytes are text, from the LLRs of their bits. Rows of zeros are left out."""
    data, is_heard = np.packbits(llr < 0), np.count_nonzero(llr, 1) > 0
    running = _as_running_text(llr, data.tobytes())
    once = 1 / np.maximum(np.bincount(data, is_heard, 256)[data], 1)
    distinct = log_mix(once @ np.log((1 - _RARE) * np.exp(running) + _RARE))
    if distinct < 0:  # Most binary data ends here, before the costly part.
        return float(distinct)
    by_width = _by_columns(llr, data, is_heard)
    lines = log_mix(by_width[:_LINES, -len(_LINE_PRIOR) :], _LINE_PRIOR)
    text = np.logaddexp(log_mix(running.sum(0)), log_mix(lines))
    records = log_mix(by_width[_LINES:], _WIDTH_PRIOR)
    binary = np.logaddexp(records[-1], np.log(_ONE_BAND) + log_mix(records[:-1]))
    return float(min(text - binary, distinct))


def _as_running_text(
    llr: Float[np.ndarray, "bytes 8"], data: bytes
) -> Float[np.ndarray, "bytes models"]:
    """Each byte's log likelihood ratio to uniform bytes, given the bytes before it."""
    ratios, later = byte_models.of_llrs(_FIRST, llr), byte_models.of_llrs(_LATER, llr)
    for column, (pattern, _, _) in enumerate(_SCRIPTS, -len(_SCRIPTS)):
        spans = (found.span() for found in pattern.finditer(data))
        places = [at for first, end in spans for at in range(first + 1, end)]
        ratios[places, column] = later[places, column]
    return ratios


def _by_columns(
    llr: Float[np.ndarray, "bytes 8"],
    data: UInt8[np.ndarray, " bytes"],
    is_heard: Bool[np.ndarray, " bytes"],
) -> Float[np.ndarray, "hypotheses widths"]:
    """The log likelihood ratio to uniform bytes of each hypothesis of `_columns`, by width."""
    places = np.arange(len(data))
    is_in = places % _WIDTH_OF[:, None] == _PLACE_OF[:, None]
    sums = is_in.astype(np.float32) @ byte_models.of_llrs(_MODELS, llr)
    best = sums.max(1, keepdims=True)
    columns = best + np.log(np.exp(sums - best, dtype=float) @ _PRIOR + 1e-300)

    before = places - _WIDTH_OF[:, None]
    follows = is_in & is_heard & is_heard[np.maximum(before, 0)] & (before >= 0)
    steps = np.einsum("cb,cbl->cl", follows, _STEPS[data - data[np.maximum(before, 0)]])
    columns[:, -1] = np.logaddexp(columns[:, -1], np.log(_STEPPING) + log_mix(steps))
    return np.add.reduceat(columns, np.flatnonzero(_PLACE_OF == 0)).T
