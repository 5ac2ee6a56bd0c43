"""The manual's figures, against the CSV files that the measurements wrote."""

import numpy as np
import pytest
from manual import PAGES
from support import ROOT, read_csv, run

from semosd_jax.benchmarks import published
from semosd_jax.montecarlo.results.statistics import clopper_pearson
from semosd_jax.montecarlo.results.tally import RISK_EDGES

TRAFFIC, FT8, SPEED, PAPER, PRETRAINED = (
    read_csv(ROOT / f"docs/{name}.csv")
    for name in ("traffic", "ft8", "speed", "paper/results", "pretrained")
)


def where(rows, **wanted):
    return [row for row in rows if all(row[name] == str(value) for name, value in wanted.items())]


def rate(value):
    return f"{float(value):.1e}".replace("e-0", "e-")


def total(rows, column):
    return sum(float(row[column]) for row in rows)


def cells(*values):
    return "| " + " | ".join(map(str, values)) + " |"


def assert_says(page, *phrases):
    text = " ".join(PAGES[page].split())
    assert phrases and not [phrase for phrase in phrases if phrase not in text]


def lost(row):
    return int(row["block_errors"]) / int(row["blocks"])


def traffic_table():
    for own in where(TRAFFIC, decoder="adaptive"):
        osd, semosd, _ = where(TRAFFIC, traffic=own["traffic"])
        errors, blocks = int(own["block_errors"]), int(own["blocks"])
        interval = " to ".join(map(rate, clopper_pearson(errors, blocks)))
        rates = f"{lost(osd):.2f}", f"{lost(semosd):.2f}", rate(lost(own)), interval
        early = f"{own['early_errors']} of {int(own['early_blocks']):,}"
        yield cells(own["traffic"], *rates, f"{errors} of {blocks:,}", early)


def test_traffic():
    ours = where(TRAFFIC, decoder="adaptive")
    assert_says("docs/traffic.md", *traffic_table())
    *seven, ais = ours
    means = (f"{total(rows, 'block_errors') / int(ais['seeds']):.0f}" for rows in (seven, [ais]))
    assert_says("docs/traffic.md", "averaged " + " and ".join(means))
    best, worst = (rate(pick(map(lost, seven))) for pick in (min, max))
    assert_says("README.md", f"{best} to {worst}", f"{lost(ais):.0%} of AIS")
    assert all(0.445 < lost(row) < 0.465 for row in where(TRAFFIC, decoder="osd"))


def pretrained_table():
    for base in where(PRETRAINED, lm="bundled"):
        _, large, *tuned = where(PRETRAINED, text=base["text"], ebn0_db=base["ebn0_db"])
        counts = [
            f"{row['block_errors']} ({lost(row) / lost(base):.2f})" for row in (large, *tuned)
        ]
        if not tuned:
            counts.append("Not run")
        setting = base["text"], base["ebn0_db"], f"{int(base['blocks']):,}", base["block_errors"]
        yield cells(*setting, *counts, f"{base['seconds']} s", f"{large['seconds']} s")


def test_pretrained():
    assert_says("docs/pretrained.md", *pretrained_table())
    rows = where(PRETRAINED, lm="pretrained")
    starts = [0, *np.searchsorted(RISK_EDGES, [0.001, 0.01, 0.1, 0.3, 0.5], side="right")]
    errors, blocks = (
        np.add.reduceat(sum(np.array(row[column].split(), int) for row in rows), starts)[::-1]
        for column in ("doubt_errors", "doubt_blocks")
    )
    bands = cells(*(f"{wrong} of {count:,}" for wrong, count in zip(errors, blocks, strict=True)))
    expected = f"predict {total(rows, 'expected_errors'):.0f} errors, and it makes {errors.sum()}"
    before, after, tuned = (rate(lost(row)) for row in where(PRETRAINED, text="SNLI", ebn0_db=0))
    assert_says("docs/pretrained.md", bands, expected, f"{before} to {after}, and to {tuned}")
    assert_says("README.md", f"the first row's rate falls to {after}")


