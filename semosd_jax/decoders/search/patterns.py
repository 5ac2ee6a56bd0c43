"""Tables of test patterns, cut into tiles of one shape so that one loop serves every order.

A test error pattern is a list of basis bits to flip, from the least reliable up. It is split in
two halves: the first is its stem and the second its tail. A tile is a group of stems, each followed
by each of a group of tails, so one matrix product scores it. A tile may also pair a stem with a
tail that overlaps it. That gives a lighter pattern at too high a cost, which is harmless.
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from semosd_jax.errors import InputError

MAX_PATTERNS = 2_000_000_000
STEMS, TAILS = 256, 64


def bit_pattern_count(k: int, order: int) -> int:
    """The size of the bit-flip family (paper, eq. 20)."""
    return sum(math.comb(k, weight) for weight in range(order + 1))


def byte_pattern_count(message_bytes: int, omega: int, top_t: int) -> int:
    """The size of the byte-substitution family (paper, eq. 20)."""
    return sum(math.comb(message_bytes, weight) * top_t**weight for weight in range(omega + 1))


def check_pattern_count(count: int, limit: int, what: str, fix: str) -> None:
    """Refuses a search that would not finish."""
    if count > limit:
        shown = f"{count:,}" if count < 10**24 else f"about 1e{math.log10(count):.0f}"
        raise InputError(f"{what} has {shown} patterns a block, over the limit of {limit:,}: {fix}")


def subsets(bits: Iterable[int], weights: Iterable[int], width: int, padding: int) -> np.ndarray:
    """Every subset of `bits` of the given sizes, one a row, padded to `width`."""
    bits = list(bits)
    rows = [
        (*subset, *[padding] * (width - weight))
        for weight in weights
        for subset in itertools.combinations(bits, weight)
    ]
    return np.array(rows, np.int32).reshape(len(rows), width)


class Tiles(NamedTuple):
    """Tiles in the order to search them: lighter patterns first, then less reliable bits.

    Attributes:
      stems: Groups of `STEMS` stems.
      tails: Groups of `TAILS` tails.
      stem_group: The index of each tile's group of stems.
      tail_group: The index of each tile's group of tails.
      first_tail: The tile's first tail whose bits all come after those of one of its stems.
      cheapest: A pattern that costs no more than any new one in the tile.
      fresh: How many new patterns the tile has.
    """

    stems: Int[np.ndarray, "stem_groups stems low"]
    tails: Int[np.ndarray, "tail_groups tails high"]
    stem_group: Int[np.ndarray, " tiles"]
    tail_group: Int[np.ndarray, " tiles"]
    first_tail: Int[np.ndarray, " tiles"]
    cheapest: Int[np.ndarray, "tiles order"]
    fresh: Int[np.ndarray, " tiles"]


@functools.lru_cache(8)
def make_tiles(k: int, first: int, order: int) -> Tiles:
    """Tiles that cover every pattern of weight `first` (2 or more) to `order` on k bits."""
    stem_groups: list[np.ndarray] = []
    tail_groups: list[np.ndarray] = []
    tiles = []
    for weight in range(first, order + 1):
        high = weight // 2
        low = weight - high
        stems = subsets(range(k - high), [low], order - order // 2, k)
        stems = stems[np.argsort(stems[:, low - 1], kind="stable")]
        tails = subsets(range(low, k), [high], order // 2, k)
        # Stems are sorted by their top bit, so those that fit below a tail come first.
        fitting = np.searchsorted(stems[:, low - 1], tails[:, 0])
        stem_parts, tail_parts = grouped(stems, STEMS), grouped(tails, TAILS)
        stem_floor = stem_parts.min(1)[:, :low]
        found = []
        for tail_index, start in enumerate(range(0, len(tails), TAILS)):
            fit, own = fitting[start : start + TAILS], tails[start : start + TAILS, :high]
            for stem_index, skipped in enumerate(range(0, fit[-1], STEMS)):
                cheapest = [*stem_floor[stem_index], *own[fit > skipped].min(0)]
                count = np.clip(fit - skipped, 0, STEMS).sum()
                groups = len(stem_groups) + stem_index, len(tail_groups) + tail_index
                first_tail = np.argmax(fit > skipped)
                found.append((*groups, first_tail, cheapest + [k] * (order - weight), count))
        tiles += sorted(found, key=lambda tile: sum(tile[3]))
        stem_groups += list(stem_parts)
        tail_groups += list(tail_parts)
    columns = (np.array(column, np.int32) for column in zip(*tiles, strict=True))
    return Tiles(np.array(stem_groups), np.array(tail_groups), *columns)


def grouped(rows: np.ndarray, size: int) -> np.ndarray:
    """Patterns in groups of `size`, the last one repeated to fill up."""
    return np.pad(rows, [(0, -len(rows) % size), (0, 0)], "edge").reshape(-1, size, rows.shape[1])
