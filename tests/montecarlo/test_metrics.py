"""Whole sentences, and their scores against the libraries' own functions on the saved text."""

import numpy as np
import pytest
from support import on_the_hub, read_csv

import semosd_jax as so
from semosd_jax.montecarlo.metrics.sentences import Metrics
from semosd_jax.montecarlo.trials import Trials, open_corpus

pytestmark = pytest.mark.costly

CODE = so.get_code("bch31_16")
TEXTS = ["A man rides his horse, slowly.", "Two dogs run in deep snow", "Hi there", "Why is it so?"]


def sweep(out, errors, corpus=TEXTS, db=2, **options):
    options |= {"context": "decoded", "min_errors": errors, "corpus": corpus, "out": out}
    return so.sweep({"bm": so.BM(CODE)}, db, **options)["bm", db]


def test_sentences_are_those_of_decoding_by_hand(tmp_path):
    tally, rows = sweep(tmp_path, 60), read_csv(tmp_path / "sentences.csv")
    assert [int(row["sentence"]) for row in rows] == list(range(1, tally.trials + 1))
    trials = Trials(CODE, so.AWGN(), open_corpus(TEXTS, "decoded"), "decoded")
    texts = trials.texts(2, 0, len(rows))
    llr = np.stack([trials.send(2, 0, at, trials.message(texts, at))[1] for at in range(15)], 1)
    decoded = np.packbits(so.BM(CODE)(llr).message, axis=2)
    for row, number, own, count in zip(rows, texts.sentence, decoded, texts.blocks, strict=True):
        text = own[:count].tobytes().rstrip(b" ").decode(errors="replace")
        shown = "".join(c if c.isprintable() or c == "\t" else "\ufffd" for c in text)
        assert row["sent"] == TEXTS[number] and row["decoded"] in (shown, f"'{shown}")
    assert any(row["sent"] != row["decoded"] for row in rows)


def test_the_file_resumes_after_a_kill_and_is_not_added_to_once_changed(tmp_path):
    path = tmp_path / "steps/sentences.csv"
    sweep(tmp_path / "once", 90)
    sweep(path.parent, 31)
    path.write_bytes(path.read_bytes() + b"bm,1,2,99,written but not coun")
    with pytest.warns(so.InputWarning, match="no count covers"):
        sweep(path.parent, 90)
    assert next(path.parent.glob("sentences_*")).read_bytes().endswith(b"not coun")
    assert path.read_bytes() == (tmp_path / "once/sentences.csv").read_bytes()
    path.write_bytes(changed := path.read_bytes().replace(b"\n", b"\r\n"))
    with pytest.raises(so.InputError, match="move it away"):
        sweep(path.parent, 120)
    assert path.read_bytes() == changed
    path.unlink()
    with pytest.warns(so.InputWarning, match="is gone"):
        assert sweep(path.parent, 120).trials == int(read_csv(path)[-1]["sentence"])


def test_text_stays_text(tmp_path):
    sweep(tmp_path, 1, ["=1+1 \x1b[2J\r\nZürich"], 30, max_blocks=10)
    (row,) = read_csv(tmp_path / "sentences.csv")
    assert row["sent"] == row["decoded"] == "'=1+1 \ufffd[2J\ufffd\ufffdZürich"


@pytest.fixture
def libraries():
    names = ("jiwer", "sacrebleu", "rouge_score.rouge_scorer")
    return [pytest.importorskip(name, reason="needs the extra named metrics") for name in names]


def test_scores_are_the_libraries_on_the_whole_table(tmp_path, libraries):
    jiwer, sacrebleu, rouge = libraries
    for errors in (25, 120):
        sweep(tmp_path, errors, db=3, metrics="wer,bleu,rouge")
    rows, (found,) = read_csv(tmp_path / "sentences.csv"), so.load_results(tmp_path).rows()
    sent, decoded = ([row[name] for row in rows] for name in ("sent", "decoded"))
    assert 0.1 < found["wer"] == pytest.approx(jiwer.wer(sent, decoded))
    assert found["bleu"] == pytest.approx(sacrebleu.corpus_bleu(decoded, [sent]).score / 100, 0.01)
    scores = map(rouge.RougeScorer(["rougeL"]).score, sent, decoded)
    assert found["rouge"] == pytest.approx(np.mean([s["rougeL"].fmeasure for s in scores]), 0.01)
    with pytest.raises(so.InputError, match="metrics="):
        sweep(tmp_path, 200, db=3)


def test_by_default_scores_rest_on_more_than_a_hundred_sentences(libraries):
    tally = sweep(None, None, ["Eight blocks, 16"], db=-3, metrics="wer")
    assert tally.block_errors == 1000 and tally.trials > 100


def test_other_scripts_and_short_sentences_are_scored(libraries):
    metrics = Metrics(["wer", "bleu", "rouge"])

    def scores(*pairs):
        return metrics.scores(metrics.added({}, pairs))

    assert scores(("Да", "Да"), ("?", "?")) == pytest.approx({"wer": 0, "bleu": 1, "rouge": 1})
    assert scores(("мы идём домой сейчас", "мы идём домой"))["rouge"] == pytest.approx(6 / 7)
    assert scores(("lost", "")) == {"wer": 1, "bleu": 0, "rouge": 0}


@pytest.mark.slow
def test_sbert_is_the_mean_cosine_of_whole_sentences(tmp_path):
    library = pytest.importorskip("sentence_transformers", reason="needs the extra named metrics")
    folder = str(on_the_hub("sentence-transformers/all-MiniLM-L6-v2"))
    with pytest.warns(so.InputWarning, match="context is decoded"):
        options = {"corpus": TEXTS, "metrics": ["sbert"], "sbert_model": folder, "out": tmp_path}
        found = so.simulate(so.BM(CODE), 3, min_errors=30, **options).metrics["sbert"]
    model, rows = library.SentenceTransformer(folder), read_csv(tmp_path / "sentences.csv")
    vectors = (model.encode([row[name] for row in rows]) for name in ("sent", "decoded"))
    assert 0.95 > found == pytest.approx(float(model.similarity_pairwise(*vectors).mean()), 1e-3)
