"""A researcher's own decoder and channel, through the library and the command line."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import ROOT, counts, read_csv

import semosd_jax as so
from semosd_jax.io import files
from sims import bler

pytestmark = pytest.mark.costly

CODE = so.get_code("bch15_7")
MINE = """
import jax
import semosd_jax as so

def hard(code):
    return so.as_decoder(code, lambda llr, context: code.encode(llr[:, : code.k] < THRESHOLD))

def flips(key, bits, variance):
    return 3.0 - 6 * (bits ^ jax.random.bernoulli(key, 0.05, bits.shape))

THRESHOLD = 0
"""
FLAGS = "--code=bch15_7 --decoders=osd,mine:hard --channel=mine:flips --order=1 --ebn0=1 --out=run"


@pytest.fixture
def write_mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source=MINE):
        sys.modules.pop("mine", None)
        (tmp_path / "mine.py").write_text(source)

    yield write
    sys.modules.pop("mine", None)


def sweep(decoders, **options):
    return so.sweep(decoders, [1], corpus="random", max_seconds=0, **options)


@pytest.mark.smoke
def test_plug_ins_run_resume_and_plot(write_mine, tmp_path):
    write_mine()
    bler.main([*FLAGS.split(), "--max_blocks=300"])
    bler.main([*FLAGS.split(), "--max_blocks=2000", "--min_errors=2000"])
    mine = sys.modules["mine"]
    decoders = {"osd": so.OSD(CODE, 1), "mine:hard": mine.hard(CODE)}
    results = sweep(decoders, channel=mine.flips, max_blocks=2000, min_errors=2000)
    low, high = results["mine:hard", 1].interval
    assert low < 1 - 0.95**7 < high and results["osd", 1].bler < low / 3
    stored = so.load_results("run")
    assert [t.block_errors for t in stored.values()] == [t.block_errors for t in results.values()]
    assert list(stored.rows()[0]) == list(read_csv("run/results.csv")[0])
    assert not (tmp_path / "run/superseded.csv").exists()
    more = sweep(decoders, channel=mine.flips, max_blocks=2100, min_errors=2000, out="run")
    assert more["osd", 1].blocks == 2100

    figure = so.plot(stored)
    assert [text.get_text() for text in figure.legends[0].texts] == ["OSD", "mine:hard"]
    assert figure.axes[0].lines[2].get_ydata() == [results["mine:hard", 1].bler]
    assert so.plot(sweep({"_$x": decoders["osd"]}), ax=figure.axes[0]) is figure
    assert len({line.get_color() for line in figure.axes[0].lines[:5]}) == 3
    figure.savefig(tmp_path / "both.png")


def test_an_edited_plug_in_is_counted_apart(write_mine, capsys):
    write_mine()
    bler.main([*FLAGS.split(), "--max_blocks=256"])
    before, failed = counts("run"), np.load("run/failures/mine%3Ahard_1dB.npz")["block"]
    write_mine(MINE.replace("THRESHOLD = 0", "THRESHOLD = 9"))
    bler.main([*FLAGS.split(), "--max_blocks=64"])
    assert "mine:hard has changed" in capsys.readouterr().err
    assert [row["blocks"] for row in counts("run")] == ["256", "64"]
    assert [{**row, "seconds": None} for row in read_csv("run/superseded.csv")] == before[1:]
    write_mine("# A comment changes nothing.\n" + MINE)
    bler.main([*FLAGS.split(), "--max_blocks=64"])
    assert counts("run") == before
    assert (np.load("run/failures/mine%3Ahard_1dB.npz")["block"] == failed).all()
    write_mine(MINE.replace("0.05", "0.06"))
    with pytest.raises(so.InputError, match="channel_digest"):
        bler.main(FLAGS.split())


@pytest.mark.parametrize(
    ("source", "flag", "message"),
    [
        (MINE, "--decoders=absent:f", "No module named 'absent'"),
        (MINE, "--decoders=mine:f", "no attribute 'f'"),
        (MINE, "--decoders=mine:THRESHOLD", "cannot be called"),
        (MINE, "--decoders=a/b:c", "module:name"),
        ("def f(:", "--decoders=mine:f", "SyntaxError"),
        ("def f(code):\n  return 1 / 0", "--decoders=mine:f", "mine.py, line 2: ZeroDivisionError"),
        ("def f(code):\n  return len", "--decoders=mine:f", "not a Decoder"),
        (MINE.replace("code.encode", ""), "--decoders=mine:hard", r"shape \(1, 15\)"),
        (MINE.replace("< THRESHOLD", "< int(llr[0, 0])"), "--decoders=mine:hard", "line 6"),
        ("def f(key, bits, variance):\n  return variance", "--channel=mine:f", "for each bit"),
    ],
    ids=range(10),
)
def test_a_bad_plug_in_gets_one_line(write_mine, tmp_path, source, flag, message):
    write_mine(source)
    with pytest.raises(so.InputError, match=message) as caught:
        bler.main(["--code=bch15_7", flag])
    assert "\n" not in str(caught.value) and not (tmp_path / "runs").exists()


def test_a_new_revision_keeps_the_old_rows(tmp_path, monkeypatch):
    old = sweep({"osd": so.OSD(CODE, 1)}, out=tmp_path, min_errors=40)["osd", 1]
    monkeypatch.setattr(so.OSD, "revision", 2)
    with pytest.warns(so.InputWarning, match="revision 1 to 2"):
        sweep({"osd": so.OSD(CODE, 1)}, out=tmp_path, min_errors=10)
    results = so.load_results(tmp_path)
    assert [(r["revision"], r["block_errors"]) for r in results.rows()] == [("2", 10)]
    assert results.superseded == {("osd", "1", 1.0): old}
    with pytest.raises(so.InputError, match=r"order=1.*order=2"):
        sweep({"osd": so.OSD(CODE, 2)}, out=tmp_path)
    with pytest.raises(so.InputError, match=r"order=1.*order=3"):  # A default is stored by value.
        sweep({"osd": so.OSD(CODE)}, out=tmp_path)


def test_a_table_held_open_does_not_end_a_sweep(tmp_path, monkeypatch):
    def held(*_):
        raise PermissionError

    monkeypatch.setattr(files, "write_csv", held)
    with pytest.warns(so.InputWarning, match="held open"):
        sweep({"osd": so.OSD(CODE, 1)}, out=tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["points"][0]["block_errors"] == 100


class Nearest(so.Decoder):
    """A plain class, with an array and settings that cannot be hashed."""

    gives_confidence = True

    def __init__(self, code):
        self.code, self.settings = code, {"sharpness": 1.0}
        self.book = code.encode(np.unpackbits(np.arange(128, dtype="u1")[:, None], axis=1)[:, 1:])

    def decode_batch(self, llr, context):
        posterior = jax.nn.softmax(-self.settings["sharpness"] * llr @ self.book.T)
        return self.book[posterior.argmax(1)], so.Diagnostics(confidence=posterior.max(1))


def test_a_subclass_runs_beside_ours():
    ours, theirs = sweep({"osd": so.OSD(CODE, 7), "ml": Nearest(CODE)}, min_errors=300).values()
    assert (theirs.blocks, theirs.bit_errors) == (ours.blocks, ours.bit_errors)
    assert (
        stats.poisson.interval(0.999, theirs.expected_errors)[0]
        < 300
        < 1.2 * theirs.expected_errors
    )


def test_a_function_sees_the_codes_own_column_order():
    code = so.Code.from_generator([[0, 1, 1, 1, 0], [1, 1, 0, 0, 1]])
    decoded = so.as_decoder(code, lambda llr, _: llr < 0)(1.0 - 2 * np.asarray(code.encode([1, 0])))
    assert decoded.message.tolist() == [1, 0] and decoded.codeword.tolist() == [0, 1, 1, 1, 0]


@pytest.mark.parametrize(
    ("decoders", "options", "message"),
    [
        ([so.OSD(CODE)], {}, "a dict"),
        ({"f": len}, {}, "as_decoder"),
        ({"a": so.OSD(CODE), "b": so.OSD(so.get_code("bch7_4"))}, {}, "one code"),
        ({"a": so.OSD(CODE)}, {"channel": so.AWGN}, "a channel is called"),
        ({"a": so.as_decoder(CODE, lambda llr, _: llr)}, {}, "not float32"),
        ({"a": so.as_decoder(CODE, lambda llr, _: jnp.sign(llr).astype(int))}, {}, "0 and 1"),
    ],
)
def test_refusals(decoders, options, message):
    with pytest.raises(so.InputError, match=message):
        sweep(decoders, **options)


def test_another_model_is_refused_though_it_brings_another_revision(tmp_path):
    flags = ["--code=rs2_1", "--decoders=semosd_bits", "--order=0", "--ebn0=0", "--max_blocks=1"]
    flags.append(f"--out={tmp_path}")
    bler.main([*flags, "--prior=paper"])
    for prior in (ROOT / "tests/released/denoiser", "quick"):
        with pytest.raises(so.InputError, match="holds a run with prior="):
            bler.main([*flags, f"--prior={prior}"])
