"""From samples of any number type to real soft values, with zero as undecided."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Complex, Float, Num, Real

from semosd_jax.errors import InputError
from semosd_jax.io import files

# Arrays of samples in the order sent, each with whether a message starts at its first.
Runs = Iterable[tuple[Num[np.ndarray, " samples"], bool]]

_PIECE = 2**18  # The most values that are converted at once.
_ENOUGH = 24  # Fewer samples than this are not taken to show whether their range is two-sided.
_PHASE_SYMBOLS = 128  # On each side. At an Es/N0 of -3 dB the phase is then good to 0.09 rad.


def split_at(samples: Num[np.ndarray, " samples"], starts: Sequence[float]) -> Runs:
    """Samples as runs, with a message that starts at each index of `starts`."""
    parts = np.split(samples, np.array(starts, int))
    return ((part, index > 0) for index, part in enumerate(parts))


def soft_values(runs: Runs, name: str, n: int, is_typed: bool, bits: bool = False) -> Runs:
    """Runs of samples as real floats that are centred on zero. None of these runs is empty.

    `is_typed` says that the samples' type tells whether they are signed. Otherwise, as in text,
    values that start without a negative one may be unsigned levels, and are then centred. Only
    with `bits` may they be 0 and 1, which says nothing of which bit is positive.
    """
    carrier, middle, count, marked = None, None, 0, False
    for run, starts in _with_a_whole_first_block(runs, name, n):
        marked |= starts
        for start in range(0, len(run), _PIECE):
            values = run[start : start + _PIECE]
            if len(missing := np.flatnonzero(np.isnan(values))):
                row, column = divmod(count + int(missing[0]), n)
                raise InputError(
                    f"{name}, row {row + 1}, column {column + 1}: NaN; write 0 for an erased bit"
                )
            count += len(values)
            if values.dtype.kind == "c":
                carrier = carrier or _Carrier(name)
                values, middle = carrier.project(values), 0.0
            if middle is None and values.min() == values.max() >= 0:
                values = np.zeros(len(values))  # A closed squelch shows nothing of the range.
            elif middle is None and bits and np.isin(values, (0, 1)).all():
                middle = 0.5
            elif middle is None:
                middle = _middle(values, name, is_typed and values.dtype.kind != "u")
            if middle and values.min() < 0:
                raise InputError(f"{name} began as unsigned values, but has negative ones later")
            yield values.astype(float) - (middle or 0), marked
            marked = False


def _with_a_whole_first_block(runs: Runs, name: str, n: int) -> Runs:
    """The runs, with the first ones joined until they show the samples' range or a mark comes."""
    rest, held, marked, count = iter(runs), np.zeros(0, bool), False, 0
    for run, starts in rest:
        if starts and len(held):
            rest = itertools.chain([(run, starts)], rest)
            count += len(run)
            break
        held, marked = np.concatenate([held, run]) if len(held) else run, marked or starts
        count += len(run)
        # The samples after any constant start, such as a closed squelch gives.
        varying = len(held) - int((held != held[0]).argmax() or len(held)) if len(held) else 0
        if len(held) >= n and varying >= max(n - 16, 1):
            break
        if len(held) >= n and not varying:
            yield held, marked
            held, marked = held[:0], False
    else:
        if count < n:
            cause = f"{count} values, not {n}" if count else "no rows of numbers"
            raise InputError(f"{name} holds {cause}")
    yield held, marked
    yield from rest


def _middle(first: Real[np.ndarray, " samples"], name: str, is_signed: bool) -> float:
    """The sample value that favours neither bit, judged by a capture's first samples."""
    if first.dtype.kind == "b" or np.isin(first, (0, 1)).all():
        raise InputError(f"{name} holds only 0 and 1, so bits and not LLRs: map 0 to +1, 1 to -1")
    if first.min() < 0:
        return 0
    # Repeats of the first value are left out, since a closed squelch gives those.
    first = first[np.append(first[1:] != first[:-1], True) | (first != first[0])]
    top, whole = float(first[np.isfinite(first)].max(initial=0)), (first == np.round(first)).all()
    middle = 0.0
    if 128 <= top <= 255:
        middle = 128
    elif 0 < top <= 1:
        middle = 0.5
    elif whole and 0 < top < 2**16:
        middle = 2**15 if top >= 2**15 else (2 ** int(top).bit_length() - 1) / 2
    two_sided = 0.05 < (first < middle).mean() < 0.95 and first.size >= _ENOUGH
    if first.dtype.kind == "u" and first.itemsize <= 2:
        by_type = 2 ** (8 * first.itemsize - 1)
        if middle == by_type or not (two_sided or first.size < _ENOUGH):
            return by_type
    # LLRs of the zero word are positive too, but they gather in the middle of their range.
    apart = whole or np.abs(first.astype(float) - middle).mean() > middle / 8
    if (two_sided and apart and not is_signed) or (middle and first.dtype.kind == "u"):
        files.note(
            f"{name} has no negative values, so they are taken as unsigned, with an offset of "
            f"{middle:g} for undecided"
        )
        return middle
    if first.size >= _ENOUGH:
        files.note(
            f"{name} starts with no negative values, so every bit there reads as the same: if "
            "they are unsigned, subtract their offset, or give raw ones such a --sample_format"
        )
    return 0


class _Carrier:
    """Follows the phase of BPSK symbols, up to a half turn, by the mean of their squares."""

    def __init__(self, name: str) -> None:
        self._name, self._latest, self._doubled = name, np.zeros(0, complex), 0.0
        files.note(f"{name} is complex, and is taken as BPSK with one sample a symbol")

    def project(self, symbols: Complex[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
        """The next symbols' components along the carrier."""
        if not np.isfinite(symbols).all() or np.abs(symbols.astype(complex)).max() > 1e100:
            raise InputError(f"{self._name} holds a complex sample that is infinite or too large")
        every = np.concatenate([self._latest, symbols])
        # Weighted by size and not by power, so that one loud sample cannot swamp the sums.
        squares = np.abs(every) * np.exp(2j * np.angle(every))

        def window_sums(values: np.ndarray) -> np.ndarray:
            sums = np.convolve(values, np.ones(2 * _PHASE_SYMBOLS + 1))
            return sums[_PHASE_SYMBOLS + len(self._latest) :][: len(symbols)]

        total = window_sums(squares)
        # Noise alone passes this with a chance of e^-9. Elsewhere the last phase holds.
        evident = np.abs(total) ** 2 > 9 * window_sums(np.abs(squares) ** 2)
        doubled = np.unwrap(np.append(self._doubled, np.angle(total[evident])))
        doubled = doubled[np.maximum(np.cumsum(evident), int(evident.any()))]
        self._latest, self._doubled = every[-_PHASE_SYMBOLS:], float(doubled[-1])
        return (symbols * np.exp(-0.5j * doubled)).real
