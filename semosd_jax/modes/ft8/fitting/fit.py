"""Fits the FT8 prior to logs, by maximum likelihood of each slot given those before it."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.fitting import field_counts, log_linear
from semosd_jax.modes.ft8.fitting.log_linear import one_hot
from semosd_jax.modes.ft8.fitting.log_replay import Sent, replay
from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.history.memory import read_line
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.prior.features import (
    CQ,
    ROLES,
    ROWS,
    STATIONS,
    TARGETS,
    UNKNOWN_COMPOUND,
    Band,
    Design,
)
from semosd_jax.modes.ft8.prior.weights import Weights

MIN_MESSAGES = 100
# A receiver forecasts between its passes over a slot, and often starts from an empty memory.
REVEAL, FORGET = 1 / 3, 1 / 200
# Stations that neither send nor are addressed are sampled, and weighted to make up for the rest.
IDLE_SENDERS, IDLE_ADDRESSEES = 0.1, 12
# A remembered grid or form of CQ may be days old or falsely decoded, which one log does not show.
MAX_KEEPS_GRID, MAX_KEEPS_CQ = 0.999, 0.99


def fit_prior(logs: Sequence[Sequence[Line]], seed: int = 0) -> Weights:
    """The weights that best predict the logs, each of which is one receiver's."""
    observations = [one for log in logs for one in map(read_line, log) if one]
    if len(observations) < MIN_MESSAGES:
        raise InputError(
            f"a fit needs at least {MIN_MESSAGES} messages, and the logs have {len(observations)}"
        )
    examples = _Examples(np.random.default_rng(seed))
    for log in logs:
        for band, sent in replay(log, examples.rng, reveal=REVEAL, forget=FORGET):
            examples.add_slot(band, sent)
    if not examples.arrays["offsets"] or not examples.arrays["progress"]:
        raise InputError("the logs hold no standard message, so there is nothing to fit")
    return Weights(
        **examples.fit(),
        **field_counts.fit_calls(observations),
        **field_counts.fit_grids(observations),
        reports=field_counts.fit_reports(examples.reports),
        marginals=field_counts.fit_marginals(observations),
        compound=field_counts.share(examples.events["compound"]),
        keeps_grid=field_counts.share(examples.events["keeps_grid"]).clip(0, MAX_KEEPS_GRID),
        keeps_cq=field_counts.share(examples.events["keeps_cq"]).clip(0, MAX_KEEPS_CQ),
    )


