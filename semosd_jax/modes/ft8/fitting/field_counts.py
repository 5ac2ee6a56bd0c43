"""The FT8 prior's distributions of calls, grids and reports, from smoothed counts.

Each station counts once, however much it sends. The logs are of a few places on earth, so every
distribution is mixed with a uniform one, for the others.
"""

from collections.abc import Sequence

import numpy as np

from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.history.memory import Observation
from semosd_jax.modes.ft8.history.parts import PREFIXES, TAILS, call_field
from semosd_jax.modes.ft8.messages import calls
from semosd_jax.modes.ft8.messages.calls import FIRST_STANDARD
from semosd_jax.modes.ft8.messages.exchanges import REPORTS
from semosd_jax.modes.ft8.messages.formats import Kind

# The weight of the uniform distribution in each mixture.
FLAT_CALLS, FLAT_FIELDS, FLAT_SQUARES, FLAT_REPORTS = 0.2, 0.15, 0.3, 0.02
MIN_STATIONS = 3  # A prefix with fewer shares a region with those of the same first character.
REPORT_SPREAD_DB = 4.0  # Mean change of a report that is sent anew, in the European log.


def _smoothed(counts: np.ndarray, strength: float, backoff: np.ndarray | None = None) -> np.ndarray:
    """Frequencies along the last axis, after `strength` more counts, by default spread evenly."""
    counts = counts + strength * (1 / counts.shape[-1] if backoff is None else backoff)
    return counts / counts.sum(-1, keepdims=True)


def _with_flat(prob: np.ndarray, share: float) -> np.ndarray:
    """`prob` mixed along its last axis with a `share` of the uniform distribution."""
    return ((1 - share) * prob + share / prob.shape[-1]).astype(np.float32)


def _table(shape: tuple[int, ...], *indices: np.ndarray) -> np.ndarray:
    """How often each combination of `indices` occurs."""
    counts = np.zeros(shape)
    np.add.at(counts, indices, 1)
    return counts


def share(events: Sequence[bool]) -> np.ndarray:
    """The share of events that are true, by Laplace's rule."""
    return np.array((sum(events) + 1) / (len(events) + 2), np.float32)


def fit_calls(observations: Sequence[Observation]) -> dict[str, np.ndarray]:
    """The distribution of standard calls: `heads`, `tails` and `portable` of `Weights`."""
    roles = "sender", "addressee"
    named = {one.message.calls.get(role) for one in observations for role in roles}
    fields = np.array([call_field(call.text) for call in named if call and call.text], int)
    fields = fields[fields >= 4 * FIRST_STANDARD]
    head, tail = np.divmod(fields // 4 - FIRST_STANDARD, TAILS)
    counts = _table((PREFIXES, 10), *np.divmod(head, 10))
    heads = _smoothed(counts.sum(1), 1)[:, None] * _smoothed(counts, 5)
    letters = np.count_nonzero([tail // 27**2, tail // 27 % 27, tail % 27], axis=0)
    prefixes = (calls.to_text(each, calls.STANDARD_PLACES[:2]).strip() for each in range(PREFIXES))
    valid = np.repeat([calls.is_standard(f"{prefix}1A") for prefix in prefixes], 10)
    mixed = np.zeros(len(valid), np.float32)
    mixed[valid] = _with_flat(_smoothed(heads.ravel()[valid], 0), FLAT_CALLS)
    return {
        "heads": mixed,
        "tails": np.append(0, _smoothed(_table((3,), letters - 1), 10)).astype(np.float32),
        "portable": share((fields % 4 == 2).tolist()),
    }


def fit_grids(observations: Sequence[Observation]) -> dict[str, np.ndarray]:
    """The distribution of grids: `grid_fields`, `grid_squares` and `regions` of `Weights`."""
    located = {
        call_field(message.sender.text): message.ending
        for _, message, _ in observations
        if message.form == parts.GRID_FORM and message.sender and message.sender.text
    }
    fields, grids = np.array(list(located.items()), int).reshape(-1, 2).T
    prefix = np.maximum(fields // 4 - FIRST_STANDARD, 0) // (10 * TAILS)
    letters, digits = np.divmod(grids, 100)
    counts = _table((PREFIXES, 324), prefix, letters)
    # The first character of a prefix, which for a prefix of one letter is in the second place.
    first, second = np.divmod(np.arange(PREFIXES), 36)
    initial = np.where(first > 0, first, np.where(second > 0, second + 1, 0))
    world = _with_flat(_smoothed(counts.sum(0), 1), 0.5)
    wide = _smoothed(_table((37, 324), initial[prefix], letters), 5, world)
    own = np.flatnonzero(counts.sum(1) >= MIN_STATIONS)
    regions = initial.copy()
    regions[own] = len(wide) + np.arange(len(own))
    narrow = _smoothed(counts[own], 2, wide[initial[own]])
    squares = _smoothed(_table((324, 100), letters, digits), 50)
    return {
        "grid_fields": _with_flat(np.concatenate([wide, narrow]), FLAT_FIELDS),
        "grid_squares": _with_flat(squares, FLAT_SQUARES),
        "regions": regions.astype(np.int32),
    }


def fit_reports(pairs: Sequence[tuple[int, int]]) -> np.ndarray:
    """P(report | last) from pairs (last or -1, report): a mixture of same, nearby and any."""
    last, report = np.array(pairs, int).reshape(-1, 2).T
    decibels = (np.arange(REPORTS) + 20) % REPORTS
    distance = np.abs(decibels[:, None] - decibels[None, :])
    counts = _table((REPORTS,), report[last < 0])
    first = _smoothed(counts @ _smoothed(np.exp(-2.0 * distance), 0), 20)
    changed = _smoothed(np.exp(-distance / REPORT_SPREAD_DB) * (distance > 0), 0)
    same = share((last == report)[last >= 0].tolist())
    again = same * np.eye(REPORTS) + (1 - same) * (0.8 * changed + 0.2 * first)
    return _with_flat(np.vstack([again, first]), FLAT_REPORTS)


def fit_marginals(observations: Sequence[Observation]) -> np.ndarray:
    """The LLRs of `Weights.marginals`, halved for calls and grids to suit other continents."""
    groups: list[dict[bytes, np.ndarray]] = [{}, {}, {}]
    type_4_endings = []
    for heard, message, exact in observations:
        if is_type_4 := message.form >= parts.SENDER_IN_FULL:
            type_4_endings.append(heard.bits[70:74])
        if exact and message.kind == Kind.STANDARD:
            groups[2 if is_type_4 else int(message.cq >= 0)][heard.bits.tobytes()] = heard.bits
    ones = np.array([sum(group.values(), np.full(77, 0.5)) / (len(group) + 1) for group in groups])
    # In type 4 the flag for CQ belongs to few distinct messages, which are sent many times.
    ones[2, 70:74] = sum(type_4_endings, np.ones(4)) / (len(type_4_endings) + 2)
    llr = np.log((1 - ones) / ones)
    llr[0, :28] /= 2
    llr[:2, 29:57] /= 2
    llr[:2, 59:74] /= 2
    llr[2, :12] = llr[2, 30:70] = 0
    llr[:2, 74] = np.inf
    llr[1, :8] = llr[1, 28] = np.inf  # Every token is below 2^20.
    llr[2, 74:] = -np.inf, np.inf, np.inf
    return llr.astype(np.float32)
