"""Raw samples: their types, the suffixes that name those, and their values."""

from collections.abc import Iterable

import numpy as np

from semosd_jax.io import files
from semosd_jax.io.soft_values.symbols import Runs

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
    # Audio tools mean 16 bits by `.raw`. Some radio programs do not, so the reading is announced.
    **dict.fromkeys((".s16", ".i16", ".int16", ".raw"), "int16"),
    **dict.fromkeys((".u16", ".uint16"), "uint16"),
    **dict.fromkeys((".cf32", ".fc32", ".c64", ".cfile", ".complex64"), "complex64"),
    **dict.fromkeys((".cf64", ".fc64", ".c128"), "complex128"),
    **dict.fromkeys((".cs8", ".ci8", ".sc8"), "complex_int8"),
    **dict.fromkeys((".cu8",), "complex_uint8"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), "complex_int16"),
}


def read_raw(pieces: Iterable[bytes], name: str, sample_format: str) -> Runs:
    """The samples in pieces of any length, of one of `FORMATS`."""
    dtype, rest = np.dtype(FORMATS[sample_format]), b""
    for piece in pieces:
        data = rest + piece
        whole = len(data) // dtype.itemsize
        rest, values = data[whole * dtype.itemsize :], np.frombuffer(data, dtype, whole)
        if values.ndim == 2:  # Whole numbers for I and Q, which if unsigned are centred.
            middle = np.iinfo(values.dtype).max / 2 * (values.dtype.kind == "u")
            values = (values - middle).astype(np.float32).view(np.complex64)[:, 0]
        yield values, False
    if rest:
        files.note(f"{name} ends in the middle of a {sample_format} value")
