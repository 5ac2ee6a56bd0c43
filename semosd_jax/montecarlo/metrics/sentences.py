"""Word error rate, BLEU, ROUGE-L and SBERT of sentences, from sums that a sweep can resume."""

import functools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from semosd_jax.errors import check_choice, require
from semosd_jax.montecarlo.metrics.sbert import SBERT_MODEL, Sbert
from semosd_jax.montecarlo.results.collection import METRICS

Pair = tuple[str, str]  # A sent sentence and the decoded one.
Sums = dict[str, list[float]]

_LIBRARIES = {"wer": "jiwer", "bleu": "sacrebleu", "rouge": "rouge_score"}


class Metrics:
    """Scores sentences. Every score is on a scale from 0 to 1, which a word error rate may pass.

    Args:
      names: Some of `METRICS`, or a comma list of them.
      sbert_model: A hub id or a folder.

    Attributes:
      names: In the order of `METRICS`.
      setting: Those and the SBERT model, as a sweep records them.
    """

    def __init__(self, names: Iterable[str] | str, sbert_model: str = SBERT_MODEL) -> None:
        given = [name.strip() for name in names.split(",")] if isinstance(names, str) else [*names]
        for name in given:
            check_choice("metric", name, METRICS)
            require(f"the metric {name}", "metrics", _LIBRARIES.get(name, "sentence_transformers"))
        self.names = [name for name in METRICS if name in given]
        self._sbert = Sbert(sbert_model) if "sbert" in given else None
        self.setting = ",".join(self.names) + f" ({Path(sbert_model).name})" * ("sbert" in given)

    def added(self, sums: Sums, pairs: Sequence[Pair]) -> Sums:
        """`sums` with those of more sentences."""
        new, rows = {}, list[tuple[float, ...]]()
        for name in self.names:
            if self._sbert and name == "sbert":
                rows = [(max(1 - cosine, 0), 1) for cosine in self._sbert.of_texts(pairs)]
            else:
                rows = [_COUNTS[name](*pair) for pair in pairs]
            new[name] = (np.sum(rows, 0, float) + sums.get(name, 0)).tolist()
        return new

    def scores(self, sums: Sums) -> dict[str, float]:
        """The score of all the sentences in `sums`, by each metric."""
        return {name: _score(name, own) for name, own in sums.items()}


def _score(name: str, sums: list[float]) -> float:
    if name != "bleu":
        rate = sums[0] / max(sums[1], 1)
        return rate if name == "wer" else 1 - rate
    from sacrebleu.metrics import BLEU

    length, wanted, *grams = map(int, sums)
    found = BLEU.compute_bleu(grams[:4], grams[4:], length, wanted, "exp", effective_order=True)
    return min(found.score / 100, 1.0)


# A sweep sends each sentence many times, and mostly decodes it right.
@functools.lru_cache(2**16)
def _word_errors(sent: str, decoded: str) -> tuple[float, ...]:
    """Substituted, deleted and inserted words together, and the words sent."""
    import jiwer

    found = jiwer.process_words(sent, decoded)
    lost = found.substitutions + found.deletions
    return lost + found.insertions, lost + found.hits


@functools.lru_cache(2**16)
def _grams(sent: str, decoded: str) -> tuple[float, ...]:
    """The decoded and the sent length in tokens, then the matching and all n-grams up to n = 4."""
    import sacrebleu

    found = sacrebleu.sentence_bleu(decoded, [sent])
    return found.sys_len, found.ref_len, *found.counts, *found.totals


class _Words:
    """ROUGE's tokens. Its own tokenizer is this one for ASCII, but drops all other letters."""

    def tokenize(self, text: str) -> list[str]:
        return re.findall(r"[^\W_]+", text.lower())


@functools.lru_cache(2**16)
def _rouge_loss(sent: str, decoded: str) -> tuple[float, ...]:
    """1 less the F-measure of the longest common subsequence of words, and a count of 1."""
    from rouge_score.rouge_scorer import RougeScorer

    if sent == decoded:
        return 0, 1
    scores = RougeScorer(["rougeL"], tokenizer=_Words()).score(sent, decoded)
    return 1 - scores["rougeL"].fmeasure, 1


_COUNTS = {"wer": _word_errors, "bleu": _grams, "rouge": _rouge_loss}
