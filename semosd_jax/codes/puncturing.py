"""Which bits of a codeword are left out."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from semosd_jax.errors import InputError, check_integer

Puncture = int | str | Sequence[int] | Int[np.ndarray, " positions"]


def positions(
    puncture: Puncture, n: int, parity: Int[np.ndarray, " checks"]
) -> Int[np.ndarray, " positions"]:
    """The sorted positions that `Code.punctured` drops, given those of the `parity` bits."""
    if isinstance(puncture, str):
        puncture = _parse(puncture, n)
    if not isinstance(puncture, Sequence | np.ndarray):
        check_integer("the number of bits to puncture", puncture, 0, len(parity) - 1)
        return np.sort(parity)[len(parity) - puncture :]
    for place in puncture:
        check_integer("a position to puncture", place, 0, n - 1)
    return np.unique(np.array(puncture, int))


def _parse(text: str, n: int) -> int | list[int]:
    """The count of `8`, or the positions of `0:15,127`."""
    if re.fullmatch(r"[0-9]{1,9}", text.strip()):
        return int(text)
    places: list[int] = []
    for part in text.strip().removesuffix(",").split(","):
        match = re.fullmatch(r"([0-9]{1,9})(?:[:-]([0-9]{1,9}))?", part.strip())
        if not match or (last := int(match[2] or match[1])) < int(match[1]):
            raise InputError(
                f"cannot puncture {text[:40]!r}: give a number of parity bits, such as 8, or "
                "positions from 0, such as 0:15,127"
            )
        check_integer("a position to puncture", last, 0, n - 1)
        places += range(int(match[1]), last + 1)
    return places