class _Examples:
    """Collects the cases of each model of `forecast`, and fits them."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.arrays: dict[str, list[np.ndarray]] = defaultdict(list)
        self.events: dict[str, list[bool]] = defaultdict(list)
        self.reports: list[tuple[int, int]] = []
        self.sizes: dict[str, int] = {}

    def add_slot(self, band: Band, sent: list[Sent]) -> None:
        names = ("activity", "arrivals", "habits", "ties", "progress")
        designs = {name: getattr(band, name)() for name in names}
        self.sizes = {name: design.size for name, design in designs.items()}
        self._add_counts(band, sent, designs)
        contexts = band.contexts()
        for one in sent:
            if one.observation.message.sender is None:
                continue
            if one.sender >= STATIONS:
                self.events["compound"].append(one.sender == UNKNOWN_COMPOUND)
            if one.addressee >= 0 and not one.addressee == one.sender < STATIONS:
                self._add_choice(band, one, designs, contexts[one.sender] - ROLES**2)
                self._add_ending(band, one, designs, contexts[one.sender, one.addressee])

    def _add(self, **arrays: np.ndarray | list) -> None:
        for name, array in arrays.items():
            self.arrays[name].append(np.asarray(array))

    def _add_counts(self, band: Band, sent: list[Sent], designs: dict[str, Design]) -> None:
        counts = np.zeros((ROWS, 2))
        for one in sent:
            # A log's `<...>` is no newcomer: a receiver has the hash, and may well know it.
            counts[one.sender, int(not one.stayed)] += bool(
                one.observation.message.sender or one.observation.exact
            )
        certain = counts.any(1) | (np.minimum(band.age, band.named_age) <= 8)
        kept = band.present & (certain | (self.rng.random(ROWS) < IDLE_SENDERS))
        self._add(
            activity=designs["activity"].rows[kept],
            counts=counts[kept],
            exposure=np.where(certain, 1, 1 / IDLE_SENDERS)[kept],
            arrivals=designs["arrivals"].rows,
            newcomers=[[counts[STATIONS:].sum()]],
            crowd=[band.crowd()],
        )

    def _add_choice(
        self, band: Band, one: Sent, designs: dict[str, Design], pair: np.ndarray
    ) -> None:
        """Adds the addressee, its likely alternatives, and a sample of the others."""
        known = band.stations["field"] >= 0
        known[one.sender] = False
        likely = (known & ((pair >= 0) | (band.target == 1))) | (np.arange(ROWS) >= STATIONS)
        idle = np.flatnonzero(known & ~likely)
        drawn = self.rng.permutation(idle[idle != one.addressee])
        drawn = drawn[: IDLE_ADDRESSEES - (one.addressee in idle)]
        likely[one.addressee] = False
        options = np.concatenate([[one.addressee], np.flatnonzero(likely), drawn])
        weight = max(1, len(idle) / IDLE_ADDRESSEES)

        activity, habits, ties = (designs[name] for name in ("activity", "habits", "ties"))
        appeal = np.where(options[:, None] < STATIONS, activity.rows[options], -1)
        habit = activity.size + TARGETS * habits.rows[one.sender] + band.target[options, None]
        tie = np.full((len(options), ties.rows.shape[1]), -1)
        tied = pair[options] >= 0
        tie[tied] = activity.size + TARGETS * habits.size + ties.rows[pair[options][tied]]
        self._add(
            options=np.hstack([appeal, habit, tie]).astype(np.int32),
            offsets=np.log(weight) * np.isin(options, idle, kind="table"),
        )

    def _add_ending(self, band: Band, one: Sent, designs: dict[str, Design], context: int) -> None:
        message, station = one.observation.message, band.stations[one.sender]
        if message.form < 0:
            return
        self._add(progress=designs["progress"].rows[[context]], forms=[message.form])
        if message.form == parts.GRID_FORM and station["grid"] >= 0:
            self.events["keeps_grid"].append(message.ending == station["grid"])
        if one.addressee == CQ and message.ending >= 0 and station["cq"] >= 0:
            self.events["keeps_cq"].append(message.cq == station["cq"])
        if message.form in (parts.REPORT_FORM, parts.ROGER_REPORT_FORM):
            last = band.sent["report"][context - ROLES**2] if context >= ROLES**2 else -1
            self.reports.append((last, message.ending % parts.ROGER - parts.FIRST_REPORT))

    def fit(self) -> dict[str, np.ndarray]:
        """The log-linear tables of `Weights`."""
        data = {name: np.concatenate(arrays) for name, arrays in self.arrays.items()}
        matrices = {
            name: one_hot(data[name], self.sizes[name]) for name in ("activity", "arrivals")
        }
        contexts, context = np.unique(data["progress"], axis=0, return_inverse=True)
        forms = np.zeros((len(contexts), parts.FORMS))
        np.add.at(forms, (context, data["forms"]), 1)

        ends = np.cumsum(
            [self.sizes["activity"], TARGETS * self.sizes["habits"], self.sizes["ties"]]
        )
        starts = np.cumsum([0, *map(len, self.arrays["offsets"])])[:-1]
        choice = log_linear.fit_choices(one_hot(data["options"], ends[-1]), data["offsets"], starts)
        appeal, habits, ties = np.split(choice, ends[:-1])
        return {
            "rates": log_linear.fit_poisson(matrices["activity"], data["counts"], data["exposure"]),
            "newcomers": log_linear.fit_poisson(
                matrices["arrivals"], data["newcomers"], data["crowd"]
            ),
            "appeal": appeal[:, None],
            "habits": habits.reshape(-1, TARGETS),
            "ties": ties[:, None],
            "forms": log_linear.fit_classes(one_hot(contexts, self.sizes["progress"]), forms),
        }
