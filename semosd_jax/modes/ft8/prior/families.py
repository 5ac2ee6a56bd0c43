"""Rows of a-priori LLRs for the messages that are not listed whole, such as part-right ones.

A "family" is a set of messages that share some fields. Its row has the prior mass of that set,
less what is listed whole. The families of senders, addressees and pairs overlap, so the total can
exceed 1: that lowers a confidence, and never raises it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from semosd_jax.decoders.fields import Proposals
from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.history.parts import FULL_ADDRESSEE, FULL_SENDER, SHORT_CALLS
from semosd_jax.modes.ft8.messages.formats import Kind
from semosd_jax.modes.ft8.prior import beam, edits
from semosd_jax.modes.ft8.prior.features import CQ
from semosd_jax.modes.ft8.prior.forecast import Forecast

MAX_LLR = 20.0
# The families in the order of their rows, and whether OSD completes each. The others only count in
# the confidence: they seldom lead to a message of their own. The last are the `edits.FAMILIES`.
FAMILIES = {
    "any message": True,
    "a standard message between unknown stations": True,
    "a CQ from an unknown station": True,
    "type 4 with an unknown call in full": True,
    "the best sender with its grid": True,
    "the best sender": True,
    "the second sender": True,
    "the best addressee": True,
    "the second addressee": False,
    "the best pair": True,
    "the second pair": False,
    "type 4 with the best known call in full": True,
    "the best edit of a last message": True,
    "the second edit": True,
    "the third edit": False,
}
ROW_NAMES = tuple(FAMILIES)
SEARCHED = tuple(row for row, is_searched in enumerate(FAMILIES.values()) if is_searched)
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


def _rows(forecast: Forecast, found: beam.Survivors) -> Float[Array, "families 77"]:
    """Each family's a-priori LLRs: those for unknown stations, with its own fields fixed."""
    standard, cq, type_4 = forecast.weights.marginals
    fields, pairs = forecast.directory.field, found.pairs
    senders, addressees = fields[found.senders], fields[found.addressees]
    free = jnp.full(2, -1)
    first = jnp.concatenate([free[:1], free, addressees, pairs.first[:2]])
    second = jnp.concatenate([senders[:1], senders, free, pairs.second[:2]])
    grid = jnp.full(7, -1).at[0].set(forecast.grid[found.senders[0]])
    # A free call may have /P, so only a pair or a fixed suffix settles the type.
    has_suffix = (jnp.maximum(first, 0) | jnp.maximum(second, 0)) & 3 > 0
    typed = ((first >= 0) & (second >= 0)) | has_suffix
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
    """Infinite LLRs for the bits of the rows that are `fixed`, and `otherwise` in the rest."""
    return jnp.where(fixed[:, None], jnp.where(bits, -jnp.inf, jnp.inf), otherwise[None])


def _masses(
    forecast: Forecast, senders: Float[Array, " rows"], found: beam.Survivors, edited_mass: Array
) -> Array:
    """The prior mass of each family, less that of its members in the list."""
    listed, directory = found.listed, forecast.directory
    weights = senders * forecast.kinds[:, Kind.STANDARD]
    sent = weights[:, None] * forecast.sends
    (best, next_best), row = found.senders, found.in_full

    def received(addressee: Array | int, group: int) -> Float[Array, " rows"]:
        """The mass of each sender's messages to this addressee, in one group of forms."""
        shares = forecast.groups[forecast.contexts[:, addressee], group]
        return weights * forecast.addressees[:, addressee] * shares

    standard, to_all = listed.form < parts.SENDER_IN_FULL, listed.addressee == CQ
    has_grid = forecast.grid[best] >= 0
    own_grid = (listed.sender == best) & (listed.form == parts.GRID_FORM) & has_grid
    with_grid = sent[best, parts.WITH_GRID] * forecast.weights.keeps_grid * has_grid
    in_full = sent[row, FULL_SENDER] + received(row, FULL_ADDRESSEE).sum()
    in_full *= directory.full[row, 0] >= 0
    spelt = jnp.where(listed.form < parts.ADDRESSEE_IN_FULL, listed.sender, listed.addressee) == row
    # The wide rows take all other senders, which include the known ones outside the beam.
    others = (jnp.arange(len(senders)) != best) & (jnp.arange(len(senders)) != next_best)
    outside = standard & (listed.sender != best) & (listed.sender != next_best)
    cqs = others @ received(CQ, SHORT_CALLS)
    families = [  # The mass, and the listed members.
        (senders @ (1 - forecast.kinds[:, Kind.STANDARD]) - edited_mass, jnp.zeros_like(standard)),
        (others @ sent[:, SHORT_CALLS] - cqs, outside & ~to_all),
        (cqs, outside & to_all),
        (sent[:, FULL_SENDER:].sum() - in_full, ~standard & ~spelt),
        (with_grid, own_grid),
        (sent[best, SHORT_CALLS] - with_grid, standard & (listed.sender == best) & ~own_grid),
        (sent[next_best, SHORT_CALLS], standard & (listed.sender == next_best)),
    ]
    for addressee in found.addressees:
        members = standard & (listed.addressee == addressee)
        families.append((received(addressee, SHORT_CALLS).sum(), members))
    for rank in range(2):
        pair = beam.Pairs(*(column[rank] for column in found.pairs))
        share = forecast.groups[forecast.contexts[pair.sender, pair.addressee], SHORT_CALLS]
        same = (listed.words[:, 0] == beam.call_word(pair.first)) & (listed.sender == pair.sender)
        families.append((pair.prob * share, standard & same))
    families.append((in_full, ~standard & spelt))
    totals, members = map(jnp.stack, zip(*families, strict=True))
    taken = members.astype(jnp.float32) @ listed.prob
    return jnp.maximum(totals - taken, 0) + ROUNDING * jnp.abs(totals)
