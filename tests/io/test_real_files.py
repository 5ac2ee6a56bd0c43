"""The only reader tests that need files from outside the repository."""

from made_files import (
    QUIET,
    texts,
)
from support import shared

import semosd_jax as so
from semosd_jax.text.corpus import load_corpus

pytestmark = QUIET


def test_real_files():
    as_json = texts(shared("snli/official_sample.jsonl"))
    as_table = texts(shared("snli/official_sample.txt"), column="sentence2")
    assert as_json[: len(as_table)] == as_table and len(as_table) == 10
    assert len(texts(shared("snli/test.txt"), sentence_bytes=(60, 64))) == 290
    codes = [so.get_code(shared(f"codes/{name}.alist")) for name in ("DEBUG_6_3", "CCSDS_64_128")]
    assert [(code.n, code.k) for code in codes] == [(6, 3), (128, 64)]


def test_no_demo_sentence_was_trained_on():
    assert not set(load_corpus().sentences) & set(load_corpus(shared("snli/train.txt")).sentences)


def test_real_traffic_is_read_line_by_line_without_a_warning():
    paths = sorted(shared("text/domains").glob("*/*.txt"))
    assert len(paths) >= 24
    for path in paths:
        lines = [line.strip() for line in path.read_bytes().decode().split("\n")]
        assert texts(path, repeats=True) == [line for line in lines if line]
