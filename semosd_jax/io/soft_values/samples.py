"""Binary samples, either raw or in a WAV or FLAC file."""

import tempfile
from collections.abc import Iterable

import numpy as np
import soundfile

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.soft_values.symbols import Runs

# For each sample format, its NumPy type and the suffixes that name it.
FORMATS = {
    "float32": ("<f4", ".f32 .float32 .fl32"),
    "float64": ("<f8", ".f64 .float64"),
    "int8": ("i1", ".s8 .i8 .int8"),
    "uint8": ("u1", ".u8 .uint8"),
    # Audio tools mean 16 bits by `.raw`. Some radio programs do not, so the reading is announced.
    "int16": ("<i2", ".s16 .i16 .int16 .raw"),
    "uint16": ("<u2", ".u16 .uint16"),
    "complex64": ("<c8", ".cf32 .fc32 .c64 .cfile .complex64"),
    "complex128": ("<c16", ".cf64 .fc64 .c128"),
    "complex_int8": ("(2,)i1", ".cs8 .ci8 .sc8"),
    "complex_uint8": ("(2,)u1", ".cu8"),
    "complex_int16": ("(2,)<i2", ".cs16 .ci16 .sc16"),
}
SUFFIXES = {suffix: name for name, (_, own) in FORMATS.items() for suffix in own.split()}
SOUND_HEADER = rb"(?s)(RIFF|RIFX|RF64)....WAVE|fLaC"


def read_raw(pieces: Iterable[bytes], name: str, sample_format: str) -> Runs:
    """Samples of one of `FORMATS`, from bytes that come in pieces of any length."""
    dtype, rest = np.dtype(FORMATS[sample_format][0]), b""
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


def read_sound(data: bytes, name: str) -> Runs:
    """The samples of a WAV or FLAC file, at a full scale of 1. Two channels are I and Q."""
    # Through a file, since in a Python stream a bad offset in a header prints a traceback.
    with tempfile.TemporaryFile() as copy, files.refusing(f"{name} is damaged", RuntimeError):
        copy.write(data)
        copy.seek(0)
        with soundfile.SoundFile(copy.fileno(), closefd=False) as sound:
            if (count := sound.channels) > 2:
                raise InputError(f"{name} has {count} channels: keep one, or two of I and Q")
            while len(part := sound.read(2**18, "float32", always_2d=True)):
                files.check_limit(name, 2 * count * sound.tell(), files.MAX_FILE_BYTES)  # As int16.
                yield (part.view(np.complex64) if count == 2 else part)[:, 0], False
