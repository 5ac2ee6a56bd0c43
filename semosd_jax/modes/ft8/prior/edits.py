"""The part of the prior in which a station sends its last message again, with some fields changed.

It serves every message type. The type and the sender's call stay. Each other field f changes
independently with a probability c_f, and is then drawn bit by bit around its old value:

    P(m | last) = prod_f (1 - c_f) [m_f = last_f] + c_f prod_(i in f) sigmoid(+-k_i),

with + where bit i is kept. Without these terms an exact repeat would have no close competitor, and
would be shown in place of a message with a new partner or the next serial number.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.decoders.fields import Proposals
from semosd_jax.modes.ft8.prior.forecast import Forecast

SENDERS = 8  # Only the last messages of so many of the likeliest senders count.
FAMILIES = 3  # The sets of changed fields that are proposed for a signal.


class _Change(NamedTuple):
    """How a field changes: c_f, and k_i of its first and last bit. The others are interpolated."""

    changes: float
    first: float = 0.0
    last: float = 0.0


# Set by judgement: the logs hold few messages of the rarer types, and many of those are false.
_KEPT = _Change(0.0)
_CALL = _Change(0.35, 0.3)
_CHOICE = _Change(0.25)  # Such as R, or a signal's strength.
_NUMBER = _Change(0.3, 4.0)  # A report or a serial number mostly keeps its high bits.
_OWN = _Change(0.03)  # A station's class, section or locator.
_TEXT, _DIGITS = _Change(0.25, 0.7, 0.7), _Change(0.25, 1.5, 1.5)
_STANDARD = ((28, _CALL), (30, _KEPT), (1, _CHOICE), (15, _NUMBER))
_FIELD_DAY = ((28, _CALL), (28, _KEPT), (1, _CHOICE), (7, _OWN), (7, _OWN))
# The widths and fields of each type, by its tag as in `formats`.
_TYPES = {
    "001": _STANDARD,
    "010": _STANDARD,
    "011": ((1, _CHOICE), (28, _CALL), (28, _KEPT), (1, _CHOICE), (3, _CHOICE), (13, _NUMBER)),
    "100": ((12, _CALL), (58, _CALL), (1, _KEPT), (2, _CHOICE)),
    "101": ((12, _CALL), (22, _KEPT), (1, _CHOICE), (3, _CHOICE), (11, _NUMBER), (25, _OWN)),
    "000000": ((17, _TEXT), (18, _TEXT), (18, _TEXT), (18, _TEXT)),
    "001000": ((28, _CALL), (28, _CALL), (10, _KEPT), (5, _CHOICE)),
    "011000": _FIELD_DAY,
    "100000": _FIELD_DAY,
    "101000": ((15, _DIGITS), (16, _DIGITS), (20, _DIGITS), (20, _DIGITS)),
}
_FIELDS = 6  # Field 0 has all the bits that never change.
_SUBSETS = np.array(list(itertools.product([False], *[[False, True]] * (_FIELDS - 1))))


def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By a message's last six bits: which field each bit is in, its k_i, and each field's c_f."""
    field_of, keeps = np.zeros((64, 77), int), np.zeros((64, 77), np.float32)
    changes = np.zeros((64, _FIELDS), np.float32)
    for tag, fields in _TYPES.items():
        rows, start, index = slice(int(tag, 2), None, 2 ** len(tag)), 0, 0
        for width, field in fields:
            if field.changes:
                index += 1
                field_of[rows, start : start + width], changes[rows, index] = index, field.changes
                keeps[rows, start : start + width] = np.linspace(field.first, field.last, width)
            start += width
    return (field_of[:, None] == np.arange(_FIELDS)[:, None]).astype(np.float32), keeps, changes


_MEMBERS, _KEEPS, _CHANGES = _tables()


