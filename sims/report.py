"""A sweep's results as tables and figures."""

from collections.abc import Sequence

from semosd_jax import AWGN
from semosd_jax.montecarlo import results
from semosd_jax.montecarlo.statistics import ebn0_at
from semosd_jax.montecarlo.tally import Tally
from sims import cli, plots, reference, setup
from sims.plots import Curve
from sims.sweep import Sweep


def rate(tally: Tally) -> str:
    """The block error rate, or its upper bound if there was no error."""
    return f"{tally.bler:.2e}" if tally.block_errors else f"< {tally.interval[1]:.1e}"


def curves(sweep: Sweep, note: str = "") -> list[Curve]:
    """Every decoder in the folder, with the paper's points where the setting is the paper's."""
    found = []
    for name in setup.DECODERS:
        if own := {db: tally for (decoder, db), tally in sweep.tallies.items() if decoder == name}:
            found.append(Curve(name, own, reference.matching_bler(sweep.settings, name), note))
    return found


def title(sweep: Sweep) -> str:
    """The setting in two lines."""
    s = sweep.settings
    channel = "AWGN" if s["channel"] == "awgn" else f"Gilbert-Elliott ({s['receiver']} receiver)"
    details = [f"order {s['order']}", f"{s['search']} search", *["BM first"] * s["bm_first"]]
    details += ["decoded context"] * (s["context"] == "decoded")
    return f"{s['code']} on {channel}\n{', '.join(details)}; corpus: {s['corpus']}"


def results_table(sweep: Sweep) -> str:
    """One line for each decoder and point."""
    lines = []
    for curve in curves(sweep):
        for db, tally in curve.tallies.items():
            row = results.row(sweep.settings, (curve.decoder, db), tally)
            line = {
                "decoder": curve.decoder,
                "dB": f"{db:g}",
                "errors": f"{tally.block_errors:,}",
                "blocks": f"{tally.blocks:,}",
                "BLER": rate(tally),
                "95% interval": "{:.1e} to {:.1e}".format(*tally.interval)
                * bool(tally.block_errors),
                "paper": f"{curve.paper[db]:.2e}" if db in curve.paper else "",
                "ms/block": f"{1e3 * tally.seconds / tally.blocks:.3f}",
                "patterns": f"{row['mean_patterns']:,.0f}",
                "model": f"{row['model_share']:.1%}",
                "wrong sentences": f"{tally.trial_errors:,} of {tally.trials:,}"
                * bool(row["sentences"]),
                "SBERT": "" if row["sbert"] is None else f"{row['sbert']:.4f}",
                "stopped by": tally.stop_reason,
            }
            lines.append(line)
    header = [name for name in lines[0] if any(line[name] for line in lines)]
    return cli.table(header, ([line[name] for name in header] for line in lines))


def gains(all_curves: Sequence[Curve], target: float) -> tuple[list[str], list[list[str]]]:
    """A table of the Eb/N0 at which each curve reaches `target`, and its gain over OSD."""

    def ours(curve: Curve) -> float | None:
        return ebn0_at(((db, t.bler) for db, t in curve.tallies.items()), target)

    def decibels(value: float | None) -> str:
        return "-" if value is None else f"{value:.2f}"

    osd = next((ours(c) for c in all_curves if c.decoder == "osd" and not c.note), None)
    rows = []
    for curve in all_curves:
        if (needed := ours(curve)) is not None:
            gain = None if osd is None else osd - needed
            paper = ebn0_at(curve.paper.items(), target)
            rows.append([curve.label, decibels(needed), decibels(gain), decibels(paper)])
    return ["decoder", f"dB at BLER {target:g}", "gain over OSD (dB)", "paper's dB"], rows


def bound_size(sweep: Sweep) -> tuple[int, int] | None:
    """The code's (n, k), on the one channel where the normal approximation holds."""
    return (sweep.code.n, sweep.code.k) if sweep.trials.channel == AWGN() else None


def draw(sweep: Sweep) -> None:
    """Writes `bler`, and `repeats` if a decoder with a confidence made errors."""
    plots.plot_bler(sweep.folder / "bler", title(sweep), curves(sweep), bound_size(sweep))
    judged = {
        db: t for (_, db), t in sweep.tallies.items() if t.has_confidence and t.block_errors > 9
    }
    if judged:
        plots.plot_repeats(sweep.folder / "repeats", f"MAP: {title(sweep).splitlines()[0]}", judged)
