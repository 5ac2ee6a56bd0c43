"""The manual's figures, against the CSV files that the measurements wrote."""

import numpy as np
import pytest
from manual import PAGES
from support import ROOT, read_csv, run

from semosd_jax.benchmarks import published

TRAFFIC, PAPER, PRETRAINED, OTHER, STANDARD = (
    read_csv(ROOT / f"docs/research/{name}.csv")
    for name in ("traffic", "paper/results", "pretrained", "other_data", "standard/results")
)
FT8, FT8_WRONG, PACKET, CAPTURE = (
    read_csv(ROOT / f"docs/radio/{name}.csv") for name in ("ft8", "ft8_wrong", "packet", "capture")
)
SPEED = read_csv(ROOT / "docs/reference/speed.csv")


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


def count(row):
    return f"{int(row['block_errors']):,} of {int(row['blocks']):,}"


def test_traffic():
    for own in where(TRAFFIC, decoder="adaptive"):
        osd, semosd, _ = where(TRAFFIC, traffic=own["traffic"])
        rates = f"{lost(osd):.2f}", f"{lost(semosd):.2f}", rate(lost(own)), count(own)
        assert_says("docs/research/adaptive.md", cells(own["traffic"], *rates))


def test_captures():
    *seven, ais = (int(row["wrong"]) / int(row["blocks"]) for row in CAPTURE)
    wrong, blocks = (total(CAPTURE[:7], name) for name in ("wrong", "blocks"))
    said = f"{wrong:.0f} of {blocks:,.0f}", f"{rate(max(seven))} at worst", f"{ais:.1%} of AIS"
    assert_says("docs/radio/capture.md", *said)


def test_other_data():
    def errors(**wanted):
        return [f"{int(row['block_errors']):,}" for row in where(OTHER, **wanted)]

    for name in ("random", "technical", "digits", "non_ascii"):
        first = where(OTHER, run=name)[0]
        setting = first["ebn0_db"], f"{int(first['blocks']):,}"
        assert_says("docs/research/paper.md", cells(*setting, *errors(run=name)))
    decoded = "loses {} of 16,384 blocks, Sem-OSD {} and `map` {}.".format(*errors(run="decoded"))
    assert_says("docs/research/paper.md", decoded)
    efforts = (errors(run=f"effort{effort}")[0] for effort in range(4))
    assert_says("docs/research/decoders.md", "make {}, {}, {} and {} errors".format(*efforts))
    osd, (_, semosd, ours, _) = where(OTHER, run="random")[0], errors(run="random")
    assert_says("README.md", f"{count(osd)} blocks and `map` {ours}, but **Sem-OSD loses {semosd},")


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
    rows = where(PRETRAINED, lm="pretrained")
    expected, made = total(rows, "expected_errors"), total(rows, "block_errors")
    said = f"predict {expected:.0f} errors, and it makes {made:.0f}"
    assert_says("docs/research/pretrained.md", *pretrained_table(), said)
    before, after, _ = where(PRETRAINED, text="SNLI", ebn0_db=0)
    assert_says("docs/research/paper.md", f"Today's gives {rate(lost(before))}")
    said = f"{count(before)} blocks with the bundled model, and {after['block_errors']} with Smol"
    assert_says("README.md", said, "in twice the time")
    assert round(total([after], "seconds") / total([before], "seconds")) == 2


def ft8_table():
    for row in FT8:
        ratio = f"{int(row['ours']) / int(row['jt9']):.2f}"
        yield cells(row["recording"], row["slots"], row["jt9"], row["ours"], ratio, row["both"])


def test_ft8():
    assert_says("docs/radio/ft8_results.md", *ft8_table())
    as_recorded = where(FT8, lift_db=0)
    ours, theirs = total(as_recorded, "ours"), total(as_recorded, "jt9")
    assert_says("README.md", f"{ours:,.0f} messages where WSJT-X 2.6.1 finds {theirs:,.0f}")
    assert_says(
        "docs/radio/ft8_results.md", f"our {total(FT8[:2], 'ours'):.0f} messages on the busy"
    )
    ours, plain, theirs = (total(FT8[:2], name) for name in ("ours", "uniform", "jt9"))
    assert_says("docs/radio/ft8_results.md", f"with no prior we find {plain:.0f}")
    assert 0.45 < (ours - plain) / (ours - theirs) < 0.55  # The README's "about half".


