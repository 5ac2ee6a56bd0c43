"""Soft values or symbols in a WAV or FLAC file."""

import re
import tempfile

import numpy as np
import soundfile

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.soft_values.symbols import Runs

_PIECE = 2**18  # Samples read at once.


def is_sound(head: bytes) -> bool:
    """Whether a file with these first bytes is WAV or FLAC."""
    return bool(re.match(rb"(RIFF|RIFX|RF64)....WAVE|fLaC", head, re.DOTALL))


def read_sound(data: bytes, name: str) -> Runs:
    """One channel is soft values, and two are I and Q. Whole numbers get a full scale of 1."""
    # Through a file, since in a Python stream a bad offset in a header prints a traceback.
    with tempfile.TemporaryFile() as copy:
        copy.write(data)
        copy.seek(0)
        try:
            with soundfile.SoundFile(copy.fileno(), closefd=False) as sound:
                if sound.channels > 2:
                    raise InputError(
                        f"{name} has {sound.channels} channels: keep one of soft values, or two "
                        "of I and Q"
                    )
                parts = []
                while len(part := sound.read(_PIECE, "float32", always_2d=True)):
                    parts.append((part.view(np.complex64) if part.shape[1] == 2 else part)[:, 0])
                    as_int16 = len(parts) * part.nbytes // 2
                    files.check_limit(name, as_int16, files.MAX_FILE_BYTES)
        except soundfile.LibsndfileError as error:
            raise InputError(f"{name} is damaged: {error.error_string}") from None
    return ((part, False) for part in parts)