class _Last(NamedTuple):
    """The last messages of the likeliest senders.

    Attributes:
      log_weight: log P(this sender, and that it edits its last message).
      bits: That message.
      members: 1 for the bits of each field.
      llr: The a-priori LLR of each bit if its field changes.
      changes: Each field's c_f.
    """

    log_weight: Float[Array, " senders"]
    bits: Int[Array, "senders 77"]
    members: Float[Array, "senders fields 77"]
    llr: Float[Array, "senders 77"]
    changes: Float[Array, "senders fields"]

    def by_field(self, values: Float[Array, "senders 77"]) -> Float[Array, "senders fields"]:
        """The sums over each field's bits."""
        return (self.members * values[:, None]).sum(2)


def _likeliest(forecast: Forecast, senders: Float[Array, " rows"]) -> _Last:
    """The last messages of the `SENDERS` rows that are likeliest to send an edit."""
    log_weight, rows = jax.lax.top_k(senders + jnp.log(forecast.edits), SENDERS)
    bits = forecast.last[rows].astype(jnp.int32)
    tag = bits[:, -6:] @ (1 << np.arange(6, dtype=np.int32)[::-1])
    members, keeps, changes = (jnp.asarray(table)[tag] for table in (_MEMBERS, _KEEPS, _CHANGES))
    return _Last(log_weight, bits, members, keeps * (1 - 2 * bits), changes)


def log_prob(
    forecast: Forecast, senders: Float[Array, " rows"], messages: UInt8[Array, "count 77"]
) -> Float[Array, " count"]:
    """log P(message, as an edit), given the log probability of each row as the sender."""
    last, ones = _likeliest(forecast, senders), jnp.asarray(messages, jnp.float32)
    # The number of changed bits and the log probability of a new value are linear in the bits.
    slopes = jnp.stack([1.0 - 2 * last.bits, -last.llr])[:, :, None] * last.members[None]
    changed, drawn = jnp.einsum("psfi,ci->psfc", slopes, ones)
    changed += last.by_field(last.bits.astype(jnp.float32))[..., None]
    drawn += last.by_field(jax.nn.log_sigmoid(last.llr))[..., None]
    changes = last.changes[..., None]
    prob = ((1 - changes) * (changed < 0.5) + changes * jnp.exp(drawn)).prod(1)
    return jnp.log(jnp.exp(last.log_weight) @ prob)


def propose(
    forecast: Forecast, senders: Float[Array, " rows"], llr: Float[Array, " 77"]
) -> tuple[Proposals, Float[Array, ""]]:
    """The exact repeats, a-priori LLRs for the likeliest changes, and the mass of them all."""
    last = _likeliest(forecast, senders)
    zero, one = (jax.nn.log_sigmoid(sign * llr)[None] for sign in (1, -1))
    kept = last.by_field(jnp.where(last.bits == 1, one, zero))
    drawn = last.by_field(
        jnp.logaddexp(zero + jax.nn.log_sigmoid(last.llr), one + jax.nn.log_sigmoid(-last.llr))
    )

    def by_subset(if_changed: Array, if_kept: Array) -> Float[Array, "senders subsets"]:
        return jnp.where(_SUBSETS[None], if_changed[:, None], if_kept[:, None]).sum(2)

    weights = last.log_weight[:, None] + by_subset(jnp.log(last.changes), jnp.log1p(-last.changes))
    _, best = jax.lax.top_k((weights + by_subset(drawn, kept))[:, 1:].ravel(), FAMILIES)
    sender, subset = jnp.divmod(best, len(_SUBSETS) - 1)
    is_free = (last.members[sender] * jnp.asarray(_SUBSETS)[subset + 1, :, None]).any(1)
    rows = jnp.where(is_free, last.llr[sender], jnp.where(last.bits[sender], -jnp.inf, jnp.inf))
    log_weight = weights[sender, subset + 1]
    total = jnp.exp(weights[:, 0]).sum() + jnp.exp(log_weight).sum()
    return Proposals(last.bits.astype(jnp.uint8), rows, log_weight), total
