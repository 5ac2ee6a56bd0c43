"""Rows of a-priori LLRs for the messages that are not listed whole, such as part-right ones.

The rows of a-priori LLRs are in the order of `ROW_NAMES`. Each has the prior mass of its family
of messages, less what is listed whole. The families of senders, addressees and pairs
overlap, so the total can exceed 1: that lowers a confidence, and never raises it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from semosd_jax.decoders.fields import Proposals
from semosd_jax.modes.ft8.history.parts import (
    ADDRESSEE_IN_FULL,
    FULL_ADDRESSEE,
    FULL_SENDER,
    GRID_FORM,
    SENDER_IN_FULL,
    SHORT_CALLS,
    WITH_GRID,
    Kind,
)
from semosd_jax.modes.ft8.prior import beam, edits
from semosd_jax.modes.ft8.prior.features import CQ
from semosd_jax.modes.ft8.prior.forecast import Forecast

MAX_LLR = 20.0
ROW_NAMES = (
    "any message",
    "a standard message between unknown stations",
    "a CQ from an unknown station",
    "type 4 with an unknown call in full",
    "the best sender with its grid",
    "the best sender",
    "the second sender",
    "the best addressee",
    "the second addressee",
    "the best pair",
    "the second pair",
    "type 4 with the best known call in full",
    *["a last message with some fields changed"] * edits.FAMILIES,
)
# The rows that OSD completes. The others only compete: they seldom lead to a message of their own.
SEARCHED = (0, 1, 2, 3, 4, 5, 6, 7, 9, 11, 12, 13)
ROUNDING = 1e-5  # Of a family's mass: a bound on the error of subtracting in float32.


def propose(
    forecast: Forecast, senders: Float[Array, " rows"], llr: Float[Array, " 77"]
) -> Proposals:
    """The beam's messages and the families' rows, given each sender's log probability."""
    llr = jnp.clip(llr, -MAX_LLR, MAX_LLR)
    found = beam.search(forecast, senders, llr)
    edited, edited_mass = edits.propose(forecast, senders, llr)
    log_weight = jnp.log(_masses(forecast, jnp.exp(senders), found, edited_mass))
    own = beam.message_bits(found.listed.words), _rows(forecast, found), log_weight
    return Proposals(*map(jnp.concatenate, zip(own, edited, strict=True)))


def _rows(forecast: Forecast, found: beam.Beam) -> Float[Array, "families 77"]:
    """Each row is the bit marginals of unknown stations, with the family's own fields fixed."""
    standard, cq, type_4 = forecast.marginals
    fields, pairs = forecast.directory.field, found.pairs
    senders, addressees = fields[found.senders], fields[found.addressees]
    free = jnp.full(2, -1)
    first = jnp.concatenate([free[:1], free, addressees, pairs.first[:2]])
    second = jnp.concatenate([senders[:1], senders, free, pairs.second[:2]])
    grid = jnp.full(7, -1).at[0].set(forecast.grid[found.senders[0]])
    # A free call may have /P, so only a pair or a fixed suffix settles the type.
    typed = ((first >= 0) & (second >= 0)) | (
        (jnp.maximum(first, 0) | jnp.maximum(second, 0)) & 3 > 0
    )
    types = beam.bits_of(beam.message_type(first, second), 3)
    # The ending is left free: a pair's unlisted endings are those that the marginals do not favour.
    known = jnp.concatenate(
        [
            _fix(beam.bits_of(beam.call_word(first), 29), first >= 0, standard[:29]),
            _fix(beam.bits_of(beam.call_word(second), 29), second >= 0, standard[29:58]),
            _fix(beam.bits_of(grid, 16), grid >= 0, standard[58:74]).at[5:].set(0),
            _fix(types, typed, standard[74:]),
        ],
        axis=1,
    )
    full = beam.bits_of(forecast.directory.full[found.in_full], 29).ravel()
    in_full = type_4.at[12:70].set(jnp.where(full, -jnp.inf, jnp.inf)).at[70:74].set(0)
    return jnp.concatenate([jnp.stack([jnp.zeros(77), standard, cq, type_4]), known, in_full[None]])


def _fix(bits: Array, fixed: Array, otherwise: Array) -> Array:
    return jnp.where(fixed[:, None], jnp.where(bits, -jnp.inf, jnp.inf), otherwise[None])


def _masses(
    forecast: Forecast, senders: Float[Array, " rows"], found: beam.Beam, edited_mass: Array
) -> Array:
    """The prior mass of each family, less that of its members in the list."""
    listed, pairs, directory = found.listed, found.pairs, forecast.directory
    weights = senders * forecast.kinds[:, Kind.STANDARD]
    sent = weights[:, None] * forecast.sends
    (best, next_best), row = found.senders, found.in_full

    def received(addressee: Array | int, group: int) -> Float[Array, " rows"]:
        shares = forecast.groups[forecast.contexts[:, addressee], group]
        return weights * forecast.addressees[:, addressee] * shares

    standard, to_all = listed.form < SENDER_IN_FULL, listed.addressee == CQ
    own_grid = (listed.sender == best) & (listed.form == GRID_FORM) & (forecast.grid[best] >= 0)
    with_grid = sent[best, WITH_GRID] * forecast.keeps_grid * (forecast.grid[best] >= 0)
    in_full = sent[row, FULL_SENDER] + received(row, FULL_ADDRESSEE).sum()
    in_full *= directory.full[row, 0] >= 0
    spelt = jnp.where(listed.form < ADDRESSEE_IN_FULL, listed.sender, listed.addressee) == row
    type_4 = listed.form >= SENDER_IN_FULL
    # The wide rows take all other senders, which include the known ones outside the beam.
    others = (jnp.arange(len(senders)) != best) & (jnp.arange(len(senders)) != next_best)
    outside = standard & (listed.sender != best) & (listed.sender != next_best)
    cqs = others @ received(CQ, SHORT_CALLS)
    families = [  # The mass, and the listed members.
        (senders @ (1 - forecast.kinds[:, Kind.STANDARD]) - edited_mass, jnp.zeros_like(type_4)),
        (others @ sent[:, SHORT_CALLS] - cqs, outside & ~to_all),
        (cqs, outside & to_all),
        (sent[:, FULL_SENDER:].sum() - in_full, type_4 & ~spelt),
        (with_grid, own_grid),
        (sent[best, SHORT_CALLS] - with_grid, standard & (listed.sender == best) & ~own_grid),
        (sent[next_best, SHORT_CALLS], standard & (listed.sender == next_best)),
    ]
    for addressee in found.addressees:
        families.append(
            (received(addressee, SHORT_CALLS).sum(), standard & (listed.addressee == addressee))
        )
    for rank in range(2):
        share = forecast.groups[
            forecast.contexts[pairs.sender[rank], pairs.addressee[rank]], SHORT_CALLS
        ]
        same = (listed.words[:, 0] == beam.call_word(pairs.first[rank])) & (
            listed.sender == pairs.sender[rank]
        )
        families.append((pairs.prob[rank] * share, standard & same))
    families.append((in_full, type_4 & spelt))
    totals, members = map(jnp.stack, zip(*families, strict=True))
    taken = members.astype(jnp.float32) @ listed.prob
    return jnp.maximum(totals - taken, 0) + ROUNDING * jnp.abs(totals)