def test_wrong_ft8_messages():
    for kind in ("tuned", "hard"):
        rows = where(FT8_WRONG, kind=kind)
        for row in rows:
            numbers = (f"{int(row[name]):,}" for name in ("sent", "shown", "wrong"))
            assert_says("docs/radio/ft8_results.md", cells(row["band"], *numbers))
        assert_says("README.md", f"{total(rows, 'wrong'):.0f} of {total(rows, 'shown'):,.0f}")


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


def test_speed():
    streams = span([row for row in SPEED if row["decoder"] == "adaptive"], unit=1e3)
    assert_says("docs/reference/hardware.md", *speed_table(), f"{streams} ms a block")
    slots = (span(where(SPEED, task="ft8", decoder=name), unit=1e6) for name in ("ours", "jt9"))
    assert_says("docs/radio/ft8_results.md", *(f"{own} CPU-seconds" for own in slots))


@pytest.mark.parametrize(("figure", "ebn0_db"), [("rs_awgn", 0), ("bch_awgn", 0), ("rs_ge", 4)])
def test_the_table_of_the_papers_task(figure, ebn0_db):
    counted = where(PAPER, ebn0_db=ebn0_db, receiver="average", method="plain", block_errors=100)
    columns = (figure, "osd"), (figure, "semosd"), (f"{figure}_quick", "semosd"), (figure, "map")
    rows = [row for own, name in columns for row in where(counted, figure=own, decoder=name)]
    osd, *others = (rate(row["bler"]) for row in rows)
    by_paper = published.curve("bler", rows[0]["code"], rows[0]["channel"], "semosd")[ebn0_db]
    assert_says("docs/research/paper.md", cells(osd, rate(by_paper), *others))


def test_estimates_stand_beside_counts_that_the_report_holds():
    pairs = [
        (counted, own)
        for own in where(PAPER, method="importance")
        for counted in where(
            PAPER, **{name: own[name] for name in ("figure", "decoder", "ebn0_db")}
        )
        if counted["method"] == "plain"
    ]
    for pair in pairs:
        assert max(float(row["bler_low"]) for row in pair) < min(
            float(r["bler_high"]) for r in pair
        )
    assert_says("docs/research/rare_errors.md", f"all {len(pairs)} pairs of intervals overlap")


@pytest.mark.slow
def test_the_picture_is_drawn(tmp_path):
    run("sims.measure.overview", f"--out={tmp_path}/overview.png")
    assert (tmp_path / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_standard_codes_and_links():
    rows, names = STANDARD, ("osd", "semosd", "map")
    labels, said = dict(zip(names, ("OSD", "Sem-OSD", "`map`"), strict=True)), []

    def column(own, name):
        return np.array([float(row[name]) for row in own])

    for run_name in ("ldpc", "polar", "conv", "conv7", "tbcc"):
        osd, theirs, *ours = where(rows, run=run_name, ebn0_db=1)
        said += [cells(*map(count, (theirs, osd, *ours)))]
    osd, _, semosd, ours = map(count, where(rows, run="ldpc", ebn0_db=1))
    assert_says("README.md", f"OSD loses {osd} blocks of text, Sem-OSD {semosd} and `map` {ours}.")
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
        (own,) = where(rows, run="complexity", decoder=name, ebn0_db=0)
        said += [f"{float(own['mean_scored']):,.0f} and {int(own['p99_scored']):,} for {label}"]
    assert_says("docs/research/standard.md", *said)


def packet_table():
    for label, test, modem, db in (
        ("Off the air, 1200 baud", "Off the air", "afsk1200", ""),
        ("The same with noise, 15 dB", "Off the air with noise", "afsk1200", 15),
        ("The same, 12 dB", "Off the air with noise", "afsk1200", 12),
        ("The same, 9 dB", "Off the air with noise", "afsk1200", 9),
        ("The same, 6 dB", "Off the air with noise", "afsk1200", 6),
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
        "docs/radio/packet.md",
        *packet_table(),
        "{:.1f} dB by Dire Wolf, {:.1f} dB with `--uniform` and {:.1f} dB".format(*half),
        f"{wrong:.0f} of {shown + wrong:,.0f} on simulated",
        f"Of those shown, {repaired:,.0f} were",
    )
    assert not total(PACKET, "missed") + total(PACKET, "wrong")
    low, *_, high = where(PACKET, test="Off the air with noise")
    ours, theirs = (f"{low[name]} to {high[name]}" for name in ("ours", "dire_wolf"))
    assert_says("README.md", f"{ours} of {low['sent']} frames where Dire Wolf 1.6 finds {theirs}.")
