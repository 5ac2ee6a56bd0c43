"""Fits the FT8 prior to logs, by maximum likelihood of each slot given those before it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.fitting import field_counts, log_linear
from semosd_jax.modes.ft8.fitting.log_linear import one_hot
from semosd_jax.modes.ft8.fitting.log_replay import Sent, count, replay
from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.history.memory import read_line
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.prior.features import CLASSES, CQ, ROWS, STATES, STATIONS, SlotFeatures
from semosd_jax.modes.ft8.prior.weights import Weights

MIN_MESSAGES = 100
# A receiver forecasts between its passes over a slot, and often starts from an empty memory.
REVEAL, FORGET = 1 / 3, 1 / 200
# Stations that neither send nor are addressed are sampled, and weighted to make up for the rest.
IDLE_SENDERS, IDLE_ADDRESSEES = 0.1, 12
# A remembered grid or form of CQ may be days old or falsely decoded, which one log does not show.
MAX_KEEPS_GRID, MAX_KEEPS_CQ = 0.999, 0.99

Case = tuple[str, object]  # The name of what is fitted, and a piece of its training data.


def fit_prior(logs: Sequence[Sequence[Line]], seed: int = 0) -> Weights:
    """The weights that best predict the logs, each of which is one receiver's."""
    observations = [one for log in logs for one in map(read_line, log) if one]
    if len(observations) < MIN_MESSAGES:
        raise InputError(
            f"a fit needs at least {MIN_MESSAGES} messages, and the logs have {len(observations)}"
        )
    rng = np.random.default_rng(seed)
    cases: dict[str, list] = defaultdict(list)
    for log in logs:
        for features, sent in replay(log, rng, reveal=REVEAL, forget=FORGET):
            for name, case in _slot_cases(features, sent, rng):
                cases[name].append(case)
    if not cases["forms"]:
        raise InputError("the logs hold no standard message, so there is nothing to fit")
    return Weights(
        **_fit_models(cases, features),
        **field_counts.fit_calls(observations),
        **field_counts.fit_grids(observations),
        reports=field_counts.fit_reports(cases["reports"]),
        marginals=field_counts.fit_marginals(observations),
        compound=field_counts.share(cases["compound"]),
        keeps_grid=field_counts.share(cases["keeps_grid"]).clip(0, MAX_KEEPS_GRID),
        keeps_cq=field_counts.share(cases["keeps_cq"]).clip(0, MAX_KEEPS_CQ),
    )


def _slot_cases(features: SlotFeatures, sent: list[Sent], rng: Generator) -> Iterator[Case]:
    """One slot's training data: how often each row sent, and then to whom and what."""
    counts = count(sent)
    certain = counts.any(1) | (np.minimum(features.age, features.named_age) <= 8)
    kept = features.present & (certain | (rng.random(ROWS) < IDLE_SENDERS))
    exposure = np.where(certain, 1, 1 / IDLE_SENDERS)[kept]
    yield "senders", (features.station_design.rows[kept], counts[kept], exposure)
    newcomers = [[counts[STATIONS:].sum()]]
    yield "newcomers", (features.newcomer_design.rows, newcomers, [features.crowd])
    for one in sent:
        if one.observation.message.sender is None:
            continue
        if one.sender >= STATIONS:
            yield "compound", bool(features.compound[one.sender])
        if one.addressee >= 0 and not one.addressee == one.sender < STATIONS:
            yield "addressees", _options(features, one, rng)
            yield from _ending_cases(features, one)


def _options(features: SlotFeatures, one: Sent, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """A message's addressee, its likely alternatives and a sample of the others.

    Each has its rows in the joined tables `appeal`, `habits` and `ties`, and a log sampling weight.
    """
    pair = features.contexts[one.sender] - STATES**2
    known = features.stations["field"] >= 0
    known[one.sender] = False
    likely = (known & ((pair >= 0) | (features.classes == 1))) | (np.arange(ROWS) >= STATIONS)
    idle = np.flatnonzero(known & ~likely)
    drawn = rng.permutation(idle[idle != one.addressee])
    drawn = drawn[: IDLE_ADDRESSEES - (one.addressee in idle)]
    likely[one.addressee] = False
    options = np.concatenate([[one.addressee], np.flatnonzero(likely), drawn])
    offsets = np.log(max(1, len(idle) / IDLE_ADDRESSEES)) * np.isin(options, idle, kind="table")

    habits_start, ties_start, _ = _table_ends(features)
    appeal = np.where(options[:, None] < STATIONS, features.station_design.rows[options], -1)
    habits = CLASSES * features.sender_design.rows[one.sender] + features.classes[options, None]
    ties = np.full((len(options), features.pair_design.rows.shape[1]), -1)
    is_pair = pair[options] >= 0
    ties[is_pair] = ties_start + features.pair_design.rows[pair[options][is_pair]]
    return np.hstack([appeal, habits_start + habits, ties]).astype(np.int32), offsets


def _table_ends(features: SlotFeatures) -> np.ndarray:
    """Where `appeal`, `habits` and `ties` end in the one vector as which they are fitted."""
    habits = CLASSES * features.sender_design.size
    return np.cumsum([features.station_design.size, habits, features.pair_design.size])


def _ending_cases(features: SlotFeatures, one: Sent) -> Iterator[Case]:
    """A standard message's form, and how its grid, token and report follow the sender's last."""
    message, station = one.observation.message, features.stations[one.sender]
    context = features.contexts[one.sender, one.addressee]
    if message.form >= 0:
        yield "forms", (features.form_design.rows[[context]], [message.form])
    if message.form == parts.GRID_FORM and station["grid"] >= 0:
        yield "keeps_grid", message.ending == station["grid"]
    if one.addressee == CQ and message.ending >= 0 and station["cq"] >= 0:
        yield "keeps_cq", message.cq == station["cq"]
    if message.report >= 0:
        last = features.sent["report"][context - STATES**2] if context >= STATES**2 else -1
        yield "reports", (last, message.report)


def _fit_models(cases: dict[str, list], features: SlotFeatures) -> dict[str, np.ndarray]:
    """The log-linear tables of `Weights`. Any slot's `features` give their sizes."""

    def joined(name: str) -> Iterator[np.ndarray]:
        return map(np.concatenate, zip(*cases[name], strict=True))

    def fit_rates(name: str, size: int) -> np.ndarray:
        rows, counts, exposure = joined(name)
        return log_linear.fit_poisson(one_hot(rows, size), counts, exposure)

    rows, form = joined("forms")
    contexts, context = np.unique(rows, axis=0, return_inverse=True)
    forms = np.zeros((len(contexts), parts.FORMS))
    np.add.at(forms, (context, form), 1)

    (options, offsets), ends = joined("addressees"), _table_ends(features)
    starts = np.cumsum([0, *(len(rows) for rows, _ in cases["addressees"])])[:-1]
    choice = log_linear.fit_choices(one_hot(options, ends[-1]), offsets, starts)
    appeal, habits, ties = np.split(choice, ends[:-1])
    return {
        "rates": fit_rates("senders", features.station_design.size),
        "newcomers": fit_rates("newcomers", features.newcomer_design.size),
        "appeal": appeal[:, None],
        "habits": habits.reshape(-1, CLASSES),
        "ties": ties[:, None],
        "forms": log_linear.fit_classes(one_hot(contexts, features.form_design.size), forms),
    }
