"""A matrix of zeros and ones from a file in any format."""

import array
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from semosd_jax.codes.linear import check_binary, check_size
from semosd_jax.codes.matrices import ldpc_formats
from semosd_jax.codes.matrices.ldpc_formats import MatrixFile
from semosd_jax.errors import InputError
from semosd_jax.io import arrays, files, tables

_MAX_BYTES = 257 * 2**20  # The largest matrix that the limits allow, as float64 with a header.
_WHOLE = re.compile(r"[0-9]{1,9}")
_QC_HINT = "; shifts need the suffix .qc, and a first line of columns, rows and lifting size"


def read_matrix(path: files.PathLike, named: str) -> MatrixFile:
    """A file's matrix, as bits. `named` matches its name in a workspace that holds several."""
    data, suffixes = files.read_bytes(path, _MAX_BYTES), Path(path).name.lower().split(".")[1:]
    lines = files.decode_lines(data, path, errors="replace")
    if kind := arrays.kind_of(data[:4096], path, files.suffix(path)):
        found = arrays.read_arrays(data, path, kind)
        values, form = arrays.choose(found, path, kind, _could_be_a_code, named)
    elif {"qc", "alist"} & set(suffixes) or ldpc_formats.has_alist_header(data[: 2**20], path):
        files.check_limit(path, len(data), ldpc_formats.MAX_BYTES)
        read = ldpc_formats.read_quasi_cyclic if "qc" in suffixes else ldpc_formats.read_alist
        return read(lines, path)
    else:
        values, form = _read_table(lines, path), "text"
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{path} holds an array of shape {values.shape}, not a matrix")
    values = np.atleast_2d(values)
    check_size(str(path), *sorted(values.shape))  # It may yet turn out to be transposed.
    hint = _QC_HINT if 1 < values.max() < np.inf else ""
    return MatrixFile(check_binary(values, str(path), hint), form)


def _could_be_a_code(values: np.ndarray) -> bool:
    is_matrix = values.ndim == 2 and min(values.shape) > 1
    return is_matrix and bool(values.any() and ((values == 0) | (values == 1)).all())


def _read_table(lines: files.Lines, path: files.PathLike) -> Float[np.ndarray, "rows columns"]:
    """A matrix in text, whose rows may be unbroken digits and may stand under its sizes."""
    parser, values, width = tables.RowParser(path, binary=True), array.array("d"), 0
    sizes: list[int] = []
    for number, line in lines:
        if not (cells := parser.cells(number, line)):
            continue
        may_be_sizes = not width and len(sizes) + len(cells) <= 3
        if may_be_sizes and all(map(_WHOLE.fullmatch, cells)) and max(map(int, cells)) > 1:
            sizes += map(int, cells)
            continue
        width = width or len(cells)
        check_size(str(path), *sorted((parser.rows + 1, width)))
        values.extend(parser.row(number, line, cells, width))
    if not (rows := parser.rows):
        raise InputError(f"{path} holds no rows of numbers")
    # Sizes are the shape, or n and k: of a whole matrix, or of its parity part.
    meant = ({rows, width}, {width, abs(width - rows)}, {rows + width, width}, {rows + width, rows})
    if sizes and not any(set(sizes) <= pair or pair <= set(sizes) for pair in meant):
        raise InputError(
            f"{path} starts with the sizes {' '.join(map(str, sizes))}, but has {rows} rows of "
            f"{width}: it is cut short, or no matrix of 0 and 1"
        )
    return np.frombuffer(values).reshape(rows, width)
