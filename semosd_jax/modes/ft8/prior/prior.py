"""The semantic prior of FT8: a distribution over all 77-bit words at one place in one slot.

A standard message m (types 1, 2 and 4) from a sender s to an addressee a has

    P(m) = P(s) P(kind | s) P(a | s) P(form | s, a) P(ending | form, s, a) P(spelling of s and a).

A known station has one spelling in each form, and an unknown one a distribution over calls. The
contests and DXpeditions have the same first three factors, and are uniform in their other bits.
Kinds that name no sender are uniform. To all that are added the terms of `edits`, for messages
near the last one of s. No two terms share any mass, so the sum over all words is at most 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from semosd_jax.decoders.fields import Proposals
from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.messages.calls import FIRST_HASH, FIRST_STANDARD, TOKENS_END
from semosd_jax.modes.ft8.messages.formats import FORMATS, Kind
from semosd_jax.modes.ft8.prior import edits, endings, families, spelling
from semosd_jax.modes.ft8.prior.features import CQ, UNKNOWN, UNKNOWN_COMPOUND
from semosd_jax.modes.ft8.prior.forecast import Forecast

UNIFORM_MASS = 1e-5  # Spread over all words, for valid ones that no program should send.
_LOG_2 = float(np.log(2))
# Bits that are uniform in each `Kind`. Field Day has two types, and a DXpedition a second call.
_UNIFORM_BITS = np.array([0, 5, 16, 18, 74, 71, 71], np.float32)
# The `Kind` for each value of a message's last six bits, or -1 if no type has them.
_KINDS = np.full(64, -1, np.int32)
for _format in FORMATS:
    _KINDS[int(_format.tag, 2) :: 2 ** len(_format.tag)] = _format.kind
_CHUNKS = np.zeros((77, 5), np.float32)  # Sums of 16 bits are exact in float32.
_CHUNKS[np.arange(77), np.arange(77) // 16] = 2.0 ** (15 - np.arange(77) % 16)

Reader = Callable[[int, int], Int[Array, " count"]]


class SignalPrior(NamedTuple):
    """The `fields.FieldPrior` of a signal at one place: a frequency and a time offset.

    Attributes:
      forecast: The predictive distribution of the whole slot.
      senders: The log probability that a signal here comes from each station of the forecast,
        and last from any other.
    """

    forecast: Forecast
    senders: Float[Array, " stations+1"]

    def log_prob(self, messages: UInt8[Array, "count 77"]) -> Float[Array, " count"]:
        """The log probability of each message, or -inf if its type or a call is invalid."""
        forecast, senders = self._arrays()
        field = _reader(messages)
        kind = jnp.asarray(_KINDS)[field(71, 6)]
        kind, valid = jnp.maximum(kind, 0), kind >= 0
        named, spelt = _named_log_prob(forecast, senders, field, kind)
        unnamed = jnp.log(jnp.exp(senders) @ forecast.kinds)[kind]
        fresh = jnp.where(kind >= Kind.EU_VHF, unnamed, named)
        fresh -= _LOG_2 * jnp.asarray(_UNIFORM_BITS)[kind]
        # The largest term stands for the sum, which it nearly equals and never exceeds.
        floor = float(np.log(UNIFORM_MASS)) - 77 * _LOG_2
        fresh = jnp.maximum(fresh + float(np.log1p(-UNIFORM_MASS)), floor)
        total = jnp.logaddexp(fresh, edits.log_prob(forecast, senders, messages))
        return jnp.where(valid & (spelt | (kind >= Kind.EU_VHF)), total, -jnp.inf)

    def propose(self, llr: Float[Array, " 77"]) -> Proposals:
        """Whole messages and rows of a-priori LLRs, given the channel's LLRs: see `families`."""
        return families.propose(*self._arrays(), jnp.asarray(llr))

    def _arrays(self) -> tuple[Forecast, Float[Array, " rows"]]:
        """The forecast as JAX arrays, and the log probability of each of its rows as the sender."""
        forecast = jax.tree.map(jnp.asarray, self.forecast)
        shares = jnp.stack([1 - forecast.weights.compound, forecast.weights.compound, 0])
        return forecast, jnp.concatenate([self.senders[:-1], self.senders[-1] + jnp.log(shares)])


