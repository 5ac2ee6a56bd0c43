"""From a call's bits to its station, and the probability of the bits if the station is unknown.

Every spelling of a call has an int32 key. That of a 28-bit field is `parts.call_field`, whose
last two bits are never 3; short hashes and calls in full get the keys that end in 3.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from semosd_jax.modes.ft8.history import records
from semosd_jax.modes.ft8.history.parts import TAILS
from semosd_jax.modes.ft8.messages.calls import FIRST_HASH, FIRST_STANDARD
from semosd_jax.modes.ft8.messages.formats import Kind
from semosd_jax.modes.ft8.prior.weights import Weights

# Set by judgement, since the logs have few or false examples.
HASHED_STANDARD = 0.003  # A standard call that is hashed all the same.
ROVER = 2e-4  # /R. Half of all random words have it, so it marks a false decode.
# P(number of characters) of a call in full.
FULL_LENGTHS = np.array([0, 0, 0, 0.005, 0.02, 0.04, 0.15, 0.29, 0.25, 0.18, 0.05, 0.015])

_BUCKET_BITS, _TRIES = 13, 3
_MULTIPLIERS = np.array([1640531527, 1103515245, 625341585], np.int32)


class Directory(NamedTuple):
    """The stations' spellings, and a hash table from their keys to their rows.

    Attributes:
      field: The `parts.call_field` of the call, or -1.
      short: The 12-bit hash, or -1.
      full: The call in full as two halves of 29 bits, or -1.
      table: A key and its row in each bucket. A key is in one of three buckets.
    """

    field: Int[Any, " rows"]
    short: Int[Any, " rows"]
    full: Int[Any, "rows 2"]
    table: Int[Any, "buckets 2"]


def short_key(value: Any, bits: int) -> Any:
    """The key of a hash of 10 or 12 bits."""
    return 4 * (2**bits + value) + 3


def full_key(high: Any, low: Any) -> Any:
    """The key of a call in full. Several calls share it."""
    return 4 * (2**27 + ((high ^ low) & (2**27 - 1))) + 3


def _bucket(keys: Any, attempt: int) -> Any:
    """The bucket of each key at one of its `_TRIES`, by multiplicative hashing."""
    return (keys * _MULTIPLIERS[attempt]) >> (32 - _BUCKET_BITS) & (2**_BUCKET_BITS - 1)


def make_directory(stations: np.ndarray) -> Directory:
    """The directory of a memory's rows. A hash that several have stands for the first of them."""
    named = (stations["key"] >= 0) & (stations["key"] < records.ANONYMOUS)
    key, spelt = stations["key"], stations["full"] >= 0
    full = np.where(spelt, np.divmod(stations["full"], 2**29), -1).astype(np.int32)
    spellings = [
        (stations["field"], named),
        (4 * (FIRST_HASH + key), named),
        (full_key(*full), spelt),
        (short_key(key >> 10, 12), named),
        (short_key(key >> 12, 10), named & (stations["kind"] == Kind.DXPEDITION)),
        (short_key(key >> 12, 10), named),
    ]
    keys = np.concatenate([keys[valid] for keys, valid in spellings])
    rows = np.concatenate([np.flatnonzero(valid) for _, valid in spellings])
    left = np.sort(np.unique(keys, return_index=True)[1])
    table = np.full((2**_BUCKET_BITS, 2), -1, np.int32)
    # A key that finds all its buckets taken is left out, and is scored as an unknown call. The
    # likeliest spellings go first, and the table is at most a sixth full.
    for part in np.split(left, np.searchsorted(left, [named.sum(), 2 * named.sum() + spelt.sum()])):
        for attempt in range(_TRIES):
            buckets, first = np.unique(_bucket(keys[part], attempt), return_index=True)
            free = table[buckets, 0] < 0
            placed = part[first[free]]
            table[buckets[free]] = np.stack([keys[placed], rows[placed]], axis=1)
            part = np.delete(part, first[free])
    return Directory(stations["field"].copy(), np.where(named, key >> 10, -1), full.T.copy(), table)


def look_up(directory: Directory, keys: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The row of each key's station, or -1."""
    rows = jnp.full_like(keys, -1)
    for attempt in range(_TRIES):
        entry = directory.table[_bucket(keys, attempt)]
        rows = jnp.where(entry[..., 0] == keys, entry[..., 1], rows)
    return rows


def own_field_prob(field: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The probability that a standard message spells a station as its `Directory.field`."""
    return jnp.where(field >= 4 * FIRST_STANDARD, 1 - HASHED_STANDARD, 1.0) * (field >= 0)


def field_prob(weights: Weights, field: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """P(field | an unknown station), which sums to 1 over the standard calls and over the hashes.

    A standard call has P(prefix, digit) P(number of letters) 26^-letters P(/R, /P or neither).
    """
    number = jnp.maximum((field >> 2) - FIRST_STANDARD, 0)
    head, tail, flag = lax.div(number, TAILS), lax.rem(number, TAILS), field & 3
    first, second, third = tail >= 27**2, lax.rem(tail, 27**2) >= 27, lax.rem(tail, 27) > 0
    letters = first.astype(int) + second + third
    each = weights.tails / 26.0 ** np.arange(4, dtype=np.float32)
    suffix = jnp.where(flag == 1, ROVER, weights.portable)
    suffix = jnp.where(flag == 0, 1 - weights.portable - ROVER, suffix)
    call = weights.heads[head] * each[letters] * suffix
    call *= (first >= second) & (second >= third)
    hashed = (field >= 4 * FIRST_HASH) & (flag == 0)
    return jnp.where(field >= 4 * FIRST_STANDARD, call, hashed * 2.0**-22)


def full_prob(high: Int[Array, "*batch"], low: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """P(call in full | an unknown station): a length, then uniform characters."""
    value = high.astype(jnp.float32) * 2.0**29 + low
    prob = jnp.zeros_like(value)
    for length in range(3, 12):
        each = FULL_LENGTHS[length] / (37 * 38.0 ** (length - 1))
        prob = jnp.where(value >= 38.0 ** (length - 1), float(each), prob)
    return prob * (value < 38.0**11)
