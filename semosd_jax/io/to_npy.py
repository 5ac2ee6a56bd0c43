"""Converts a `.mat`, `.npz` or Matrix Market file on standard input to `.npy` on standard output.

`arrays.py` runs this file as a process of its own, because a damaged file can crash SciPy's
readers. Its arguments are the kind of file and the most bytes that its arrays may take. It writes
a line of JSON with each array's name and length, and then the arrays.
"""

import io
import json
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


def _dense(values: Any, limit: int) -> np.ndarray:
    if not scipy.sparse.issparse(values):
        return np.asarray(values)
    _check(8 * max(math.prod(values.shape), *values.shape), limit)
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)  # toarray trusts the indices.
    return values.toarray()


def from_mat(data: bytes, limit: int) -> dict[str, np.ndarray]:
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
    _check(8 * sum(math.prod(np.shape(value)) for value in found.values()), limit)
    return {name: _dense(value, limit) for name, value in found.items()}


def _unpacked_size(data: bytes) -> int:
    """What the variables of a file of version 5 or 7 say that they take, before any is unpacked."""
    order, at, total = "<" if data[126:128] == b"IM" else ">", 128, 0
    while data.startswith(b"MATLAB") and at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        tag = data[at : at + 8]
        if kind == 15:  # Compressed, with a tag of its own inside.
            tag = zlib.decompressobj().decompress(data[at + 8 : at + 4096], 8)
        total, at = total + struct.unpack(f"{order}II", tag)[1], at + 8 + size
    return total


def from_npz(data: bytes, limit: int) -> dict[str, np.ndarray]:
    """The matrix of `scipy.sparse.save_npz`, or the arrays of `numpy.savez`."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check(sum(member.file_size for member in archive.infolist()), limit)
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError("it is a zip or a spreadsheet, not a .npz: save it as .npy or .csv")
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if not {"format", "shape", "data"} <= set(arrays):
            return dict(arrays)
    return {"": _dense(scipy.sparse.load_npz(io.BytesIO(data)), limit)}


def from_matrix_market(data: bytes, limit: int) -> dict[str, np.ndarray]:
    """The one matrix."""
    rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
    _check(8 * max(rows * columns, entries), limit)
    return {"": _dense(scipy.io.mmread(io.BytesIO(data)), limit)}


if __name__ == "__main__":
    read = {"mat": from_mat, "npz": from_npz, "mtx": from_matrix_market}[sys.argv[1]]
    converted, lengths = io.BytesIO(), {}
    try:
        for name, values in read(sys.stdin.buffer.read(), int(sys.argv[2])).items():
            if values.dtype.kind in "biufc" and values.size:
                start = converted.tell()
                np.save(converted, values, allow_pickle=False)
                lengths[name] = converted.tell() - start
    except Exception as error:  # Each reader has its own, and all mean the same here.
        sys.exit(f"cause: {' '.join(str(error).split())}")
    sys.stdout.buffer.writelines([json.dumps(lengths).encode(), b"\n", converted.getbuffer()])
