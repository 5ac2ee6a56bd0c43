"""From samples of any number type to real soft values, with zero as undecided."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Complex, Float, Num, Real

from semosd_jax.errors import InputError
from semosd_jax.io import files

# Samples in the order sent, and whether a message starts with them.
Runs = Iterable[tuple[Num[np.ndarray, " samples"], bool]]

_PIECE = 2**18  # The most values that are converted at once.
_PHASE_SYMBOLS = 128  # On each side. At an Es/N0 of -3 dB the phase is then good to 0.09 rad.


def soft_values(
    runs: Runs, name: str, n: int, is_typed: bool
) -> Iterator[tuple[Float[np.ndarray, " some"], bool]]:
    """The same runs, checked. A message that starts in an empty run starts in the next.

    With `is_typed`, values of a signed type keep their zero. Otherwise, as in text, values that
    start without a negative one may be unsigned levels, and are then centred.
    """
    carrier, middle, count, marked = None, None, 0, False
    for run, starts in _at_least(runs, name, n):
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
            elif middle is None:
                middle = _middle(values, name, is_typed and values.dtype.kind != "u")
            if middle and values.min() < 0:
                raise InputError(f"{name} began as unsigned values, but has negative ones later")
            yield values.astype(float) - (middle or 0), marked
            marked = False


def _at_least(runs: Runs, name: str, n: int) -> Runs:
    """Joins runs until one holds `n` samples that are not all alike, or a mark comes."""
    rest, held, marked, count = iter(runs), np.zeros(0, bool), False, 0
    for run, starts in rest:
        if starts and len(held):
            rest = itertools.chain([(run, starts)], rest)
            count += len(run)
            break
        held, marked = np.concatenate([held, run]) if len(held) else run, marked or starts
        count += len(run)
        varying = len(held) - int((held != held[0]).argmax() or len(held)) if len(held) else 0
        if varying + 16 >= n <= len(held) and varying:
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
    """The value that means undecided, judged by the first samples."""
    if first.dtype.kind == "b" or np.isin(first, (0, 1)).all():
        raise InputError(f"{name} holds only 0 and 1, so bits and not LLRs: map 0 to +1, 1 to -1")
    if first.min() < 0:
        return 0
    first = first[np.append(first[1:] != first[:-1], True) | (first != first[0])]  # Less a squelch.
    top, whole = float(first[np.isfinite(first)].max(initial=0)), (first == np.round(first)).all()
    middle = 0.0
    if 128 <= top <= 255:
        middle = 128
    elif 0 < top <= 1:
        middle = 0.5
    elif whole and 0 < top < 2**16:
        middle = 2**15 if top >= 2**15 else (2 ** int(top).bit_length() - 1) / 2
    two_sided = 0.05 < (first < middle).mean() < 0.95 and first.size >= 24
    if first.dtype.kind == "u" and first.itemsize <= 2:
        by_type = 2 ** (8 * first.itemsize - 1)
        if middle == by_type or not (two_sided or first.size < 24):
            return by_type
    # LLRs of the zero word are positive too, but they gather in the middle of their range.
    apart = whole or np.abs(first.astype(float) - middle).mean() > middle / 8
    if (two_sided and apart and not is_signed) or (middle and first.dtype.kind == "u"):
        files.note(
            f"{name} has no negative values, so they are taken as unsigned, with an offset of "
            f"{middle:g} for undecided"
        )
        return middle
    if first.size >= 24:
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
        if not np.isfinite(symbols).all() or np.abs(symbols.astype(complex)).max() > 1e100:
            raise InputError(f"{self._name} holds a complex sample that is infinite or too large")
        every = np.concatenate([self._latest, symbols])
        # Weighted by size and not by power, so that one loud sample cannot swamp the sums.
        squares = np.abs(every) * np.exp(2j * np.angle(every))

        def around(values: np.ndarray) -> np.ndarray:
            sums = np.convolve(values, np.ones(2 * _PHASE_SYMBOLS + 1))
            return sums[_PHASE_SYMBOLS + len(self._latest) :][: len(symbols)]

        total = around(squares)
        # Noise alone passes this with a chance of e^-9. Elsewhere the last phase holds.
        evident = np.abs(total) ** 2 > 9 * around(np.abs(squares) ** 2)
        doubled = np.unwrap(np.append(self._doubled, np.angle(total[evident])))
        doubled = doubled[np.maximum(np.cumsum(evident), int(evident.any()))]
        self._latest, self._doubled = every[-_PHASE_SYMBOLS:], float(doubled[-1])
        return (symbols * np.exp(-0.5j * doubled)).real
