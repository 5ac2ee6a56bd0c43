"""The matrices in a file from Octave's `save`, which is text by default."""

import math
import re

import numpy as np

from semosd_jax.io import files

_REAL_MATRIX = re.compile(r"(global )?(sparse )?(bool |float |u?int\d+ )?matrix")


def read_matrices(text: str, path: files.PathLike) -> dict[str, np.ndarray]:
    """Each real matrix, full or sparse, by name. Scalars, strings and the like are left out."""
    found, count = {}, 0
    # A variable is lines such as `# name: H` and `# rows: 3`, and then its numbers.
    for variable in re.split(r"(?m)^(?=[#%] ?name:)", text)[1:]:
        keywords = dict(re.findall(r"(?m)^[#%] ?(\w+): ?(.*)", variable))
        if not _REAL_MATRIX.fullmatch(keywords.get("type", "")):
            continue
        problem = f"{path}: variable {keywords['name'][:40]!r} is cut short or damaged"
        with files.refusing(problem, KeyError, ValueError, OverflowError, TypeError):
            cells = re.finditer(r"\S+", re.sub(r"(?m)^[#%].*", "", variable))
            numbers = np.fromiter((float(cell[0]) for cell in cells), float)
            if "ndims" in keywords:
                sizes, numbers = np.split(numbers, [int(keywords["ndims"])])
                shape = tuple(map(int, sizes[:32]))
            else:
                shape = int(keywords["rows"]), int(keywords["columns"])
            if not shape or min(shape) < 0:
                raise ValueError("it has no sizes")
            count += max(math.prod(shape), *shape)
            files.check_limit(path, 8 * count, files.MAX_FILE_BYTES)
            if math.prod(shape) > 1:
                found[keywords["name"]] = _matrix(keywords, shape, numbers)
    return found


def _matrix(keywords: dict[str, str], shape: tuple[int, ...], numbers: np.ndarray) -> np.ndarray:
    if "sparse" not in keywords["type"]:
        # Under `ndims`, which logical and integer matrices use, values run down the columns.
        return numbers.reshape(shape, order="F" if "ndims" in keywords else "C")
    entries = numbers.reshape(int(keywords["nnz"]), 3)  # Row and column, from 1, and value.
    places = entries[:, :2]
    if len(shape) != 2 or not ((places >= 1) & (places <= shape)).all():
        raise ValueError("an index is out of range")
    matrix = np.zeros(shape)
    matrix[tuple(places.astype(int).T - 1)] = entries[:, 2]
    return matrix
