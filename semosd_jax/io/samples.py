"""Which kind of sample a stream without a header holds."""

import re

import numpy as np

from semosd_jax.channels import magnitudes
from semosd_jax.errors import InputError
from semosd_jax.io import files

DTYPES = {"float32": "<f4", "int8": "i1", "uint8": "u1", "float64": "<f8", "int16": "<i2"}
SUFFIXES = {
    **dict.fromkeys((".f32", ".float32", ".fl32"), "float32"),
    **dict.fromkeys((".s8", ".i8", ".int8"), "int8"),
    **dict.fromkeys((".u8", ".uint8"), "uint8"),
    **dict.fromkeys((".f64", ".float64"), "float64"),
    **dict.fromkeys((".s16", ".i16", ".int16"), "int16"),
    **dict.fromkeys((".txt", ".csv", ".tsv"), "text"),
}


def guess_format(head: bytes, name: str) -> str:
    """`text` or one of `DTYPES`, from a stream's first bytes."""
    if _is_text(head):
        return "text"
    data = np.frombuffer(head, np.uint8)
    if _holds_floats(data, 4) and data[: len(data) // 8 * 8].reshape(-1, 8)[:, :4].any():
        return "float32"
    if _holds_floats(data, 8):
        return "float64"
    if _holds_floats(data[: len(data) // 4 * 4][::-1], 4):
        raise InputError(f"{name} looks like big-endian float32: write it as little-endian")
    low, high = (data[start::2].view(np.int8).astype(float) for start in (0, 1))
    if (high < 0).any() and 4 * np.abs(high).mean() < np.abs(low).mean():
        return "int16"
    return _kind_of_byte(data, name)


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


def _kind_of_byte(data: np.ndarray, name: str) -> str:
    """The wrong reading cuts the two bells apart at zero and joins them at their tails."""
    if np.isin(data, (0, 255)).all():
        return "uint8"
    losses = []
    for values in (data.view(np.int8), data.astype(int) - 128):
        histogram = magnitudes.Histogram.of(values)
        if len(histogram.counts) < 3:
            losses.append(0.0)
            continue
        fits = (magnitudes.scaled_awgn, magnitudes.scaled_fading, magnitudes.scaled_bursts)
        losses.append(min(fit(histogram).loss for fit in fits))
    kind, lead = "int8" if losses[0] < losses[1] else "uint8", abs(losses[0] - losses[1])
    if lead > max(5, min(losses) / 2):
        return kind
    if lead < 2:  # Either fits, so choose the one that leaves headroom.
        kind = "uint8" if 64 < np.median(np.abs(data.view(np.int8).astype(int))) < 126 else "int8"
    files.note(f"{name} could be int8 or uint8, and was read as {kind}: --sample_format says which")
    return kind
