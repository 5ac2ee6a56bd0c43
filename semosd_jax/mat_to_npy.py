"""Converts a `.mat` on standard input to a `.npy` on standard output.

`tables.py` runs this file as a process of its own, because a damaged file can crash SciPy's reader.
Its one argument is the most bytes that the matrix may take.
"""

import io
import math
import sys

import numpy as np
import scipy.io
import scipy.sparse


def only_matrix(data: bytes, limit: int) -> np.ndarray:
    """The file's one numeric variable that is not a scalar."""
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("it is a MATLAB 7.3 (HDF5) file: save it with -v7")
    shapes = {
        name: shape
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(data))
        if kind not in ("char", "cell", "struct", "object", "function") and math.prod(shape) > 1
    }
    if len(shapes) != 1:
        raise ValueError(f"it must hold one matrix, and has {', '.join(shapes) or 'none'}")
    ((name, shape),) = shapes.items()
    if 8 * math.prod(shape) > limit:
        raise ValueError(f"{name} takes more than the limit of {limit // 2**20} MiB")
    values = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
    if scipy.sparse.issparse(values):
        values.check_format(full_check=True)  # toarray trusts the indices.
        return values.toarray()
    return np.asarray(values)


if __name__ == "__main__":
    converted = io.BytesIO()
    matrix = only_matrix(sys.stdin.buffer.read(), int(sys.argv[1]))
    np.save(converted, matrix, allow_pickle=False)
    sys.stdout.buffer.write(converted.getvalue())
