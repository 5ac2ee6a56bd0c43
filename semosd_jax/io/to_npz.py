"""Converts a file on standard input to a `.npz` of dense arrays on standard output, with SciPy.

`arrays.py` runs this as a process of its own, because a damaged file can crash each reader here: a
bad type code in a `.mat`, an array of no rows in Matrix Market, or a negative last index pointer in
a sparse `.npz`. Its arguments are the kind of file and the most bytes that its arrays may take.
"""

import io
import math
import struct
import sys
import zipfile
import zlib
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse


def _check(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"it is too large: its arrays pass the limit of {limit // 2**20} MiB")


def _dense(values: Any) -> np.ndarray:
    if not scipy.sparse.issparse(values):
        return values
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)  # toarray trusts the indices.
    return values.toarray()


def from_mat(data: bytes, limit: int) -> dict[str, Any]:
    """The numeric variables, and the numeric fields of structs. Objects are passed over."""
    _check(_unpacked_size(data), limit)
    pending, found = list(scipy.io.loadmat(io.BytesIO(data)).items()), {}
    for name, value in pending:
        if name.startswith("__") or isinstance(value, scipy.io.matlab.MatlabOpaque):
            continue
        if scipy.sparse.issparse(value) or np.asarray(value).dtype.kind in "biufc":
            found[name] = value
        elif getattr(value, "size", 0) == 1 and value.dtype.names:
            pending += [(f"{name}.{field}", value[field].item()) for field in value.dtype.names]
    return found


def _unpacked_size(data: bytes) -> int:
    """The declared size of the variables in a file of version 5 or 7, before any is unpacked."""
    order, at, total = "<" if data[126:128] == b"IM" else ">", 128, 0
    while data.startswith(b"MATLAB") and at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        tag = data[at : at + 8]
        if kind == 15:  # Compressed, with a tag of its own inside.
            tag = zlib.decompressobj().decompress(data[at + 8 : at + 4096], 8)
        total, at = total + struct.unpack(f"{order}II", tag)[1], at + 8 + size
    return total


def from_sparse(data: bytes, limit: int) -> dict[str, Any]:
    """The matrix of `scipy.sparse.save_npz`. The caller has checked the archive's size."""
    return {"": scipy.sparse.load_npz(io.BytesIO(data))}


def from_matrix_market(data: bytes, limit: int) -> dict[str, Any]:
    """The one matrix."""
    rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
    _check(8 * max(rows * columns, entries), limit)
    return {"": scipy.io.mmread(io.BytesIO(data))}


if __name__ == "__main__":
    read = {"mat": from_mat, "sparse": from_sparse, "mtx": from_matrix_market}[sys.argv[1]]
    limit = int(sys.argv[2])
    try:
        found = read(sys.stdin.buffer.read(), limit)
        _check(8 * sum(math.prod(values.shape) for values in found.values()), limit)
        # Not `np.savez`, which takes a variable named `file` for its own argument.
        with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
            for name, values in found.items():
                if 0 not in values.shape:
                    with archive.open(f"{name}.npy", "w") as member:
                        np.save(member, _dense(values), allow_pickle=False)
    except Exception as error:  # Each reader has its own, and all mean the same here.
        sys.exit(f"cause: {' '.join(str(error).split())}")
