"""A linear encoder as a state machine that reads its message a byte at a time.

A code bit is *due* at the last message byte that it depends on, and is then weighed against the
channel. The state is the codeword of the bytes so far. So the generator matrix is all that is
needed, whether the code is terminated, tail-biting, punctured or has a CRC.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.bits import BYTE_BITS, multiply_mod2, to_bits
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import hard_decision, log_evidence
from semosd_jax.decoders.search.batching import take_rows


@functools.lru_cache(16)
def _due(code: Code) -> tuple[UInt8[np.ndarray, "bytes 8 n"], Int[np.ndarray, " n"]]:
    """The generator's rows by byte, and the byte at which each column is due."""
    rows = code.generator[:, code.columns].reshape(code.message_bytes, 8, code.n)
    return rows, len(rows) - 1 - rows[::-1].max(1).argmax(0)


def is_sequential(code: Code) -> bool:
    """Whether a code checks its message as it goes.

    That is so if a fifth of its checks are due by half way. In a short tail-biting code they are
    not, but it does not send its message, and most of its bits depend on one or two bytes.
    """
    (rows, due), half = _due(code), code.message_bytes // 2
    is_local = not code.is_systematic and (rows.max(1).sum(0) <= 2).mean() >= 0.75
    return bool(is_local or 5 * ((due < half).sum() - 8 * half) >= code.n - code.k)


class LinearEncoder(NamedTuple):
    """The `Machine` of a code and its LLRs, which are in the order of `code.columns`."""

    code: Code
    llr: Float[Array, "batch n"]

    def start(self, width: int) -> UInt8[Array, "rows n"]:
        """See `Machine`. A state is held as its difference from the hard decision."""
        return jnp.repeat(hard_decision(self.llr), width, 0)

    def branches(self, state: UInt8[Array, "rows n"], step: Array) -> Float[Array, "rows 256"]:
        """See `Machine`."""
        rows, due = _due(self.code)
        is_due = due == np.arange(len(rows))[:, None]
        # Every step takes as many columns. Those that are not due get no weight.
        columns = np.argsort(~is_due, 1, kind="stable")[:, : is_due.sum(1).max()]
        own = jnp.asarray(columns, jnp.int32)[step]
        size = jnp.where(jnp.asarray(is_due)[step][None], jnp.abs(self.llr), 0)[:, own]
        weight = jnp.repeat(size, width := len(state) // len(size), 0)
        flips = multiply_mod2(jnp.asarray(BYTE_BITS), jnp.asarray(rows)[step][:, own]).T
        # Sums of terms that are never negative: a huge LLR cannot cancel a small one.
        against = jnp.hstack([weight * state[:, own], weight * (1 - state[:, own])])
        distance = against @ jnp.vstack([1 - flips, flips]).astype(jnp.float32)
        return jnp.repeat(log_evidence(size), width)[:, None] - distance

    def follow(self, state: Array, step: Array, parent: Array, symbol: Array) -> Array:
        """See `Machine`."""
        rows = jnp.asarray(_due(self.code)[0])[step]
        return take_rows(state, parent) ^ multiply_mod2(to_bits(symbol[:, None]), rows)
