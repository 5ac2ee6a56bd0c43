"""From the band's memory to the tables of one slot: who will send, where, to whom and what.

With x the features of `features.Band`, and s and a a sender and an addressee:

    stays(s), moves(s) = exp(W_rates x_s)
    P(a | s)          ~ exp(W_appeal x_a + W_habits[sort of a] x_s + W_ties x_sa)
    P(form | s, a)    ~ exp(W_forms[form] x_sa)

The rates do not depend on the SNR. A log shows fewer of a weak station's transmissions, but it
makes as many as a strong one.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from scipy.special import softmax

from semosd_jax.modes.ft8.history import parts, records
from semosd_jax.modes.ft8.history.memory import Memory, advance
from semosd_jax.modes.ft8.history.parts import Kind
from semosd_jax.modes.ft8.messages.calls import FIRST_STANDARD
from semosd_jax.modes.ft8.prior.features import MAX_PAIRS, ROLES, STATIONS, Band
from semosd_jax.modes.ft8.prior.spelling import Directory, make_directory
from semosd_jax.modes.ft8.prior.weights import Weights, bundled_weights

MIN_RATE = 1e-5
# The logs have too few messages of the rarer kinds for a fit, so these shares are set by judgement.
KIND_SHARES = np.array([0, 1e-3, 2e-4, 2e-4, 2e-5, 3e-4, 2e-5])
SAME_KIND, BAND_KIND = 0.25, 0.2  # Added for its last message's kind, and for those on the band.
# The share of `edits`, after a message that the tables cannot predict and after one that they can.
EDITS_RARE, EDITS_STANDARD = 0.6, 0.03
# The prefixes in the memory get up to this share, and half of it once there are so many calls.
LOCAL_PREFIXES, LOCAL_CALLS = 0.3, 60


class Forecast(NamedTuple):
    """What is expected in one slot. All shapes are fixed, and empty rows have a rate of 0.

    The arrays are NumPy's, and may be moved to a device as a pytree.
    `rows` are the stations, then `features.UNKNOWN`, `UNKNOWN_COMPOUND` and `CQ`.

    Attributes:
      frequency_hz, dt_s, snr_db: As the station was last heard.
      placed: Whether that place is known and may still hold.
      stays: The expected number of its transmissions within 3 Hz of that frequency.
      moves: The expected number anywhere else.
      newcomers: The expected number from all other stations.
      kinds: P(`parts.Kind` | sender), which with `edits` sums to 1.
      edits: P(a copy of `last`, in which some fields may have changed | sender).
      last: The bits of the last message.
      addressees: P(addressee | sender).
      contexts: The row of `forms` and `last_report` for a sender and an addressee.
      forms: P(form | context).
      groups: P(each of `parts.GROUPS` of forms | context).
      sends: P(each of those groups | sender), summed over the addressees.
      last_report: The context's row of `reports`.
      grid, cq, rr73: The station's own grid, token of CQ and encoding of RR73, or -1.
      directory: The spellings of the stations' calls.

    The rest are as in `Weights`.
    """

    frequency_hz: Float[Any, " stations"]
    dt_s: Float[Any, " stations"]
    snr_db: Float[Any, " stations"]
    placed: Bool[Any, " stations"]
    stays: Float[Any, " stations"]
    moves: Float[Any, " stations"]
    newcomers: Float[Any, ""]
    kinds: Float[Any, "rows 7"]
    edits: Float[Any, " rows"]
    last: UInt8[Any, "rows 77"]
    addressees: Float[Any, "rows rows"]
    contexts: Int[Any, "rows rows"]
    forms: Float[Any, "contexts 16"]
    groups: Float[Any, "contexts 4"]
    sends: Float[Any, "rows 4"]
    last_report: Int[Any, " contexts"]
    grid: Int[Any, " rows"]
    cq: Int[Any, " rows"]
    rr73: Int[Any, " rows"]
    directory: Directory
    heads: Float[Any, " 13320"]
    tails: Float[Any, " 4"]
    grid_fields: Float[Any, "regions 324"]
    grid_squares: Float[Any, "324 100"]
    regions: Int[Any, " 1332"]
    reports: Float[Any, "102 101"]
    marginals: Float[Any, "3 77"]
    compound: Float[Any, ""]
    portable: Float[Any, ""]
    keeps_grid: Float[Any, ""]
    keeps_cq: Float[Any, ""]


_COPIED = Forecast._fields[Forecast._fields.index("heads") :]


def forecast(memory: Memory, time: float, weights: Weights | None = None) -> Forecast:
    """The forecast for the slot that starts at `time`, by default with the bundled weights.

    If the memory holds messages of that slot already, the forecast is for the rest of them.
    """
    return forecast_band(Band(advance(memory, time)), weights or bundled_weights())


def forecast_band(band: Band, weights: Weights) -> Forecast:
    """`forecast`, from the features of a memory."""
    stations, activity = band.stations, band.activity()
    stays, moves = (np.exp(activity.score(weights.rates)) + MIN_RATE).T * band.present
    scores = band.habits().score(weights.habits)[:, band.target]
    scores[:, :STATIONS] += activity.score(weights.appeal)[:STATIONS].T
    scores[band.senders, band.addressees] += band.ties().score(weights.ties)[:, 0]
    scores[:, :STATIONS][:, stations["field"][:STATIONS] < 0] = -np.inf
    scores[np.arange(STATIONS), np.arange(STATIONS)] = -np.inf
    forms = np.zeros((ROLES**2 + MAX_PAIRS, parts.FORMS), np.float32)
    used = softmax(band.progress().score(weights.forms), axis=1)
    forms[: len(used)] = used
    last_report = np.full(len(forms), parts.REPORTS, np.int32)
    last_report[ROLES**2 : len(used)] = band.sent["report"] % (parts.REPORTS + 1)
    kinds, edits = _kinds(band)
    addressees, contexts, groups = softmax(scores, axis=1), band.contexts(), forms @ parts.GROUPS
    columns = ("frequency_hz", "dt_s", "snr_db", "placed")
    fixed = weights._asdict() | {"heads": _heads(stations["field"], weights.heads)}
    return Forecast(
        **{name: stations[name][:STATIONS].copy() for name in columns},
        **{name: stations[name].copy() for name in ("grid", "cq", "rr73")},
        **{name: value for name, value in fixed.items() if name in _COPIED},
        stays=(stays * stations["placed"])[:STATIONS],
        moves=moves[:STATIONS],
        newcomers=np.float32(band.crowd() * np.exp(band.arrivals().score(weights.newcomers)[0, 0])),
        kinds=kinds,
        edits=edits,
        last=stations["bits"].copy(),
        addressees=addressees,
        contexts=contexts,
        forms=forms,
        groups=groups,
        sends=(addressees[:, None, :] @ groups.take(contexts, axis=0))[:, 0],
        last_report=last_report,
        directory=make_directory(stations),
    )


def _kinds(band: Band) -> tuple[np.ndarray, np.ndarray]:
    """P(kind | sender) and P(an edit of the last message | sender)."""
    stations = band.stations
    last = np.eye(len(Kind))[stations["kind"]] * (band.age <= records.LONG)[:, None]
    kinds = KIND_SHARES + SAME_KIND * last + BAND_KIND * last.sum(0) / (last.sum() + 10)
    # The tables cannot spell a message with a short hash that no known station has.
    unlisted = (stations["key"] >= records.ANONYMOUS) | (stations["partner"] == records.NOBODY)
    rare = (stations["kind"] != Kind.STANDARD) | unlisted
    edits = np.where(rare & (band.age <= records.LONG), EDITS_RARE, EDITS_STANDARD)
    edits *= stations["exact"]
    kinds[:, Kind.STANDARD] = 1 - kinds[:, 1:].sum(1)
    return (kinds * (1 - edits[:, None])).astype(np.float32), edits.astype(np.float32)


def _heads(fields: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """P(prefix and digit) of an unknown call, drawn towards the calls on this band."""
    calls = fields[fields >= 4 * FIRST_STANDARD] // 4 - FIRST_STANDARD
    counts = np.bincount(calls // parts.TAILS, minlength=len(fitted)).reshape(-1, 10)
    counts = (counts + counts.mean(1, keepdims=True)).ravel() / 2  # Half goes to the other digits.
    each = LOCAL_PREFIXES / (len(calls) + LOCAL_CALLS)
    return ((1 - each * len(calls)) * fitted + each * counts).astype(np.float32)
