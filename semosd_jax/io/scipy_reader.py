"""Converts a file on standard input to a `.npz` of dense arrays on standard output, with SciPy.

`arrays.py` runs this as a process of its own, because a damaged file can crash each reader here: a
bad type code in a `.mat`, an array of no rows in Matrix Market, or a negative last index pointer in
a sparse `.npz`. Its arguments are the kind of file and the most bytes that its arrays may take.
"""

import io
import math
import struct
import sys
import zlib
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"it is too large: its arrays pass the limit of {limit // 2**20} MiB")


def _dense(values: Any) -> np.ndarray:
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)  # toarray trusts the indices.
    return values.toarray() if scipy.sparse.issparse(values) else values


def _read(data: bytes, kind: str, limit: int) -> dict[str, Any]:
    """The file's numeric arrays by name, full or sparse. Objects in a `.mat` are passed over."""
    if kind == ".npz":  # The caller has checked the archive's size.
        return {"": scipy.sparse.load_npz(io.BytesIO(data))}
    if kind == "Matrix Market":
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
        _check_size(8 * max(rows * columns, entries), limit)
        return {"": scipy.io.mmread(io.BytesIO(data))}
    _check_size(_unpacked_size(data), limit)
    pending, found = list(scipy.io.loadmat(io.BytesIO(data)).items()), {}
    for name, value in pending:
        if name.startswith("__") or isinstance(value, scipy.io.matlab.MatlabOpaque):
            continue
        if scipy.sparse.issparse(value) or np.asarray(value).dtype.kind in "biufc":
            found[name] = value
        elif getattr(value, "size", 0) == 1 and value.dtype.names:  # A struct.
            pending += [(f"{name}.{field}", value[field].item()) for field in value.dtype.names]
    return found


def _unpacked_size(data: bytes) -> int:
    """The declared size of the variables in a `.mat` of version 5 or 7, before any is unpacked."""
    order, at, total = "<" if data[126:128] == b"IM" else ">", 128, 0
    while data.startswith(b"MATLAB") and at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        tag = data[at : at + 8]
        if kind == 15:  # Compressed, with a tag of its own inside.
            tag = zlib.decompressobj().decompress(data[at + 8 : at + 4096], 8)
        total, at = total + struct.unpack(f"{order}II", tag)[1], at + 8 + size
    return total


if __name__ == "__main__":
    try:
        found = _read(sys.stdin.buffer.read(), sys.argv[1], limit := int(sys.argv[2]))
        _check_size(8 * sum(math.prod(values.shape) for values in found.values()), limit)
        # With a prefix, since `np.savez` would take a variable named `file` for its own argument.
        dense = {f"_{name}": _dense(own) for name, own in found.items() if 0 not in own.shape}
        np.savez(sys.stdout.buffer, allow_pickle=False, **dense)
    except Exception as error:  # Each reader has its own, and all mean the same here.
        sys.exit(f"cause: {' '.join(str(error).split())}")
