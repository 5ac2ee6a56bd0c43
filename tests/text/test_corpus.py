import pytest
from made_files import (
    QUIET,
    saved,
    texts,
)

import semosd_jax as so
from semosd_jax.text.corpus import load_corpus

pytestmark = QUIET


def test_the_demo_corpus():
    corpus = load_corpus(sentence_bytes=(60, 64))
    assert len(corpus.sentences) == corpus.total >= 300 and "model-written" in corpus.name


def test_repeats_are_dropped_or_kept_in_order(tmp_path):
    path = saved(tmp_path, "link.txt", "ping\n pong\nping\n\nping\n")
    assert texts(path) == ["ping", "pong"]
    assert texts(path, repeats=True) == ["ping", "pong", "ping", "ping"]


def test_a_line_has_a_limit(tmp_path):
    with pytest.raises(so.InputError, match="one sentence on each line"):
        load_corpus(saved(tmp_path, "long.txt", "a" * 70_000))
