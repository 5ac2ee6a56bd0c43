import numpy as np
import pytest
from support import ROOT, read_csv, run

import semosd_jax as so
from semosd_jax.cli import options
from semosd_jax.montecarlo.results import plots
from semosd_jax.montecarlo.results.curves import curves_of, title
from semosd_jax.montecarlo.results.paper import matching_bler
from sims import bler, decode, paper, send, speed
from training import finetune

TEXT = "A man is playing a guitar, café  "


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        (bler, "--code=polar", "unknown code"),
        (bler, "--code=bch127_65", "nearest"),
        (bler, "--order=-1", "from 0 to 64"),
        (bler, "--order=65", "from 0 to 64"),
        (bler, "--order=12", "patterns"),
        (bler, "--omega=8 --top_t=200", "patterns"),
        (bler, "--alpha=1.5", "alpha"),
        (bler, "--alpha=nan --decoders=osd", "alpha"),
        (bler, "--corpus=absent.txt", "no corpus"),
        (bler, "--sentence_bytes=5:9", "no sentence of 5 to 9"),
        (bler, "--ebn0=3:0:1", "must rise"),
        (bler, "--ebn0=a", "not of the form"),
        (bler, "--decoders=turbo", "unknown decoder"),
        (bler, "--code=bch7_4 --decoders=map", "byte"),
        (bler, "--ebn0=1 --esn0=1", "not both"),
        (bler, "--channel=rician", "rayleigh"),
        (bler, "--out=gs://bucket/run", "is an address"),
        (bler, "--decoders=osd --sample=demo", "applies to adaptive"),
        (bler, "--decoders=adaptive --lm=./absent/", "no causal model"),
        (decode, "absent.npy --decoders=osd --memory=m", "applies to adaptive"),
        (decode, "absent.npy --decoders=osd --scale=-1", "--scale"),
        (finetune, "--width=8", "--width applies"),
        (bler, "--code=golay24_12 --bm_first", "RS or BCH"),
        (bler, "--burst_bits=4", "--channel=ge"),
        (bler, "--prior=absent", "neither quick, paper nor a folder"),
        (bler, "--prior=HuggingFaceTB/SmolLM2-135M", "a causal model is for map and adaptive"),
        (finetune, "--model=causal --lora_rank=4", "--lora_rank applies"),
        (bler, "--max_blocks=0", "max_blocks"),
        (bler, "--order=two", "--order"),
        (bler, "--oder=2", "oder"),
        (bler, "rs16_8", "unexpected argument"),
        (bler, "--process_id=1", "--coordinator"),
        (bler, "--coordinator=localhost", "no port"),
        (send, "--ebn0=0", "give the text"),
        (decode, "absent.npy", "no such file"),
        (paper, "--figures=x", "unknown figure"),
        (finetune, "--steps=0", "--steps"),
        (finetune, "--init=./absent", "neither a folder nor a hub id"),
        (finetune, "--model=lstm", "denoiser, causal"),
    ],
)
def test_refusals(command, flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(so.InputError, match=message) as caught:
        command.main(flags.split())
    assert "\n" not in str(caught.value) and not list(tmp_path.iterdir())


def test_a_refusal_is_one_line_on_standard_error():
    assert run("sims.bler", "--code=bch127_65", status=1) == (
        "error: no BCH code (127, 65): the nearest are (127, 64) and (127, 71)\n"
    )


@pytest.mark.slow
def test_a_torn_compilation_heals(tmp_path):
    def send_once():
        run(
            "sims.send",
            "hi",
            "--decoders=osd",
            "--order=1",
            JAX_COMPILATION_CACHE_DIR=str(tmp_path),
        )

    send_once()
    (entry,) = tmp_path.glob("jit_decode_flat-*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    send_once()
    assert entry.stat().st_size > 0.9 * size


def test_ranges_include_both_ends():
    assert options.parse_points("0:0.3:0.1,-1,0.2") == [-1, 0, 0.1, 0.2, 0.3]


@pytest.mark.parametrize("name", ["llr.npy", "llr.mat", "llr.csv", "llr.txt", "llr.f32"])
def test_what_send_saves_decode_reads(tmp_path, capsys, name):
    send.main([TEXT, "--ebn0=4", "--decoders=osd", "--order=2", f"--save_llr={tmp_path / name}"])
    assert "0 of 5 blocks wrong" in capsys.readouterr().out
    decode.main([str(tmp_path / name), "--decoders=osd", "--order=2", f"--out={tmp_path}"])
    assert (tmp_path / "decoded.bin").read_bytes() == TEXT.encode()


def test_decode_with_the_other_sign_escapes_and_reports_confidence(tmp_path, capsys):
    words = np.asarray(so.encode_text(so.get_code("rs16_8"), "=A1 \x1b[2J and more"))
    np.save(tmp_path / "llr.npy", np.where(words, 127, -128).astype(np.int8))
    decode.main(
        [
            str(tmp_path / "llr.npy"),
            "--positive_is_one",
            "--decoders=map",
            "--effort=0",
            f"--out={tmp_path}",
        ]
    )
    out = capsys.readouterr().out
    assert out.startswith("=A1 \\x1b[2J and more\n") and "\x1b" not in out
    rows = read_csv(tmp_path / "blocks.csv")
    assert rows[0]["text"].startswith("'=A1") and all(float(r["confidence"]) > 0.99 for r in rows)


@pytest.mark.parametrize("points", [["--esn0=-1"], ["--esn0", "-1"], ["--esn0", "--ebn0=-1"]])
def test_points_as_esn0(tmp_path, capsys, points):
    bler.main([*points, "--decoders=bm", "--channel=bsc", "--max_blocks=4", f"--out={tmp_path}"])
    (row,) = read_csv(tmp_path / "results.csv")
    assert (row["ebn0_db"], row["esn0_db"], row["channel"]) == ("2.0103", "-1", "bsc")
    assert capsys.readouterr().out.startswith("Code: rs16_8, (n, k) = (128, 64)")


def test_a_code_without_whole_bytes_is_shortened_for_text(tmp_path, capsys):
    flags = ["--code=bch31_21", "--decoders=osd", "--order=1"]
    send.main(["Short words.", *flags, "--ebn0=9", f"--save_llr={tmp_path / 'llr.npy'}"])
    out, err = capsys.readouterr()
    assert "(26, 16)" in out and "0 of 6 blocks wrong" in out and "shortened by 5" in err
    decode.main([str(tmp_path / "llr.npy"), *flags])
    assert capsys.readouterr().out.startswith("Short words.\n")


def test_pb_on_bursts_comes_with_a_warning(capsys):
    flags = ["hi", "--channel=ge", "--search=pb", "--decoders=bm"]
    send.main(flags)
    assert "--receiver=hmm" in capsys.readouterr().err
    send.main([*flags, "--receiver=hmm"])
    assert not capsys.readouterr().err


@pytest.mark.slow
def test_speed_reports_each_case(tmp_path):
    flags = (
        "--decoders=bm,osd --orders=0,1 --ebn0=2 --blocks=64 --latency_blocks=2 --peer_seconds=0"
    )
    run("sims.speed", *flags.split(), f"--out={tmp_path}")
    rows = read_csv(tmp_path / "speed.csv")
    assert [(row["order"], row["mean_patterns"]) for row in rows] == [
        ("", "0"),
        ("0", "1"),
        ("1", "65"),
    ]
    assert (
        int(rows[0]["block_errors"]) > int(rows[1]["block_errors"]) > int(rows[2]["block_errors"])
    )


@pytest.mark.slow
def test_only_the_same_timing_replaces_results(tmp_path, monkeypatch):
    monkeypatch.setattr(speed.jax.config, "update", lambda *_: None)  # The cache stays on.
    monkeypatch.setattr(speed.timing, "_matmul_gflops", lambda: 1.0)
    flags = "--decoders=osd --order=0 --blocks=4 --latency_blocks=0 --peer_seconds=0"
    for _ in range(2):
        speed.main([*flags.split(), "--ebn0=2", f"--out={tmp_path}"])
    kept = (tmp_path / "speed.csv").read_bytes()
    with pytest.raises(so.InputError, match=r"already holds speed\.csv"):
        speed.main([*flags.split(), "--ebn0=3", f"--out={tmp_path}"])
    assert (tmp_path / "speed.csv").read_bytes() == kept


def test_the_papers_points_appear_only_in_its_setting():
    settings = {"code": "rs16_8", "channel": "ge", "context": "clean", "order": 2, "bm_first": True}
    settings |= vars(so.GilbertElliott())
    assert matching_bler(settings, "osd")[4] == 0.114
    for change in ({"order": 3}, {"bm_first": False}, {"receiver": "hmm"}, {"burst_bits": 8}):
        assert not matching_bler(settings | change, "osd")


@pytest.mark.parametrize("name", ["semosd", "osd"])
def test_a_plot_says_that_the_papers_sem_osd_had_another_prior_and_text(name):
    results = so.load_results(ROOT / "tests/released/sweep")
    curves = [curve for curve in curves_of(results) if curve.decoder == name]
    axes = plots.draw_bler(plots.new_axes(), title(results), curves, None)
    assert curves[0].paper and "corpus: demo" in axes.get_title()
    assert any("another prior" in own.get_text() for own in axes.texts) == (name == "semosd")


@pytest.mark.slow
def test_a_plot_names_the_models_of_its_curves_whatever_the_last_command_said(tmp_path, capsys):
    def heading(flags):
        common = "--ebn0=3 --max_blocks=16 --order=0 --effort=0"
        bler.main([*f"{common} {flags}".split(), f"--out={tmp_path}"])
        axes = plots.new_axes()
        so.plot(so.load_results(tmp_path), axes)
        return axes.get_title()

    assert "--" not in heading("--decoders=osd --lm=general --prior=paper")
    assert "Model" not in capsys.readouterr().out
    assert heading("--decoders=map --lm=snli --prior=paper").endswith("\n--lm=snli for map")
    assert "Model: --lm=snli for map\n" in capsys.readouterr().out
    assert heading("--decoders=osd --lm=general").endswith("\n--lm=snli for map")


@pytest.mark.slow
def test_paper_writes_every_part(tmp_path, monkeypatch):
    small = {"paper": "--ebn0=0,1 --bm_first --order=1 --decoders=bm,osd"}
    drawn = ("rs_awgn", "bch_awgn", "rs_ge", "latency")
    monkeypatch.setattr(paper.figures, "FIGURES", dict.fromkeys(drawn, small))
    paper.main(["--minutes=0", "--figures=rs_awgn", "--min_errors=2000", f"--out={tmp_path}"])
    rows = read_csv(tmp_path / "results.csv")
    assert (
        max(int(row["blocks"]) for row in rows) == 4096 and rows[-1]["stop_reason"] != "min_errors"
    )
    rare = {"rare": "--ebn0=1,5 --order=1 --decoders=osd --method=importance"}
    quick = {"quick": "--ebn0=0 --order=1 --decoders=osd"}
    paper.figures.FIGURES["rs_ge"] = small | rare | quick
    paper.main(["--min_errors=2000", f"--figures={','.join(drawn)}", f"--out={tmp_path}"])
    assert all(own in (tmp_path / "report.md").read_text() for own in ("*)", "OSD, default prior"))
    assert {row["block_errors"] for row in read_csv(tmp_path / "results.csv")[:12]} == {"2000"}
    for figure in paper.figures.FIGURES:
        assert (tmp_path / f"{figure}.pdf").read_bytes().startswith(b"%PDF")
    assert "| 0xE8 | `h` " in (tmp_path / "report.md").read_text()
