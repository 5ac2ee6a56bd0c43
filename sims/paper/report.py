"""The report of `sims.paper`. Each section is a generator of Markdown paragraphs."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from semosd_jax import load_denoiser
from semosd_jax.benchmarks import published
from semosd_jax.cli import report, terminal
from semosd_jax.io import files
from semosd_jax.montecarlo.results import plots
from semosd_jax.montecarlo.results.curves import Curve, bound_size, curves_of
from semosd_jax.montecarlo.results.tally import Tally
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import make_context
from sims.paper import studies
from sims.paper.figures import Sweeps

_BLER_FIGURES = {
    "rs_awgn": "RS(16,8) on AWGN",
    "bch_awgn": "BCH(127,64) on AWGN",
    "rs_ge": "RS(16,8) on Gilbert-Elliott",
}
# The parts whose setting is not the paper's: what their labels say, and their style of line.
_UNLIKE = {
    "quick": ("default prior", "-."),
    "rare": ("ungated", "--"),
    "hmm": ("hmm receiver", "--"),
    "hmm_map": ("hmm receiver", "--"),
}
_TARGET_BLER = 1e-3


def _curves(sweeps: Sweeps, figure: str, quantity: str = "bler") -> list[Curve]:
    """A figure's curves. A point that two sweeps measured comes from the more precise one."""
    found: dict[tuple[str, str], Curve] = {}
    for (name, part), sweep in sweeps.items():
        setting = sweep.results.settings["code"], sweep.results.settings["channel"]
        note, line = _UNLIKE.get(part, ("", "-"))
        for curve in curves_of(sweep.results, note) if name == figure else ():
            if quantity != "bler":
                curve = curve._replace(paper=published.curve(quantity, *setting, curve.decoder))
            if note:  # The paper's points stand beside the curves of its own setting.
                curve = curve._replace(paper={}, line=line)
            both = dict(found.setdefault((curve.decoder, note), curve).tallies)
            for db, tally in curve.tallies.items():
                both[db] = max(both.get(db, tally), tally, key=_precision)
            found[curve.decoder, note] = curve._replace(tallies=dict(sorted(both.items())))
    return list(found.values())


def _precision(tally: Tally) -> float:
    """A tally's effective errors. An unreliable estimate ranks just below one counted error."""
    return 0.5 if tally.unreliable else tally.effective_errors


def _cell(tally: Tally) -> str:
    return f"{report.rate(tally)} ({tally.effective_errors:.0f}{'*' * bool(tally.weighted)})"


def _by_point(curves: Sequence[Curve], cell: Callable[[Tally], str]) -> str:
    """A row for each dB and a column for each curve, with the paper's value in brackets."""

    def text(curve: Curve, db: float) -> str:
        ours = cell(curve.tallies[db]) if db in curve.tallies else ""
        return ours + (f" [{curve.paper[db]:g}]" if db in curve.paper else "")

    points = sorted({db for curve in curves for db in curve.tallies})
    rows = ([f"{db:g}", *(text(curve, db) for curve in curves)] for db in points)
    return terminal.markdown(["dB", *(curve.label for curve in curves)], rows)


def _error_rates(out: Path, sweeps: Sweeps, figure: str) -> Iterator[str]:
    sweep, curves = sweeps[figure, "paper"], _curves(sweeps, figure)
    s = sweep.results.settings
    setting = f"order {s['order']} behind BM, MAP ungated; corpus: {s['corpus']}"
    title, bound = f"{_BLER_FIGURES[figure]}\n{setting}", bound_size(sweep.results)
    plots.save(plots.draw_bler(plots.new_axes(), title, curves, bound), out / figure)
    yield f"## {_BLER_FIGURES[figure]}\n\n![Block error rates]({figure}.png)"
    yield "A cell has our block error rate, then (our errors), then [the paper's rate]."
    yield _by_point(curves, _cell)
    header, rows = report.gains(curves, _TARGET_BLER)
    if rows:
        yield terminal.markdown(header, rows)


def _map_errors(out: Path, sweeps: Sweeps) -> Iterator[str]:
    rows = []
    for (figure, part), sweep in sweeps.items():
        own = sweep.results.curve("map").items() if figure in _BLER_FIGURES else ()
        judged = {db: t for db, t in own if t.effective_errors > 9 and not t.unreliable}
        if judged and (figure, part) == ("rs_awgn", "map"):
            title = f"MAP: {_BLER_FIGURES[figure]}"
            plots.save(plots.draw_repeats(plots.new_axes(), title, judged), out / "repeats")
        for db, t in judged.items():
            setting = _BLER_FIGURES[figure] + ", hmm" * (part.startswith("hmm"))
            spans = report.span(t.interval), report.span(t.text_interval)
            expected = f"{t.expected_errors:.0f}" * t.has_confidence
            share = f"{t.unavoidable / t.blocks / t.bler:.0%}"
            rows.append([setting, f"{db:g}", _cell(t), f"{t.blocks:,}", *spans, share, expected])
    if rows:
        yield "## The MAP decoder's errors"
        yield "A MAP error outscores the sent message. The others are search misses."
        header = ["setting", "dB", "rate", "blocks", "95% over noise", "95% over sentences"]
        yield terminal.markdown([*header, "MAP errors", "sum of 1 - confidence"], rows)


