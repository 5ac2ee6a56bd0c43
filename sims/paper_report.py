"""The tables and figures of `sims.paper`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from semosd_jax import devices, files, load_denoiser
from semosd_jax.montecarlo import results
from semosd_jax.montecarlo.tally import Tally
from semosd_jax.text.blocks import make_context
from sims import cli, plots, reference, report
from sims.plots import Curve
from sims.sweep import Sweep

Sweeps = Mapping[tuple[str, str], Sweep]  # By figure and part.

_BLER_FIGURES = {
    "rs_awgn": "RS(16,8) on AWGN",
    "bch_awgn": "BCH(127,64) on AWGN",
    "rs_ge": "RS(16,8) on Gilbert-Elliott",
}
_TARGET_BLER = 1e-3


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _curves(sweeps: Sweeps, figure: str, quantity: str = "bler") -> list[Curve]:
    found = []
    for (name, part), sweep in sweeps.items():
        if name == figure:
            setting = sweep.settings["code"], sweep.settings["channel"]
            for curve in report.curves(sweep, "hmm receiver" if part.startswith("hmm") else ""):
                if quantity != "bler":
                    curve = curve._replace(paper=reference.curve(quantity, *setting, curve.decoder))
                found.append(curve)
    return found


def _by_point(curves: Sequence[Curve], cell: Callable[[Tally], str]) -> str:
    """A row for each dB and a column for each curve, with the paper's value in brackets."""

    def text(curve: Curve, db: float) -> str:
        ours = cell(curve.tallies[db]) if db in curve.tallies else ""
        return ours + (f" [{curve.paper[db]:g}]" if db in curve.paper else "")

    points = sorted({db for curve in curves for db in curve.tallies})
    rows = ([f"{db:g}", *(text(curve, db) for curve in curves)] for db in points)
    return _table(["dB", *(curve.label for curve in curves)], rows)


def _error_rates(out: Path, sweeps: Sweeps, figure: str) -> Iterator[str]:
    sweep, curves = sweeps[figure, "paper"], _curves(sweeps, figure)
    s = sweep.settings
    setting = f"order {s['order']} behind BM, MAP ungated; corpus: {s['corpus']}"
    plots.plot_bler(
        out / figure, f"{_BLER_FIGURES[figure]}\n{setting}", curves, report.bound_size(sweep)
    )
    yield f"## {_BLER_FIGURES[figure]}\n\n![Block error rates]({figure}.png)"
    yield "Block error rate, (errors), [paper]."
    yield _by_point(curves, lambda tally: f"{report.rate(tally)} ({tally.block_errors})")
    header, rows = report.gains(curves, _TARGET_BLER)
    if rows:
        yield _table(header, rows)


def _map_errors(out: Path, sweeps: Sweeps) -> Iterator[str]:
    rows = []
    for (figure, part), sweep in sweeps.items():
        judged = {
            db: t for (n, db), t in sweep.tallies.items() if n == "map" and t.block_errors > 9
        }
        if figure not in _BLER_FIGURES or not judged:
            continue
        if figure == "rs_awgn":
            plots.plot_repeats(out / "repeats", f"MAP: {_BLER_FIGURES[figure]}", judged)
        for db, tally in judged.items():
            missed, seen = sweep.search_misses(("map", db))
            setting = _BLER_FIGURES[figure] + ", hmm" * (part.startswith("hmm"))
            counts = f"{tally.blocks:,}", tally.block_errors, f"{tally.expected_errors:.1f}"
            rows.append([setting, f"{db:g}", *counts, seen - missed, missed])
    if rows:
        yield "## The MAP decoder's errors"
        yield "Points with at least 10 errors. The last two columns sort the first 100."
        header = ["setting", "dB", "blocks", "errors", "sum of 1 - confidence"]
        yield _table([*header, "MAP errors", "search misses"], rows)


