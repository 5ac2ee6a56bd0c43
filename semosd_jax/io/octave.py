"""The matrices in a file from Octave's `save`, which is text by default."""

import array
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files

_KEYWORD = re.compile(r"\s*[#%]\s*(\w+):(.*)")
_REAL_MATRIX = re.compile(r"(global )?(sparse )?(bool |float |u?int\d+ )?matrix")


def variables(lines: Iterable[tuple[int, str]], path: files.PathLike) -> dict[str, np.ndarray]:
    """Each real matrix, full or sparse, by name. Scalars, strings and the like are left out."""
    found, count = {}, 0
    for keywords, numbers in _sections(lines, path):
        problem = f"{path}: variable {keywords['name'][:40]!r} is cut short or damaged"
        with files.refusing(problem, KeyError, ValueError, OverflowError, TypeError):
            shape, values = _shape(keywords, numbers)
            count += max(math.prod(shape), *shape)
            files.check_limit(path, 8 * count, files.MAX_FILE_BYTES)
            if math.prod(shape) > 1:
                found[keywords["name"]] = _matrix(keywords, shape, values)
    return found


def _sections(
    lines: Iterable[tuple[int, str]], path: files.PathLike
) -> Iterator[tuple[dict[str, str], np.ndarray]]:
    keywords: dict[str, str] = {}
    numbers, wanted = array.array("d"), False
    for number, line in lines:
        if match := _KEYWORD.match(line):
            if match[1] == "name":
                if wanted:
                    yield keywords, np.array(numbers)
                keywords, numbers = {}, array.array("d")
            keywords[match[1]] = match[2].strip()
            wanted = "name" in keywords and bool(_REAL_MATRIX.fullmatch(keywords.get("type", "")))
        elif wanted and not line.lstrip().startswith(("#", "%")):
            try:
                numbers.extend(float(cell[0]) for cell in re.finditer(r"\S+", line))
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {summary(error)}") from None
            files.check_limit(path, 8 * len(numbers), files.MAX_FILE_BYTES)
    if wanted:
        yield keywords, np.array(numbers)


def _shape(keywords: dict[str, str], numbers: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    if "ndims" in keywords:
        count = int(keywords["ndims"])
        shape, numbers = tuple(map(int, numbers[:count][:32])), numbers[count:]
    else:
        shape = int(keywords["rows"]), int(keywords["columns"])
    if not shape or min(shape) < 0:
        raise ValueError("it has no sizes")
    return shape, numbers


def _matrix(keywords: dict[str, str], shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    if "sparse" not in keywords["type"]:
        # Under `ndims`, which logical and integer matrices use, values run down the columns.
        return values.reshape(shape, order="F" if "ndims" in keywords else "C")
    entries = values.reshape(int(keywords["nnz"]), 3)
    places = entries[:, :2]
    if len(shape) != 2 or not ((places >= 1) & (places <= shape)).all():
        raise ValueError("an index is out of range")
    matrix = np.zeros(shape)
    matrix[tuple(places.astype(int).T - 1)] = entries[:, 2]
    return matrix