def _reader(messages: UInt8[Array, "count 77"]) -> Reader:
    """A function from a field's first bit and width to its value in each message."""
    chunks = (jnp.asarray(messages, jnp.float32) @ _CHUNKS).astype(jnp.int32)

    def field(start: int, width: int) -> Int[Array, " count"]:
        value, end = jnp.zeros(len(chunks), jnp.int32), start + width
        for index in range(start // 16, (end - 1) // 16 + 1):
            shift = end - 16 * (index + 1)
            value |= chunks[:, index] << shift if shift >= 0 else chunks[:, index] >> -shift
        return value & (2**width - 1)

    return field


def _named_log_prob(
    forecast: Forecast, senders: Float[Array, " rows"], field: Reader, kind: Int[Array, " count"]
) -> tuple[Float[Array, " count"], Bool[Array, " count"]]:
    """log P(m) of the kinds that name both stations, and whether the calls are valid."""
    i3 = field(74, 3)
    standard, in_full, expedition = (i3 == 1) | (i3 == 2), i3 == 4, kind == Kind.DXPEDITION
    first = 4 * jnp.where(i3 == 3, field(1, 28), field(0, 28)) + standard * i3 * field(28, 1)
    second = 4 * jnp.where(i3 > 0, field(29, 28), field(28, 28)) + standard * i3 * field(57, 1)
    full, short = (field(12, 29), field(41, 29)), field(0, 12)
    full_key, short_key = spelling.full_key(*full), spelling.short_key(short, 12)
    flipped, full_cq = field(70, 1) == 1, in_full & (field(73, 1) == 1)

    # Axis 0 is the sender, then the addressee.
    fields = jnp.stack(
        [jnp.where(expedition, spelling.short_key(field(56, 10), 10), second), first]
    )
    is_full = in_full[None] & jnp.stack([~flipped, flipped])
    keys = jnp.where(is_full, full_key[None], jnp.where(in_full[None], short_key[None], fields))
    (sender, addressee), (sender_prob, addressee_prob) = _identify(forecast, keys, is_full, full)

    token = standard & (first < 4 * TOKENS_END)
    addressee = jnp.where(token | full_cq, CQ, addressee)
    token_prob = endings.token_prob(forecast, sender, first >> 2) * (first & 3 == 0)
    own_hash = endings.cq_hash_prob(forecast, sender, short) * (field(70, 3) == 0)
    addressee_prob = jnp.where(token, token_prob, jnp.where(full_cq, own_hash, addressee_prob))

    context = forecast.contexts[sender, addressee]
    ending = endings.ending_prob(forecast, sender, second, context, field(58, 16))
    ending *= (i3 == 1) | ((first | second) & 3 > 0)  # Type 2 is only for /P.
    form = forecast.forms[context, parts.SENDER_IN_FULL + field(70, 3)]
    other = jnp.where(expedition, spelling.field_prob(forecast.weights, second) / 2, 1.0)
    rest = jnp.where(standard, ending, jnp.where(in_full, form, other))
    pair = forecast.kinds[sender, kind] * forecast.addressees[sender, addressee]
    log_prob = senders[sender] + jnp.log(pair * rest) + jnp.log(sender_prob * addressee_prob)
    return log_prob, (sender_prob > 0) & ((addressee_prob > 0) | (first < 4 * TOKENS_END) | full_cq)


def _identify(
    forecast: Forecast,
    keys: Int[Array, "2 count"],
    is_full: Bool[Array, "2 count"],
    full: tuple[Int[Array, " count"], Int[Array, " count"]],
) -> tuple[Int[Array, "2 count"], Float[Array, "2 count"]]:
    """The row that each spelling stands for, and P(spelling | row)."""
    directory = forecast.directory
    rows = spelling.look_up(directory, keys)
    same = (directory.full[rows, 0] == full[0][None]) & (directory.full[rows, 1] == full[1][None])
    known, is_field = (rows >= 0) & (same | ~is_full), keys & 3 < 3
    own = directory.field[rows] == keys
    known_prob = jnp.where(own, spelling.own_field_prob(keys), spelling.HASHED_STANDARD)
    known_prob = jnp.where(is_field, known_prob, 1.0)

    ten_bits = keys < spelling.short_key(0, 12)
    short_prob = jnp.where(ten_bits, 2.0**-10, 2.0**-12)
    prob = jnp.where(is_full, spelling.full_prob(*full)[None], short_prob)
    prob = jnp.where(is_field, spelling.field_prob(forecast.weights, keys), prob)
    hashed = (keys >= 4 * FIRST_HASH) & (keys < 4 * FIRST_STANDARD)
    unknown = jnp.where(jnp.where(is_field, hashed, is_full | ten_bits), UNKNOWN_COMPOUND, UNKNOWN)
    return jnp.where(known, rows, unknown), jnp.where(known, known_prob, prob)
