"""A matrix of zeros and ones from a file in any format."""

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import arrays, files, sparse_text, tables
from semosd_jax.io.sizes import check_either_way
from semosd_jax.io.sparse_text import Matrix

MAX_BYTES = 256 * 2**20  # The largest matrix that the limits allow, as float64.


def read_matrix(path: files.PathLike, named: str) -> Matrix:
    """The file's matrix, as bits. `named` matches its name in a workspace that holds several."""
    data = files.read_bytes(path, MAX_BYTES + 2**20)
    if kind := arrays.kind_of(data[:4096], path, files.suffix(path)):
        found = arrays.read_arrays(data, path, kind)
        values, form = arrays.choose(found, path, kind, _could_be_a_code, named, dtypes="biuf")
    elif listed := sparse_text.read(data, path):
        return listed
    else:
        values = tables.read_bits(files.decode_lines(data, path, errors="replace"), path)
        form = "text"
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{path} holds an array of shape {values.shape}, not a matrix")
    values = np.atleast_2d(values)
    check_either_way(str(path), *values.shape)
    if (wrong := (values != 0) & (values != 1)).any():
        row, column = divmod(int(wrong.argmax()), values.shape[1])
        hint = ""
        if 1 < values.max() < np.inf:
            hint = (
                "; a matrix of shifts needs the suffix .qc, and a first line of columns, rows and "
                "lifting size"
            )
        raise InputError(
            f"{path}, row {row + 1}, column {column + 1}: {values[row, column]:g} is not 0 or 1"
            + hint
        )
    return Matrix(values.astype(np.uint8), form)


def _could_be_a_code(values: np.ndarray) -> bool:
    is_matrix = values.ndim == 2 and min(values.shape) > 1
    return is_matrix and bool(values.any() and ((values == 0) | (values == 1)).all())