def ft8_table():
    for row in FT8:
        ratio = f"{int(row['ours']) / int(row['jt9']):.2f}"
        yield cells(row["recording"], row["slots"], row["jt9"], row["ours"], ratio, row["both"])


def test_ft8():
    assert_says("docs/ft8_results.md", *ft8_table())
    as_recorded = where(FT8, lift_db=0)
    ours, theirs = total(as_recorded, "ours"), total(as_recorded, "jt9")
    assert_says("README.md", f"{ours:,.0f} messages where WSJT-X 2.6.1 finds {theirs:,.0f}")
    assert_says("docs/ft8_results.md", f"our {total(FT8[:2], 'ours'):.0f} messages on the busy")


def span(rows, column="us_per_block", unit=1):
    """The range of the rounds, to two figures."""
    values = sorted(float(f"{float(row[column]) / unit:.2g}") for row in rows)
    return " to ".join(f"{value:,.8g}" for value in dict.fromkeys([values[0], values[-1]]))


def speed_table():
    for decoder, order, peer in (
        ("bm", "", "galois"),
        *(("osd", order, "sionna") for order in (2, 3, 4)),
        ("semosd", 3, None),
        ("map", "", None),
    ):
        one, two = (where(SPEED, decoder=decoder, order=order, cores=n) for n in (1, 2))
        own = span(one), span(two), span(one, "latency_us"), span(one, "compile_seconds") + " s"
        peers = [f"{peer}: {span(where(SPEED, decoder=peer, order=order))}"] if peer else []
        yield cells(*own) + "".join(f" {text}".replace("sionna", "Sionna") for text in peers)
    for task in ("Text messages", "GPS log"):
        yield cells(task, *(span(where(SPEED, task=task, ebn0_db=db), unit=1e3) for db in (0, 3)))
    for decoder in ("ours", "jt9"):
        yield span(where(SPEED, task="ft8", decoder=decoder), unit=1e6) + " CPU-seconds"


def test_speed():
    assert_says("docs/performance.md", *speed_table())


@pytest.mark.parametrize(("figure", "ebn0_db"), [("rs_awgn", 0), ("bch_awgn", 0), ("rs_ge", 4)])
def test_the_readmes_table_of_the_papers_task(figure, ebn0_db):
    counted = where(PAPER, ebn0_db=ebn0_db, receiver="average", method="plain", block_errors=100)
    columns = (figure, "osd"), (figure, "semosd"), (f"{figure}_quick", "semosd"), (figure, "map")
    rows = [row for own, name in columns for row in where(counted, figure=own, decoder=name)]
    osd, *others = (rate(row["bler"]) for row in rows)
    by_paper = published.curve("bler", rows[0]["code"], rows[0]["channel"], "semosd")[ebn0_db]
    assert_says("README.md", cells(osd, rate(by_paper), *others))


def test_estimates_stand_beside_counts_that_the_report_holds():
    pairs = [
        (counted, own)
        for own in where(PAPER, method="importance")
        for counted in where(
            PAPER, **{name: own[name] for name in ("figure", "decoder", "ebn0_db")}
        )
        if counted["method"] == "plain"
    ]
    for counted, own in pairs:
        spans = (f"{rate(row['bler_low'])} to {rate(row['bler_high'])}" for row in (counted, own))
        assert_says("docs/rare_errors.md", cells(own["ebn0_db"], *spans, f"{int(own['blocks']):,}"))
    assert len(pairs) == 6


