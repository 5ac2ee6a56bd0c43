"""Writes LLRs in the formats that captures are read from, with marks where messages start.

A `.npy` has its marks in a second array, which `numpy.load` passes over. In text a blank line
between messages is read as a mark too, but not a stray one, or one after every block.
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.io
from jaxtyping import Float

from semosd_jax.io import files

# The name of the array that counts the values before each message, or a comment before each.
MARK = "message_start_v1"
TEXT_SUFFIXES = (".txt", ".csv", ".tsv")

_TEXT_HEADER = "soft_values_v1"  # A first comment, which names the format where no suffix does.


def save_llr(
    path: Path, llr: Float[np.ndarray, "*rows values"], starts: Sequence[int], in_text: bool
) -> None:
    """Writes LLRs as `.npy`, `.mat` or raw `.f32` if the suffix says so, and otherwise as text.

    Args:
      path: The file.
      llr: A row for each block, or one vector.
      starts: The number of values before each message. Raw samples cannot hold them.
      in_text: Text gets the starts too. They are comments, which not every reader of tables skips.
    """
    stream, suffix = io.BytesIO(), path.suffix.lower()
    if suffix == ".npy":
        np.save(stream, llr)
        if starts:  # As a second array, which `np.load` of the path passes over.
            np.save(stream, np.array([(start,) for start in starts], [(MARK, np.int64)]))
    elif suffix == ".mat":
        scipy.io.savemat(stream, {"llr": llr} | ({MARK: np.array(starts)} if starts else {}))
    elif suffix == ".f32":
        stream.write(llr.astype("<f4").tobytes())
        if starts and in_text:
            files.note(f"{path} cannot mark where messages start, as .npy, .mat and text can")
    else:
        if suffix not in TEXT_SUFFIXES:
            stream.write(f"# {_TEXT_HEADER}\n".encode())
        rows = llr.reshape(len(llr), -1)
        cuts = [start // rows.shape[1] for start in starts] if in_text else []
        for index, part in enumerate(np.split(rows, cuts)):
            delimiter = "," if suffix == ".csv" else "\t"
            np.savetxt(stream, part, "%.9g", delimiter, header=MARK * (index > 0))
    files.write_bytes(path, stream.getvalue())


def has_text_header(head: bytes) -> bool:
    """Whether a file starts with one of the comments that `save_llr` writes."""
    text = head[:256].decode(files.marked_encoding(head) or "utf-8", "replace")
    return bool(re.match(rf"[\ufeff\s]*# ({_TEXT_HEADER}|{MARK})", text))
