"""Writes LLRs in the formats that captures are read from."""

import io
from pathlib import Path

import numpy as np
import scipy.io
from jaxtyping import Float

from semosd_jax.io import files


def save_llr(path: Path, llr: Float[np.ndarray, "blocks n"]) -> None:
    """By its suffix as `.npy`, `.mat` or raw `.f32`, and otherwise as text."""
    stream = io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(stream, llr)
    elif path.suffix.lower() == ".mat":
        scipy.io.savemat(stream, {"llr": llr})
    elif path.suffix.lower() == ".f32":
        stream.write(llr.astype("<f4").tobytes())
    else:
        np.savetxt(stream, llr, "%.9g", "," if path.suffix.lower() == ".csv" else "\t")
    files.write_bytes(path, stream.getvalue())