def _latency(out: Path, sweeps: Sweeps) -> Iterator[str]:
    curves = _curves(sweeps, "latency", "ms_per_block")
    hardware = "{devices} device(s) on {cores} core(s) of {kind}".format(**devices.describe())
    title = f"BCH(127,64) on AWGN, order 4, PB-OSD rules behind BM, MAP ungated\n{hardware}"
    plots.save(plots.draw_time(plots.new_axes(), title, curves), out / "latency")
    yield "## Decoding time\n\n![Decoding time](latency.png)"
    yield (
        "Mean milliseconds a block in batches, on BCH(127,64) at order 4 with PB-OSD's rules behind"
        " BM. The paper's times, in brackets, are from its own hardware and a far larger model."
    )
    yield _by_point(curves, lambda tally: f"{1e3 * tally.seconds / tally.blocks:.3f}")


def _model_share(sweeps: Sweeps) -> Iterator[str]:
    curves = []
    for figure, name in _BLER_FIGURES.items():
        for curve in _curves(sweeps, figure):
            counted = {db: tally for db, tally in curve.tallies.items() if not tally.weighted}
            if curve.decoder == "semosd" and not curve.note:
                channel = sweeps[figure, "paper"].results.settings["channel"]
                said = {db: x for (c, db), x in published.MODEL_SHARE.items() if c == channel}
                curves.append(curve._replace(tallies=counted, paper=said, note=name))
    if curves:
        yield "## Share of blocks that reach the model"
        yield "Sem-OSD behind BM. The paper's values are in brackets."
        yield _by_point(curves, lambda tally: f"{tally.model_blocks / tally.blocks:.2g}")


def _similarity(sweeps: Sweeps) -> Iterator[str]:
    yield "## SBERT similarity"
    figures = [figure for figure in _BLER_FIGURES if (f"sbert_{figure}", "paper") in sweeps]
    if not figures:
        yield "Not run: add `--sbert`."
    for figure in figures:
        sweep = sweeps[f"sbert_{figure}", "paper"]
        yield (
            f"{_BLER_FIGURES[figure]}: the mean over {sweep.limits.max_blocks:,} blocks, each "
            f"compared alone by {sweep.results.settings['sbert']}. The paper's are in brackets."
        )
        curves = _curves(sweeps, f"sbert_{figure}", "sbert")
        yield _by_point(curves, lambda tally: f"{1 - tally.dissimilarity / tally.blocks:.3f}")


def _example(prior: str | None) -> Iterator[str]:
    noisy = np.frombuffer(published.EXAMPLE_NOISY, np.uint8)
    context = make_context(published.EXAMPLE_CONTEXT)
    denoiser = load_denoiser(prior or "paper")
    probabilities = np.exp(denoiser(jnp.asarray(context)[None], jnp.asarray(noisy)[None])[0])

    def entry(byte: int, probability: float) -> str:
        shown = chr(byte) if 32 < byte < 127 and chr(byte) not in "`|" else f"0x{byte:02X}"
        return f"{'space' if byte == 32 else f'`{shown}`'} {probability:.2f}"

    rows = []
    for byte, row, (top, p) in zip(noisy, probabilities, published.EXAMPLE_TOP, strict=True):
        ours = ", ".join(entry(value, row[value]) for value in np.argsort(-row)[:3])
        rows.append([f"0x{byte:02X}", ours, entry(ord(top), p)])
    yield f'## The prior after "{published.EXAMPLE_CONTEXT}"'
    yield terminal.markdown(["received", "our top three", "paper's top"], rows)


def write(out: Path, sweeps: Sweeps, prior: str | None) -> str:
    """Writes the figures, `results.csv` and `report.md`, and returns the report."""
    rows = [
        {"figure": figure + "_quick" * (part == "quick"), **row}  # No column names the prior.
        for (figure, part), sweep in sweeps.items()
        for row in sweep.results.rows()
    ]
    files.write_csv(out / "results.csv", list(rows[0]), (row.values() for row in rows))
    corpus = terminal.printable(rows[0]["corpus"])
    parts = [
        "# The paper's figures and tables",
        f"Written by `python -m sims.paper` for the corpus {corpus}. `results.csv` has every count "
        "and interval.",
        f"- Sem-OSD's prior is {'given by --prior' if prior else 'the bundled `paper`'}, where the "
        "paper's is ByT5-small on SNLI. *Default prior* marks the bundled `quick`, which the other "
        "commands use. In the CSV its `figure` ends in `_quick`.\n"
        "- As in the paper, OSD and Sem-OSD run only where BM fails. *Ungated* curves and MAP "
        "decode every block.\n"
        "- `<` marks a 95% upper bound at a point with no errors. `*` marks an estimate by "
        "importance sampling, with its effective errors.\n"
        "- The `hmm` receiver knows the channel's parameters, and the paper's does not. MAP mends "
        "the paper's LLRs by itself.\n"
        "- The normal approximation assumes a uniform source.",
    ]
    for figure in _BLER_FIGURES:
        if (figure, "paper") in sweeps:
            parts += _error_rates(out, sweeps, figure)
    parts += [*_map_errors(out, sweeps), *studies.ablation(sweeps), *studies.baseline(out, sweeps)]
    if ("latency", "paper") in sweeps:
        parts += _latency(out, sweeps)
    parts += [*_model_share(sweeps), *_similarity(sweeps), *_example(prior)]
    text = "\n\n".join(parts) + "\n"
    files.write_bytes(out / "report.md", text.encode())
    return text
