"""Decoders from outside the package that learn, score or predict."""

import re
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, counts, read_csv

import semosd_jax as so
from semosd_jax.text.traffic import buoy_reports
from sims import bler

pytestmark = pytest.mark.costly

CODE, BUOY = so.get_code("rs4_2"), buoy_reports().sentences
(LEARNER,) = (
    block
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/research/extending.md").read_text(), re.S
    )
    if "class BitCounts" in block
)


@pytest.mark.slow
def test_the_manuals_learner_runs_resumes_and_is_plotted_beside_adaptive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "learner", raising=False)
    (tmp_path / "learner.py").write_text(LEARNER)
    (tmp_path / "traffic.txt").write_bytes(b"\n".join(BUOY[:64]))
    flags = ["--context=stream", "--corpus=traffic.txt", "--order=2", "--effort=1"]
    bler.main([*flags, "--decoders=osd,learner:BitCounts", "--out=once"])
    whole = sum(-(-len(line) // 8) for line in BUOY[:32])
    for limit in (whole, whole + 9):  # At a saved state, and inside a message past it.
        bler.main([*flags, "--decoders=learner:BitCounts", f"--max_blocks={limit}", "--out=steps"])
        assert [path.suffix for path in tmp_path.glob("steps/memory/*")] == [".at32"]
    bler.main([*flags, "--decoders=osd,adaptive,learner:BitCounts", "--out=steps"])
    osd, _, learner = counts("steps")
    assert [osd, learner] == counts("once") and len(read_csv("steps/stream.csv")) == 3 * 64
    assert 3 * int(learner["block_errors"]) < int(osd["block_errors"])
    legend = so.plot(so.load_results("steps"), learning=True).legends[0]
    assert {"OSD", "Adaptive", "learner:BitCounts"} <= {text.get_text() for text in legend.texts}
    assert len(LEARNER.splitlines()) <= 25 and (tmp_path / "steps/learning.png").exists()


class Counting(so.Learning):
    """Gets a message right only if the state says that an even number came before it."""

    def __init__(self, start):
        self.code, self.start = CODE, start

    def init(self):
        return {"heard": self.start}

    def update(self, state, llr):
        print("update")
        heard = state["heard"]
        assert type(heard) is type(self.start)
        word = (llr < 0) ^ bool((len(heard) if isinstance(heard, str) else heard) % 2)
        heard = heard + ("." if isinstance(heard, str) else 1)
        return {"heard": heard}, so.Decoded(word[:, :16], word, so.Diagnostics())


def stream(decoder, **options):
    options = {"corpus": ["ab"] * 40, "context": "stream"} | options
    return so.sweep({"mine": decoder}, 30, **options)["mine", 30]


@pytest.mark.parametrize(
    ("start", "is_saved"), [(0, True), (np.zeros(1), True), (jnp.int32(0), True), ("", False)]
)
def test_a_state_is_saved_or_else_made_again(tmp_path, capsys, start, is_saved):
    stream(Counting(start), max_blocks=16, out=tmp_path)
    capsys.readouterr()
    assert stream(Counting(start), out=tmp_path).message_errors == [0, 1] * 20
    resumed = capsys.readouterr().out.count("update")
    stream(Counting(start), out=tmp_path)  # It is finished, so these are the digest's updates.
    assert resumed - capsys.readouterr().out.count("update") == (24 if is_saved else 40)


def test_a_damaged_state_only_costs_time(tmp_path):
    stream(Counting(0), max_blocks=16, out=tmp_path)
    (path,) = tmp_path.glob("memory/*")
    path.write_bytes(path.read_bytes()[:-9])
    assert stream(Counting(0), out=tmp_path).message_errors == [0, 1] * 20


def test_repeated_sentences_start_from_a_new_state():
    assert stream(Counting(0), context="decoded", max_blocks=40).block_errors == 0
    assert so.decode_text(Counting(0), 9 - 18.0 * so.encode_text(CODE, "abcd")).text == "abcd"


def test_a_learners_mistakes_get_one_line(monkeypatch):
    with pytest.raises(so.InputError, match="no decode_batch"):
        stream(Counting(0), context="clean")
    for returned, message in (
        (lambda llr: llr < 0, r"shape \(1, 16\) and \(1, 32\)"),
        (lambda llr: so.Decoded(llr < 0, llr < 0, so.Diagnostics()), "shape"),
        (lambda llr: so.Decoded(llr[:, :16], llr, so.Diagnostics()), "other than 0 and 1"),
    ):
        monkeypatch.setattr(Counting, "update", lambda _, x, llr, f=returned: (x, f(llr)))
        with pytest.raises(so.InputError, match=message):
            stream(Counting(0))


class Book(so.Scoring, so.Predicting):
    """MAP decoding of one byte under a table of log probabilities, among the `listed` likeliest."""

    def __init__(self, log_prior, listed):
        self.code, self.log_prior = so.get_code("rs2_1"), jnp.asarray(log_prior)
        self.bits = np.unpackbits(np.argsort(-log_prior)[:listed, None].astype("u1"), axis=1)

    def score(self, message, llr, context):
        prior = self.log_prior[jnp.packbits(message, axis=-1)[..., 0]]
        return prior - (self.code.encode(message) * llr).sum(-1)

    def surprisal(self, sentences):
        return -np.asarray(self.log_prior)[list(b"".join(sentences))]

    def decode_batch(self, llr, context):
        best = self.score(self.bits[None], llr[:, None], context).argmax(1)
        return self.code.encode(jnp.asarray(self.bits)[best])


def test_a_users_map_decoder_gets_its_lower_bound_and_its_sources_bounds():
    frequency = np.bincount(list(b"".join(BUOY)), minlength=256) + 0.01
    log_prior = np.log(frequency / frequency.sum())
    decoders = {"whole": Book(log_prior, 256), "cut": Book(log_prior, 12)}
    results = so.sweep(decoders, 1, corpus="buoy", max_blocks=2000, min_errors=2000)
    whole, cut = results.values()
    assert whole.block_errors > 30 and whole.lower_bound == whole.bler
    assert 0 < cut.lower_bound <= whole.bler < cut.bler / 2
    chance = np.array(results.decoders["whole"]["surprise"].split(), float)
    entropy = -(frequency / frequency.sum()) @ log_prior
    assert 0.25 * np.arange(len(chance)) @ chance == pytest.approx(entropy, abs=0.1)
    assert "Converse, whole's source" in [
        text.get_text() for text in so.plot(results).legends[0].texts
    ]


def test_a_method_named_score_is_not_taken_for_the_protocol():
    class Hard(so.Decoder):
        code = CODE

        def score(self, words):
            raise AssertionError

        def decode_batch(self, llr, context):
            return llr < 0

    assert so.simulate(Hard(), 0).lower_bound is None
