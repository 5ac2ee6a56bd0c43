"""The probability of what a standard message says: its token of CQ, and its ending."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.messages.calls import FIRST_CQ_LETTERS, FIRST_STANDARD, TOKENS_END
from semosd_jax.modes.ft8.messages.exchanges import (
    FIRST_REPORT,
    GRIDS,
    REPORTS,
    ROGER,
    RR73,
    RR73_GRID,
)
from semosd_jax.modes.ft8.prior.forecast import Forecast
from semosd_jax.modes.ft8.prior.weights import Weights

# A log spells both encodings of RR73 alike, so these are not fitted. WSJT-X sends the grid square.
RR73_AS_GRID, KEEPS_RR73 = 0.75, 0.98
# A CQ of type 4 repeats its call as a hash, but some programs leave that field empty.
OWN_HASH, EMPTY_HASH = 0.9, 0.09
# The shares of CQ, CQ DX, DE or QRZ, and CQ with three digits, up to two letters or up to four.
# The European log has 95% and 4% of the first two. The rest are raised for contests and the like.
PLAIN, DX, OLD, DIGITS, TWO_LETTERS, FOUR_LETTERS = 0.89, 0.07, 0.002, 0.002, 0.02, 0.016


def token_prob(
    forecast: Forecast, sender: Int[Array, "*#batch"], token: Int[Array, "*#batch"]
) -> Float[Array, "*batch"]:
    """P(token | the sender calls CQ): its own last one, or else any by its popularity."""
    prob = jnp.where(token < TOKENS_END, FOUR_LETTERS / 27**4, 0.0)
    prob = jnp.where(token < FIRST_CQ_LETTERS + 27**2, TWO_LETTERS / 27**2, prob)
    prob = jnp.where(token < FIRST_CQ_LETTERS, DIGITS / 1000, prob)
    prob = jnp.where(token < parts.PLAIN_CQ, OLD / 2, prob)
    prob = jnp.where(token == parts.PLAIN_CQ, PLAIN, jnp.where(token == parts.CQ_DX, DX, prob))
    return _own_or_else(forecast.cq[sender], token, forecast.weights.keeps_cq, prob)


def cq_hash_prob(
    forecast: Forecast, sender: Int[Array, "*#batch"], short: Int[Array, "*#batch"]
) -> Float[Array, "*batch"]:
    """P(hash | the sender calls CQ in type 4). An unknown call's hash is taken as uniform."""
    own = forecast.directory.short[sender]
    known = OWN_HASH * (short == own) + EMPTY_HASH * (short == 0)
    return known * (own >= 0) + jnp.where(own >= 0, 1 - OWN_HASH - EMPTY_HASH, 1.0) * 2.0**-12


def ending_prob(
    forecast: Forecast,
    sender: Int[Array, "*#batch"],
    field: Int[Array, "*#batch"],
    context: Int[Array, "*#batch"],
    ending: Int[Array, "*#batch"],
) -> Float[Array, "*batch"]:
    """P(form | context) P(ending | form, sender, context), for a sender spelt as `field`."""
    weights = forecast.weights
    form, value = jnp.asarray(parts.ENDING_FORMS)[ending], ending & (ROGER - 1)
    any_grid = _grid_prob(weights, field, value)
    grid = _own_or_else(forecast.grid[sender], value, weights.keeps_grid, any_grid)
    rr73 = jnp.where(ending == RR73, 1 - RR73_AS_GRID, RR73_AS_GRID)
    rr73 = _own_or_else(forecast.rr73[sender], ending, KEEPS_RR73, rr73)
    report = forecast.last_report[context], jnp.clip(value - FIRST_REPORT, 0, REPORTS - 1)
    prob = jnp.where(value < GRIDS, grid, 1.0)
    prob = jnp.where((ending == RR73) | (ending == RR73_GRID), rr73, prob)
    prob = jnp.where(value >= FIRST_REPORT, weights.reports[report], prob)
    return prob * forecast.forms[context, form] * (form >= 0)


def _grid_prob(weights: Weights, field: Array, grid: Array) -> Array:
    """P(a grid's letters | the call's prefix) P(digits | letters). A hashed call has prefix 0."""
    prefix = lax.div(jnp.maximum((field >> 2) - FIRST_STANDARD, 0), 10 * parts.TAILS)
    square = jnp.minimum(grid, GRIDS - 1)
    letters, digits = lax.div(square, 100), lax.rem(square, 100)
    region = weights.regions[prefix]
    return weights.grid_fields[region, letters] * weights.grid_squares[letters, digits]


def _own_or_else(own: Array, value: Array, keeps: ArrayLike, otherwise: Array) -> Array:
    """keeps [value = own] + (1 - keeps) otherwise, or just `otherwise` if there is no `own`."""
    share = jnp.where(own >= 0, keeps, 0.0)
    return share * (value == own) + (1 - share) * otherwise