def _latency(out: Path, sweeps: Sweeps) -> Iterator[str]:
    curves = _curves(sweeps, "latency", "ms_per_block")
    hardware = "{devices} device(s) on {cores} core(s) of {kind}".format(**devices.describe())
    title = f"BCH(127,64) on AWGN, order 4, PB-OSD rules behind BM, MAP ungated\n{hardware}"
    plots.plot_time(out / "latency", title, curves)
    yield "## Decoding time\n\n![Decoding time](latency.png)"
    yield "Mean milliseconds a block, in batches, [paper: other hardware and a far larger model]."
    yield _by_point(curves, lambda tally: f"{1e3 * tally.seconds / tally.blocks:.3f}")


def _model_share(sweeps: Sweeps) -> Iterator[str]:
    curves = []
    for figure, name in _BLER_FIGURES.items():
        for curve in _curves(sweeps, figure):
            if curve.decoder in ("semosd", "map") and not curve.note:
                channel = sweeps[figure, "paper"].settings["channel"]
                said = {db: x for (c, db), x in reference.MODEL_SHARE.items() if c == channel}
                curves.append(
                    curve._replace(paper=said if curve.decoder == "semosd" else {}, note=name)
                )
    if curves:
        yield "## Share of blocks that reach the model"
        yield "Sem-OSD behind BM, and MAP behind its own first stage, [paper]."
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
            f"compared alone by {sweep.settings['sbert']}, [paper]."
        )
        curves = _curves(sweeps, f"sbert_{figure}", "sbert")
        yield _by_point(curves, lambda tally: f"{1 - tally.dissimilarity / tally.blocks:.3f}")


def _example(prior: str | None) -> Iterator[str]:
    noisy = np.frombuffer(reference.EXAMPLE_NOISY, np.uint8)
    context = make_context(reference.EXAMPLE_CONTEXT)
    probabilities = np.exp(
        load_denoiser(prior)(jnp.asarray(context)[None], jnp.asarray(noisy)[None])[0]
    )

    def entry(byte: int, probability: float) -> str:
        shown = chr(byte) if 32 < byte < 127 and chr(byte) not in "`|" else f"0x{byte:02X}"
        return f"{'space' if byte == 32 else f'`{shown}`'} {probability:.2f}"

    rows = [
        [
            f"0x{byte:02X}",
            ", ".join(entry(v, row[v]) for v in np.argsort(-row)[:3]),
            entry(ord(c), p),
        ]
        for byte, row, (c, p) in zip(noisy, probabilities, reference.EXAMPLE_TOP, strict=True)
    ]
    yield f'## The prior after "{reference.EXAMPLE_CONTEXT}"'
    yield _table(["received", "our top three", "paper's top"], rows)


def write(out: Path, sweeps: Sweeps, prior: str | None) -> str:
    """Writes the figures, `results.csv` and `report.md`, and returns the report."""
    rows = [
        {"figure": figure, **results.row(sweep.settings, point, tally)}
        for (figure, _), sweep in sweeps.items()
        for point, tally in sweep.tallies.items()
    ]
    results.write_csv(out / "results.csv", list(rows[0]), (row.values() for row in rows))
    parts = [
        "# The paper's figures and tables",
        f"Written by `python -m sims.paper`. Corpus: {cli.printable(rows[0]['corpus'])}. Prior: "
        f"{'a folder given by --prior' if prior else 'the small bundled denoiser'}; the paper's is "
        "ByT5-small, on SNLI. `results.csv` has every count and interval. `<` marks a 95% upper "
        "bound at a point with no errors. The `hmm` receiver knows the channel's parameters, and "
        "the paper's does not. The normal approximation assumes a uniform source.",
    ]
    for figure in _BLER_FIGURES:
        if (figure, "paper") in sweeps:
            parts += _error_rates(out, sweeps, figure)
    parts += _map_errors(out, sweeps)
    if ("latency", "paper") in sweeps:
        parts += _latency(out, sweeps)
    parts += [*_model_share(sweeps), *_similarity(sweeps), *_example(prior)]
    text = "\n\n".join(parts) + "\n"
    files.write_bytes(out / "report.md", text.encode())
    return text
