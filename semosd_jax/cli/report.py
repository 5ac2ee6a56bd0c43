"""A sweep's results on a terminal."""

import math
from collections.abc import Sequence

from semosd_jax.cli import setup, sweeps, terminal
from semosd_jax.decoders.protocols import Scoring
from semosd_jax.montecarlo.results.collection import METRICS, Results
from semosd_jax.montecarlo.results.curves import Curve, curves_of, models, title, unlike_the_paper
from semosd_jax.montecarlo.results.statistics import Crossing, crossing
from semosd_jax.montecarlo.results.tally import MAX_BLOCKS, Tally
from semosd_jax.montecarlo.sweep import Sweep
from semosd_jax.runtime import devices

WARM_UP = 64  # So many first messages of a stream are also counted apart.
_MIN_ERRORS_FOR_GAIN = 30  # At each of the two points that a reading in dB rests on.
_CHECKS = {
    "few_errors": "too few effective errors",
    "heavy_tail": "a few weights decide the estimate",
    "proposals_differ": "two proposals disagree",
    "unseen_errors": "its confidence expects errors of a kind too rare to provoke",
    "light_words": "the code has more light codewords than could be listed",
}


def introduce(sweep: Sweep) -> None:
    """Prints what a sweep is about to do."""
    limits, hardware, trials = sweep.limits, devices.describe(), sweep.trials
    terminal.say(setup.introduce(trials.code))
    setting = title(sweep.results).partition("corpus: ")[0]
    terminal.say(setting.replace("\n", ", ").rstrip(";, "))
    terminal.say(f"Corpus: {trials.corpus or 'random bits'}")
    if chosen := models(sweep.results, sweep.decoders):
        terminal.say(f"Model: {chosen}")
    stops = [f"{limits.min_errors:,} errors"] * (limits.min_errors != MAX_BLOCKS)
    if limits.precision is not None:
        stops = [f"a precision of {100 * limits.precision:g}%"]
    stops += [f"{limits.max_blocks:,} blocks"] * (limits.max_blocks != sweeps.DEFAULT_MAX_BLOCKS)
    stops += [f"{limits.max_seconds:g} s (--max_seconds)"] * bool(limits.max_seconds)
    stops += ["the end of the stream"] * (trials.count is not None)
    machine = f"{hardware['devices']} {hardware['platform']} device(s)"
    machine += f", {hardware['cores']} core(s)" * (hardware["platform"] == "cpu")
    terminal.say(f"Each point stops at {' or '.join(stops)}; {machine}")
    if sweep.results:
        terminal.say(f"Continuing {sweep.folder}")


def rate(tally: Tally) -> str:
    """The block error rate as text, or its upper bound if there was no error."""
    if tally.unreliable:
        return f"{tally.bler:.0e} unreliable" if tally.effective_errors else "unreliable"
    return f"{tally.bler:.2e}" if tally.block_errors else f"< {tally.interval[1]:.1e}"


def span(interval: tuple[float, float] | None) -> str:
    """An interval of rates as text, which is empty for None."""
    return "" if interval is None else "{:.1e} to {:.1e}".format(*interval)


def _cell(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def _results_table(results: Results, esn0: bool) -> str:
    """A table with a line for each decoder and point, and no empty column."""
    lines, rows = [], dict(zip(results, results.rows(), strict=True))
    for curve in curves_of(results):
        for db, tally in curve.tallies.items():
            row = rows[curve.decoder, db]
            warm = sum(tally.message_errors[WARM_UP:]), sum(tally.message_blocks[WARM_UP:])
            line = {
                "decoder": curve.decoder,
                "Es/N0": _cell(row["esn0_db"] if esn0 else None, "g"),
                "Eb/N0" if esn0 else "dB": f"{db:g}",
                "effective " * bool(tally.weighted) + "errors": f"{tally.effective_errors:,.0f}",
                "blocks": f"{tally.blocks:,}",
                "BLER": rate(tally),
                "95% interval": span(tally.interval if tally.block_errors else None),
                "over sentences": span(tally.text_interval),
                f"after message {WARM_UP}": "{:,} of {:,}".format(*warm) * bool(warm[1]),
                "paper": f"{curve.paper[db]:.2e}" if db in curve.paper else "",
                "ms/block": f"{1e3 * tally.seconds / tally.blocks:.3f}",
                "scored": _cell(row["mean_scored"] or None, ",.0f"),
                "scored, 99%": _cell(row["p99_scored"] or None, ","),
                "model": "" if tally.weighted else f"{row['model_share']:.1%}",
                "wrong sentences": f"{tally.trial_errors:,} of {tally.trials:,}"
                * bool(row["sentences"]),
                "sent/block": _cell(row["mean_transmissions"], ".2f"),
                "throughput": _cell(row["throughput"], ".3f"),
                "undetected": _cell(row["undetected"], ","),
                **{metric.upper(): _cell(row[metric], ".4f") for metric in METRICS},
                "stopped by": tally.stop_reason,
            }
            lines.append(line)
    header = [name for name in lines[0] if any(line[name] for line in lines)]
    return terminal.table(header, ([line[name] for name in header] for line in lines))


def gains(all_curves: Sequence[Curve], target: float) -> tuple[list[str], list[list[str]]]:
    """A table of the Eb/N0 at which each curve reaches `target`, and its gain over OSD.

    A gain compares curves of the same receiver. Each figure has its 95% margin.
    """

    def ours(curve: Curve) -> Crossing | None:
        sound = (
            (db, t.bler, *t.interval)
            for db, t in curve.tallies.items()
            if t.effective_errors >= _MIN_ERRORS_FOR_GAIN and not t.unreliable
        )
        return crossing(sound, target)

    by_osd = {curve.note: ours(curve) for curve in all_curves if curve.decoder == "osd"}
    rows, shown = [], "{:.2f} +- {:.2f}".format
    for curve in all_curves:
        if (own := ours(curve)) is not None:
            gain, osd = "-", by_osd.get(curve.note, by_osd.get(""))
            if osd and curve.decoder != "osd":  # The margins add as if they were independent.
                gain = shown(osd.ebn0_db - own.ebn0_db, math.hypot(osd.margin, own.margin))
            paper = crossing(((db, y, y, y) for db, y in curve.paper.items()), target)
            rows.append([curve.label, shown(*own), gain, f"{paper.ebn0_db:.2f}" if paper else "-"])
    return ["decoder", f"dB at BLER {target:g}", "gain over OSD (dB)", "paper's dB"], rows


def show(sweep: Sweep, target_bler: float, esn0: bool) -> None:
    """Prints the table, the gains, the kinds of MAP errors, and why a point is unreliable."""
    terminal.say(f"\n{_results_table(sweep.results, esn0)}\n")
    curves = curves_of(sweep.results)
    header, rows = gains(curves, target_bler)
    if rows:
        terminal.say(f"{terminal.table(header, rows)}\n")
    if unlike := unlike_the_paper(curves):
        terminal.say(unlike)
    scoring = {"map", *(n for n, d in sweep.decoders.items() if isinstance(d.ungated, Scoring))}
    for (name, db), tally in sweep.results.items():
        if tally.unreliable:
            reasons = "; ".join(_CHECKS[check] for check in tally.unreliable)
            terminal.say(f"{name} at {db:g} dB is unreliable, its interval too: {reasons}")
        elif name in scoring and tally.judged_errors and not tally.weighted:
            seen, own = tally.judged_errors, round(tally.unavoidable)
            terminal.say(f"{name} at {db:g} dB: {own} MAP errors and {seen - own} search misses")