@pytest.mark.slow
def test_the_picture_is_drawn(tmp_path):
    run("sims.measure.overview", f"--out={tmp_path}/overview.png")
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_standard_codes_and_links():
    rows, names = read_csv(ROOT / "docs/standard/results.csv"), ("osd", "semosd", "map")
    labels, said = dict(zip(names, ("OSD", "Sem-OSD", "`map`"), strict=True)), []

    def column(own, name):
        return np.array([float(row[name]) for row in own])

    for run_name in ("ldpc", "polar", "conv", "conv7", "tbcc"):
        osd, theirs, *ours = where(rows, run=run_name, ebn0_db=1)
        said += [
            cells(*(f"{r['block_errors']} of {int(r['blocks']):,}" for r in (theirs, osd, *ours)))
        ]
    own = where(rows, run="conv", decoder="map")[:4]
    wrong, unavoidable = (
        total(own, "block_errors"),
        column(own, "lower_bound") @ column(own, "blocks"),
    )
    said += [f"{wrong - unavoidable:.0f} of `map`'s {wrong:.0f} errors"]
    curves = (where(rows, run="gain", decoder=name)[::-1] for name in ("map", "viterbi"))
    ours, theirs = (np.interp(-2, np.log10([*map(lost, c)]), column(c, "ebn0_db")) for c in curves)
    said += [f"{ours:.2f} dB, and Viterbi at {theirs:.2f} dB: a gain of {theirs - ours:.2f} dB"]
    for name, label in labels.items():
        own = where(rows, run="confidence" if name == "map" else "crc", decoder=name)
        peak = (throughput := column(own, "throughput")).max()
        half = np.interp(peak / 2, throughput, column(own, "esn0_db"))
        missed = f"{total(own, 'undetected'):.0f} of {total(own, 'blocks'):,.0f}"
        said += [cells(f"{peak:.3f}", f"{half:.1f} dB", missed)]
        (own,) = where(rows, run="metrics", decoder=name, ebn0_db=-1)
        said += [cells(label, *(f"{float(own[m]):.3f}" for m in ("wer", "bleu", "rouge", "sbert")))]
        own = where(rows, run="complexity", decoder=name)
        work = (f"{float(row[c]):,.0f}" for row in own for c in ("mean_scored", "p99_scored"))
        said += [cells(label, *work)]
    assert_says("docs/standard.md", *said)


PACKET = read_csv(ROOT / "docs/packet.csv")


def packet_table():
    for label, test, modem, db in (
        ("Off the air, 1200 baud", "Off the air", "afsk1200", ""),
        ("The same with noise, 15 dB", "Off the air with noise", "afsk1200", 15),
        ("The same, 12 dB", "Off the air with noise", "afsk1200", 12),
        ("The same, 9 dB", "Off the air with noise", "afsk1200", 9),
        ("Off the air, 9600 baud", "Off the air", "g3ruh9600", ""),
        ("`gen_packets -n 100`, 1200 baud", "gen_packets -n 100", "afsk1200", ""),
        ("`gen_packets -n 100`, 9600 baud", "gen_packets -n 100", "g3ruh9600", ""),
        ("Replay at 2 to 10 dB", "Replay", "afsk1200", ""),
        ("Replay at -2 to 6 dB", "Weak replay", "afsk1200", ""),
        ("Simulated binary telemetry, 9600 baud", "binary", "g3ruh9600", "3:7"),
        ("Simulated connected sessions, 1200 baud", "sessions", "afsk1200", "-1:5"),
    ):
        (row,) = where(PACKET, test=test, modem=modem, db=db)
        sent = 100 if "-n 100" in test else int(row["sent"]) or "unknown"
        yield cells(label, sent, row["dire_wolf"], row["uniform"], row["ours"])


def test_packet():
    curve, names = where(PACKET, test="gen_packets with noise"), ("dire_wolf", "uniform", "ours")
    half = (np.interp(50, *([float(r[c]) for r in curve] for c in (n, "db"))) for n in names)
    hard = [row for row in PACKET if row["sent"] in ("700", "1000")]
    wrong, shown, repaired = (total(hard, name) for name in ("wrong", "ours", "repaired"))
    assert_says(
        "docs/packet.md",
        *packet_table(),
        "{:.1f} dB by Dire Wolf, {:.1f} dB with `--uniform` and {:.1f} dB".format(*half),
        f"{wrong:.0f} of {shown + wrong:,.0f} on simulated",
        f"predict {total(hard, 'expected'):.1f}. Of those shown, {repaired:,.0f} were",
    )
    assert not total(PACKET, "missed") + total(PACKET, "wrong")
    (real,), (replay,) = (
        where(PACKET, test="Off the air with noise", db=15),
        where(PACKET, test="Replay"),
    )
    assert_says("README.md", *(f"{r['ours']} of {r['sent']}" for r in (real, replay)))
