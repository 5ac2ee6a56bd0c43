"""The forecast of a slot: the predictive distribution of who will send, where, to whom and what.

With x the `features.SlotFeatures` of the memory, and s and a a sender and an addressee:

    stays(s), moves(s) = exp(W_rates x_s)
    P(a | s)          ~ exp(W_appeal x_a + W_habits[class of a] x_s + W_ties x_sa)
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
from semosd_jax.modes.ft8.messages.calls import FIRST_STANDARD
from semosd_jax.modes.ft8.messages.exchanges import REPORTS
from semosd_jax.modes.ft8.messages.formats import Kind
from semosd_jax.modes.ft8.prior.features import MAX_PAIRS, STATES, STATIONS, SlotFeatures
from semosd_jax.modes.ft8.prior.spelling import Directory, make_directory
from semosd_jax.modes.ft8.prior.weights import Weights, bundled_weights

MIN_RATE = 1e-5
# The logs have too few messages of the rarer kinds for a fit, so these shares are set by judgement.
KIND_SHARES = np.array([0, 1e-3, 2e-4, 2e-4, 2e-5, 3e-4, 2e-5])
SAME_KIND, BAND_KIND = 0.25, 0.2  # Added for its last message's kind, and for those on the band.
# The share of `edits`, after a message that the tables cannot predict and after one that they can.
EDITS_RARE, EDITS_STANDARD = 0.6, 0.03
# The memory's prefixes get a weight of up to this, and half of it once there are so many calls.
LOCAL_PREFIXES, LOCAL_CALLS = 0.3, 60


class Forecast(NamedTuple):
    """The predictive distribution of one slot's messages, as a pytree of arrays of fixed shapes.

    `rows` are the stations, then `features.UNKNOWN`, `UNKNOWN_COMPOUND` and `CQ`. Stations send
    as Poisson processes, and an empty row has a rate of 0.

    Attributes:
      frequency_hz, dt_s: As the station was last heard.
      placed: Whether that frequency and time offset are known and may still hold.
      stays: The expected number of the station's transmissions within 3 Hz of that frequency.
      moves: The expected number of its transmissions anywhere else.
      newcomers: The expected number of transmissions from all other stations.
      kinds: P(`formats.Kind` | sender), which with `edits` sums to 1.
      edits: P(a copy of `last`, in which some fields may have changed | sender).
      last: The bits of the sender's last message.
      addressees: P(addressee | sender).
      contexts: The row of `forms`, `groups` and `last_report` for a sender and an addressee.
      forms: P(form | context), for the forms of `parts`.
      groups: P(each of the `parts.GROUPS` of forms | context).
      sends: P(each of those groups | sender), summed over the addressees.
      last_report: The context's row of `Weights.reports`.
      grid, cq, rr73: The station's own grid, token of CQ and encoding of RR73, or -1.
      directory: The spellings of the stations' calls.
      weights: The fitted ones, with `heads` adapted to the calls in the memory.
    """

    frequency_hz: Float[Any, " stations"]
    dt_s: Float[Any, " stations"]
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
    weights: Weights


def forecast(memory: Memory, time: float, weights: Weights | None = None) -> Forecast:
    """The forecast for the slot that starts at `time`, by default with the bundled weights.

    If the memory holds messages of that slot already, the forecast is for the rest of them.
    """
    return from_features(SlotFeatures(advance(memory, time)), weights or bundled_weights())


def from_features(features: SlotFeatures, weights: Weights) -> Forecast:
    """The forecast for the slot that has these features."""
    stations, pairs = features.stations, (features.senders, features.addressees)
    rates = np.exp(features.station_design.score(weights.rates)) + MIN_RATE
    stays, moves = rates.T * features.present
    newcomers = features.crowd * np.exp(features.newcomer_design.score(weights.newcomers)[0, 0])
    scores = features.sender_design.score(weights.habits)[:, features.classes]
    scores[:, :STATIONS] += features.station_design.score(weights.appeal)[:STATIONS].T
    scores[pairs] += features.pair_design.score(weights.ties)[:, 0]
    scores[:, :STATIONS][:, stations["field"][:STATIONS] < 0] = -np.inf
    scores[np.arange(STATIONS), np.arange(STATIONS)] = -np.inf
    forms = np.zeros((STATES**2 + MAX_PAIRS, parts.FORMS), np.float32)
    used = softmax(features.form_design.score(weights.forms), axis=1)
    forms[: len(used)] = used
    last_report = np.full(len(forms), REPORTS, np.int32)
    last_report[STATES**2 : len(used)] = features.sent["report"] % (REPORTS + 1)
    kinds, edits = _kinds(features)
    addressees, contexts, groups = softmax(scores, axis=1), features.contexts, forms @ parts.GROUPS
    return Forecast(
        **{name: stations[name][:STATIONS].copy() for name in ("frequency_hz", "dt_s", "placed")},
        **{name: stations[name].copy() for name in ("grid", "cq", "rr73")},
        stays=(stays * stations["placed"])[:STATIONS],
        moves=moves[:STATIONS],
        newcomers=np.float32(newcomers),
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
        weights=weights._replace(heads=_heads(stations["field"], weights.heads)),
    )


def _kinds(features: SlotFeatures) -> tuple[np.ndarray, np.ndarray]:
    """P(kind | sender) and P(an edit of the last message | sender)."""
    stations, is_recent = features.stations, features.age <= records.LONG
    last = np.eye(len(Kind))[stations["kind"]] * is_recent[:, None]
    kinds = KIND_SHARES + SAME_KIND * last + BAND_KIND * last.sum(0) / (last.sum() + 10)
    # The tables cannot spell a message with a short hash that no known station has.
    unlisted = (stations["key"] >= records.ANONYMOUS) | (stations["partner"] == records.NOBODY)
    rare = (stations["kind"] != Kind.STANDARD) | unlisted
    edits = np.where(rare & is_recent, EDITS_RARE, EDITS_STANDARD)
    edits *= stations["exact"]
    kinds[:, Kind.STANDARD] = 1 - kinds[:, 1:].sum(1)
    return (kinds * (1 - edits[:, None])).astype(np.float32), edits.astype(np.float32)


def _heads(fields: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """P(prefix and digit) of an unknown call, as a mixture of the fit and the calls on the band."""
    calls = fields[fields >= 4 * FIRST_STANDARD] // 4 - FIRST_STANDARD
    counts = np.bincount(calls // parts.TAILS, minlength=len(fitted)).reshape(-1, 10)
    counts = (counts + counts.mean(1, keepdims=True)).ravel() / 2  # Half goes to the other digits.
    each = LOCAL_PREFIXES / (len(calls) + LOCAL_CALLS)
    return ((1 - each * len(calls)) * fitted + each * counts).astype(np.float32)
