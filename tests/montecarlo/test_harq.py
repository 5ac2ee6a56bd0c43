"""HARQ against closed forms, and the settings that a sweep records of a link."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import counts, read_csv, run, run_on_two_hosts, text_blocks

import semosd_jax as so
from sims import bler

pytestmark = pytest.mark.costly

TWICE = so.Code.from_generator([[1, 1]])
CHECKED = so.get_code("bch31_16", crc=4)


class Exact(so.Decoder):
    gives_confidence, code = True, TWICE

    def decode_batch(self, llr, context):
        total = llr.sum(1, keepdims=True)
        chance = 1 / (1 + jnp.exp(-abs(total[:, 0])))
        return jnp.tile(total < 0, 2), so.Diagnostics(patterns=2, confidence=chance)


def test_two_transmissions_are_the_closed_form():
    options = {"corpus": "random", "min_errors": 10**6, "max_blocks": 40_000}
    run = so.sweep({"exact": Exact()}, -3, harq=2, min_confidence=special.expit(2), **options)
    # A transmission's LLR is Gaussian, and one under 2 in size is refused.
    mean, first = 4 * 10**-0.3, np.linspace(-2, 2, 4001)

    def below(x):
        return special.ndtr((x - mean) / np.sqrt(2 * mean))

    repeated, middle = np.diff(below(first)), first[1:] - 0.0005
    right = 1 - below(2) + repeated @ (1 - below(2 - middle))
    (row,) = run.rows()
    assert row["mean_transmissions"] == pytest.approx(1 + repeated.sum(), abs=0.01)
    assert row["throughput"] == pytest.approx(right / 2 / (1 + repeated.sum()), rel=0.015)
    assert row["bler"] == pytest.approx(1 - right, abs=0.01)
    undetected = below(-2) + repeated @ below(-2 - middle)
    assert row["undetected"] / 40_000 == pytest.approx(undetected, rel=0.1)
    assert (row["mean_scored"], row["p99_scored"]) == (2 * row["mean_transmissions"], 4)
    (line,) = so.plot(run, column="throughput").axes[0].get_lines()[:1]
    assert line.get_xydata().tolist() == [[-6.01, row["throughput"]]]


def test_complexity_is_that_of_decoding_by_hand(tmp_path):
    decoder = so.OSD(so.get_code("bch63_36"), 3)
    scored = np.asarray(
        decoder(text_blocks(decoder.code, 1024, 0.0, "random")[1]).diagnostics.scored
    )
    for blocks in (300, 1024):
        so.simulate(decoder, 0, corpus="random", min_errors=1024, max_blocks=blocks, out=tmp_path)
    (row,) = so.load_results(tmp_path).rows()
    assert row["mean_scored"] == scored.mean() < row["mean_patterns"]
    assert 1 <= row["p99_scored"] / np.percentile(scored, 99, method="inverted_cdf") < 1.01


def test_a_crc_of_4_bits_misses_one_wrong_word_in_16():
    point = so.simulate(so.OSD(CHECKED, 2), -30, harq=1, corpus="random", min_errors=4000)
    assert point.undetected / point.block_errors == pytest.approx(1 / 16, rel=0.2)


@pytest.mark.parametrize("options", [{"shorten": 4}, {"puncture": "0,40"}, {"crc": "CRC-8/ROHC"}])
def test_the_inner_code_holds_the_message_and_then_the_crc(options):
    code = so.get_code("bch63_36", **{"crc": 8} | options)
    message = np.random.default_rng(0).integers(0, 2, (9, code.k))
    word, inner = code.encode(message), code.inner
    both = inner.message_of(inner.message_first(word)[:, : inner.k])
    assert (both[:, :-8] == message).all() and (inner.encode(both) == word).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "crc"), [("rs16_8", 16), ("polar128_75_kronecker", 11)])
def test_semosd_inside_a_crc_does_not_read_it_as_text(name, crc):
    code = so.get_code(name, crc=crc)
    words, llr, context = text_blocks(code, 1024, 2.0)
    failed = []
    for kind in (so.OSD, so.SemOSD):
        found = so.CRCCheck(code, kind(code.inner, 2))(llr, context)
        assert found.diagnostics.failed[(found.codeword != words).any(1)].all()
        failed.append(found.diagnostics.failed.sum())
    assert failed[1] < failed[0] / 2


LINK = "--code=bch31_16 --crc=8 --harq=3 --decoders=bm,osd --order=1 --esn0=-2 --modulation=16qam"
LINK = [*LINK.split(), "--channel=block_fading", "--coherence=3", "--max_seconds=0"]


@pytest.mark.slow
def test_harq_resumes_and_runs_on_several_devices(tmp_path):
    for errors in (7, 150):
        bler.main([*LINK, f"--min_errors={errors}", f"--out={tmp_path}/steps"])
    run("sims.bler", *LINK, "--min_errors=150", f"--out={tmp_path}/once", devices=2)
    rows = counts(tmp_path / "once")
    assert counts(tmp_path / "steps") == rows and (tmp_path / "once/throughput.png").exists()
    assert (rows[1]["esn0_db"], rows[1]["nack"]) == ("-2", "crc")
    assert float(rows[1]["ebn0_db"]) == pytest.approx(-2 - 10 * np.log10(4 * 8 / 31), abs=1e-3)
    for other in ("--harq=2", "--coherence=4", "--modulation=bpsk"):
        with pytest.raises(so.InputError, match=other[2:].partition("=")[0]):
            bler.main([*LINK, other, f"--out={tmp_path}/once"])


def test_a_users_channel_has_an_esn0_only_if_it_says_its_bits(tmp_path):
    def mine(key, bits, variance):
        return so.QAM(16)(key, bits, variance)

    def esn0():
        so.simulate(Exact(), 3, channel=mine, max_blocks=4, corpus="random", out=tmp_path)
        return read_csv(tmp_path / "results.csv")[0]["esn0_db"]

    assert esn0() == ""
    mine.bits_per_symbol = 4
    assert esn0() == "6.01"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--harq=2 --decoders=osd", "no CRC"),
        ("--harq=2 --decoders=osd --crc=16 --nack=confidence", "gives no confidence"),
        ("--harq=2 --decoders=map --crc=16 --nack=crc", "--nack=confidence"),
        ("--harq=2 --decoders=adaptive --context=stream", "whole messages"),
        ("--harq=2 --decoders=osd --crc=16 --method=importance", "HARQ"),
        ("--harq=0", "from 1 to 64"),
        ("--nack=crc", "need harq"),
        ("--modulation=16qam --channel=ge", "needs --channel"),
        ("--modulation=qpsk --method=importance", "BPSK"),
        ("--coherence=4", "block_fading"),
        ("--decoders=viterbi", "convK"),
        ("--metrics=wer,meteor", "meteor|metrics"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(tmp_path, flags, cause):
    with pytest.raises(so.InputError, match=cause) as raised:
        bler.main([*flags.split(), f"--out={tmp_path}/out"])
    assert "\n" not in str(raised.value) and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_two_hosts_count_and_save_what_one_does(tmp_path):
    pytest.importorskip("sionna", reason="needs the extra named peers")
    flags = "--code=conv24 --crc=8 --harq=2 --decoders=viterbi --ebn0=-1 --context=decoded"
    flags = [*flags.split(), "--max_blocks=1500", "--min_errors=1500"]
    bler.main([*flags, f"--out={tmp_path}/one"])
    run_on_two_hosts("sims.bler", *flags, f"--out={tmp_path}/two")
    assert counts(tmp_path / "one") == counts(tmp_path / "two")
    one, two = (read_csv(tmp_path / name / "sentences.csv") for name in ("one", "two"))
    assert one == two and any(row["sent"] != row["decoded"] for row in one)
