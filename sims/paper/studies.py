"""The report's two studies that the paper does not have."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from semosd_jax import MAP
from semosd_jax.benchmarks.baseline.separate import BaselineErrors, compress_then_code
from semosd_jax.cli import report, terminal
from semosd_jax.io import files
from semosd_jax.montecarlo.results.statistics import clopper_pearson
from sims.paper.figures import ABLATIONS, Sweeps

_BASELINE_BLOCKS = 250_000  # For each point. It is quick, so each report runs it afresh.


def ablation(sweeps: Sweeps) -> Iterator[str]:
    """The report's section on where `map`'s gain over Sem-OSD comes from, in paragraphs."""
    if (sweep := sweeps.get(("ablation", "steps"))) is None:
        return
    steps = {"semosd": "Sem-OSD", **ABLATIONS, "map": "The same, with `map`'s search"}
    rows = [
        [label, f"{db:g}", report.rate(t), t.block_errors, f"{t.blocks:,}", report.span(t.interval)]
        for name, label in steps.items()
        for db, t in sweep.results.curve(name).items()
    ]
    yield "## From Sem-OSD to MAP\n\nRS(16,8) on AWGN, on the same blocks."
    yield terminal.markdown(["decoder", "dB", "rate", "errors", "blocks", "95%"], rows)


def baseline(out: Path, sweeps: Sweeps) -> Iterator[str]:
    """The report's section on compressing and then coding, beside `map`. Writes `baseline.csv`."""
    sweep = sweeps.get(("baseline", "messages"))
    if sweep is None or (corpus := sweep.trials.corpus) is None:
        return
    decoder, seed = sweep.decoders["map"], sweep.trials.seed
    assert isinstance(decoder, MAP)
    max_blocks = min(sweep.limits.max_blocks, _BASELINE_BLOCKS)
    limits = dataclasses.replace(sweep.limits, max_blocks=max_blocks)
    counted = [
        own
        for unit, points in (("block", [-1.0, 0.0, 1.0]), ("message", sweep.points))
        for own in compress_then_code(decoder, corpus.sentences, unit, points, limits, seed)
    ]
    files.write_csv(out / "baseline.csv", BaselineErrors._fields, counted)

    def row(unit: str, db: float, design: str, sent: int, errors: int, overflows: Any) -> list[Any]:
        interval = report.span(clopper_pearson(errors, sent))
        return [unit, f"{db:g}", design, f"{errors:,} of {sent:,}", interval, overflows]

    rows = [row(*own._replace(code=f"compressed, {own.code}")) for own in counted]
    for db, tally in sweep.results.curve("map").items():
        rows.append(row("message", db, "`map`", tally.trials, tally.trial_errors, ""))
    yield "## Compress, then code"
    yield "The same channel uses, energy and model as `map` on RS(16,8), whose blocks are above."
    yield terminal.markdown(["unit", "dB", "design", "wrong", "95%", "did not fit"], rows)
