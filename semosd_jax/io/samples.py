"""Which kind of sample a stream without a header holds."""

import re

import numpy as np

from semosd_jax.channels import magnitudes
from semosd_jax.errors import InputError
from semosd_jax.io import files

FORMATS = {
    "float32": "<f4", "float64": "<f8", "int8": "i1", "uint8": "u1", "int16": "<i2",
    "uint16": "<u2", "complex64": "<c8", "complex128": "<c16", "complex_int8": "(2,)i1",
    "complex_uint8": "(2,)u1", "complex_int16": "(2,)<i2",
}  # fmt: skip
SUFFIXES = {
    **dict.fromkeys((".f32", ".float32", ".fl32"), "float32"),
    **dict.fromkeys((".s8", ".i8", ".int8"), "int8"),
    **dict.fromkeys((".u8", ".uint8"), "uint8"),
    **dict.fromkeys((".f64", ".float64"), "float64"),
    **dict.fromkeys((".s16", ".i16", ".int16"), "int16"),
    **dict.fromkeys((".u16", ".uint16"), "uint16"),
    **dict.fromkeys((".cf32", ".fc32", ".c64", ".cfile", ".complex64"), "complex64"),
    **dict.fromkeys((".cf64", ".fc64", ".c128"), "complex128"),
    **dict.fromkeys((".cs8", ".ci8", ".sc8"), "complex_int8"),
    **dict.fromkeys((".cu8",), "complex_uint8"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), "complex_int16"),
    **dict.fromkeys((".txt", ".csv", ".tsv"), "text"),
}


def guess_format(head: bytes, name: str) -> str:
    """`text` or one of `FORMATS`, from a stream's first bytes."""
    if _is_text(head):
        return "text"
    data = np.frombuffer(head, np.uint8)
    if _holds_floats(data, 4) and data[: len(data) // 8 * 8].reshape(-1, 8)[:, :4].any():
        return "complex64" if _holds_pairs(head, "<f4") else "float32"
    if _holds_floats(data, 8):
        return "complex128" if _holds_pairs(head, "<f8") else "float64"
    if _holds_floats(data[: len(data) // 4 * 4][::-1], 4):
        raise InputError(f"{name} looks like big-endian float32: write it as little-endian")
    if _holds_words(data):
        words = data[: len(data) // 2 * 2].view("<i2")
        is_small = (np.abs(words.astype(int)) < 2**11).mean() > 0.9 and (words < 0).any()
        kind = "int16" if is_small else _signedness(data[1::2], name, 16)
        return "complex_int16" if kind == "int16" and _holds_pairs(head, "<i2") else kind
    return _signedness(data, name, 8)


def _holds_pairs(head: bytes, dtype: str) -> bool:
    """Whether every other value is evidently smaller, as Q is beside I. No data makes it so."""
    size = np.dtype(dtype).itemsize
    pairs = np.abs(np.frombuffer(head, dtype, len(head) // size // 2 * 2).reshape(-1, 2))
    # An erased bit may stand at every other place, but the noise of a carrier is not zero.
    first, second = pairs[pairs.all(1)].T
    lead = abs(int((first > second).sum()) - int((first < second).sum()))
    return lead > max(5 * len(first) ** 0.5, len(first) / 6)


def _holds_words(data: np.ndarray) -> bool:
    """Whether the bytes at even places follow another law than the rest, whatever their signs."""
    sizes = np.abs(data[: len(data) // 2 * 2].view(np.int8).astype(int)).reshape(-1, 2)
    if len(sizes) and (data[1::2] > 127).any() and 4 * sizes[:, 1].mean() < sizes[:, 0].mean():
        return True
    low, high = (np.bincount(own // 16, minlength=9) for own in sizes.T)
    chi_square = ((low - high) ** 2 / np.maximum(low + high, 1)).sum()
    # With 8 degrees of freedom, chance passes 42 once in a million. Low bytes are near uniform.
    return bool(chi_square > 42 + len(sizes) / 100 and low[2:6].sum() > 0.25 * low[1:7].sum())


def _is_text(head: bytes) -> bool:
    text = head.decode(files.marked_encoding(head) or "utf-8", "replace")[:-1]
    if re.search(r"[\x00-\x08\x0e-\x19\x1b-\x1f\x7f]", text):
        return False
    plain = sum(character.isascii() for character in text)
    # A title may be in a code page, or in another script.
    return plain >= 0.9 * len(text) or ("\ufffd" not in text and plain > len(text) / 4)


def _holds_floats(data: np.ndarray, size: int) -> bool:
    """Whether the last byte of each sample, and no other, is the exponent of a moderate number."""
    samples = data[: len(data) // size * size].reshape(-1, size) & 0x7F
    samples = samples[samples.any(1)]
    low, high = (0x30, 0x4F) if size == 4 else (0x3E, 0x41)
    moderate = (low <= samples) & (samples <= high)
    infinite = (samples[:, -1] == 0x7F) & ~samples[:, :-2].any(1)
    if len(samples) < 2:
        return False
    return bool((moderate[:, -1] | infinite).mean() > 0.95 and moderate[:, :-1].mean() < 0.7)


def _signedness(data: np.ndarray, name: str, bits: int) -> str:
    """From the top bytes. The wrong reading cuts the two bells apart and joins their tails."""
    signed, unsigned = f"int{bits}", f"uint{bits}"
    if np.isin(data, (0, 255)).all() or (data < 128).all():
        return unsigned
    losses = []
    for values in (data.view(np.int8), data.astype(int) - 128):
        histogram = magnitudes.Histogram.of(values)
        if len(histogram.counts) < 3:
            losses.append(0.0)
            continue
        fits = (magnitudes.scaled_awgn, magnitudes.scaled_fading, magnitudes.scaled_bursts)
        losses.append(min(fit(histogram).loss for fit in fits))
    kind, lead = signed if losses[0] < losses[1] else unsigned, abs(losses[0] - losses[1])
    if lead > max(5, min(losses) / 2):
        return kind
    if lead < 2:  # Either fits, so choose the one that leaves headroom.
        kind = unsigned if 64 < np.median(np.abs(data.view(np.int8).astype(int))) < 126 else signed
    files.note(
        f"{name} could be {signed} or {unsigned}, and was read as {kind}: --sample_format says "
        "which"
    )
    return kind
