"""From tokens to bytes, against a sum over every tokenisation, and the tokenizer's own tokens."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tiny_llama
from scipy.special import logsumexp
from support import ROOT, on_the_hub

import semosd_jax as so
from semosd_jax.decoders.map.backoff import Backoff
from semosd_jax.priors.pretrained import families
from semosd_jax.priors.pretrained.tree import Tree
from semosd_jax.text.corpus import load_corpus

LENGTH, ROOM = 16, 3


class Oracle:
    """A model's probabilities by plain passes, with no cache, tree or trie."""

    def __init__(self, folder):
        self.model = so.load_causal(folder)
        self.tokenizer = families.read_tokenizer(self.model.origin.checkpoint)
        plain = [*range(33, 127), *range(161, 173), *range(174, 256)]  # As GPT-2's paper has it.
        byte = {chr(x): x for x in plain}
        byte |= {chr(256 + n): x for n, x in enumerate(sorted({*range(256)} - {*plain}))}
        numbers, self.end = self.tokenizer.get_vocab(), int(self.model.vocabulary.separator)
        numbers = {t: n for t, n in numbers.items() if n not in self.tokenizer.added_tokens_decoder}
        self.number = {bytes(map(byte.get, text)): n for text, n in numbers.items()}
        self._forward = jax.jit(lambda model, ids: model(ids, np.arange(LENGTH)[None])[0])

    def splits(self, text):
        """Every way to spell `text` in whole tokens."""
        if not text:
            yield ()
        for size in range(1, len(text) + 1):
            if text[:size] in self.number:
                yield from ((text[:size], *rest) for rest in self.splits(text[size:]))

    def beginnings(self, text):
        return [split for size in range(len(text)) for split in self.splits(text[:size])]

    def log_prob(self, text):
        terms = []
        for split in self.beginnings(text):
            ids, rest = [self.number[piece] for piece in split], text[len(b"".join(split)) :]
            row = np.array([[self.end, *ids] + [0] * (LENGTH - 1 - len(ids))])
            each = np.asarray(self._forward(self.model.transformer, row), float)
            last = [n for piece, n in self.number.items() if piece.startswith(rest)]
            terms += list(each[range(len(ids)), ids].sum() + each[len(ids), last])
            if not rest.strip(b" "):  # Padding.
                breaks = [n for piece, n in self.number.items() if piece[0] in b"\r\n"]
                ends = np.append(each[len(ids), breaks] - np.log(2), each[len(ids), self.end])
                terms += list(each[range(len(ids)), ids].sum() + ends)
        return logsumexp(terms)

    def path(self, split):
        row, ends = np.full(LENGTH, -1), np.cumsum([0, *map(len, split)])
        row[ends] = [self.end, *map(self.number.get, split)]
        return row

    def tree(self, paths):
        model, paths = self.model, np.array(paths, np.int32)
        paths = np.pad(paths, [(0, 96 - len(paths)), (0, 0)], "edge")
        tree = Tree.empty(model.transformer, model.vocabulary, LENGTH, ROOM)
        while not tree.holds(paths).all():
            assert tree.calls < ROOM
            tree = grow(tree, model.transformer, model.vocabulary, paths)
        return tree

    def usual(self, *texts):
        rows = [list(text) + [-1] * (LENGTH - len(text)) for text in texts]
        return tokenise(self.model.vocabulary, np.array(rows, np.int32))

    def read(self, tree, context, text):
        arrays = (np.array(list(x), np.int32) for x in (context, text))
        return float(read(tree, self.model.vocabulary, *arrays))


grow = jax.jit(Tree.grow)
tokenise = jax.jit(lambda vocabulary, text: vocabulary.tokenise(text))


@jax.jit
def read(tree, vocabulary, context, text):
    return tree.log_probs(vocabulary, tree.behind(vocabulary, context), text[None])[0]


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return Oracle(tiny_llama.write(tmp_path_factory.mktemp("llama")))


@pytest.mark.parametrize(
    "text", [b"A man is", b"the wom", b"e sittin", b"an\xff\xc3 th", b"x\xe6\x97 i", b"Go.    "]
)
def test_a_tree_of_every_tokenisation_gives_the_whole_sum(tiny, text, monkeypatch):
    tree = tiny.tree([tiny.path(split) for split in tiny.beginnings(text)])
    expected = tiny.log_prob(text) - tiny.log_prob(text[:2])
    assert expected - 0.02 < tiny.read(tree, text[:2], text[2:]) < expected + 1e-4
    monkeypatch.setattr("semosd_jax.priors.pretrained.tree.OPEN_TOKENS", 32)
    arrays = [jnp.array(list(x), np.int32) for x in (text[:2], text[2:])]
    whole = jax.jit(lambda tree: read.__wrapped__(tree, tiny.model.vocabulary, *arrays))(tree)
    assert whole == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_usual_tokens_hold_nearly_all_of_a_real_models_sum():
    real, lost = Oracle(on_the_hub("distilbert/distilgpt2")), []
    for text in (b"A gui", b"A dog", b"In 19", b"An el", b"We go", b"A caf\xc3"):
        found = real.read(real.tree(real.usual(text)), text[:1], text[1:])
        lost.append(real.log_prob(text) - real.log_prob(text[:1]) - found)
    assert min(lost) > -1e-3 and max(lost) < 0.1, lost


def test_a_shared_beginning_is_read_once(tiny):
    texts = b"A man is on a ho", b"A man is in a ca", b"A man is on a bi"
    paths = np.asarray(tiny.usual(*texts))
    distinct = {tuple(row[: at + 1]) for row in paths for at in np.flatnonzero(row >= 0)}
    tree = tiny.tree(paths)
    assert (tree.path >= 0).any(1).sum() == len(distinct) < (paths >= 0).sum() * 0.7


def test_the_beams_model_is_a_distribution_on_and_off_the_tree(tiny):
    tree, vocabulary = tiny.tree(tiny.usual(b"A man is on a ho", b"A woman")), tiny.model.vocabulary
    model = Backoff(tree, vocabulary, tiny.model.small)

    @jax.jit
    def totals(model, text):
        def step(state, byte):
            return model.step(state, byte[None]), jax.nn.logsumexp(model.log_probs(state))

        start = model.begin(model.tree.behind(vocabulary, text[:1]), model.small.start(1), 0.9)
        return jax.lax.scan(step, start, text[1:])[1]

    for text in (b"A man is on a", b"A wo\xff\x00an  xyz"):
        np.testing.assert_allclose(totals(model, jnp.array(list(text))), 0, atol=1e-4)


def differing(oracle, sentences):
    """How many texts get other tokens than the tokenizer gives them."""
    texts = [text[:64].decode(errors="ignore").encode() for text in sentences]
    rows = [[-1] * (64 - len(text)) + list(text) + [-1] * 8 for text in texts]
    paths = np.asarray(tokenise(oracle.model.vocabulary, np.array(rows, np.int32)))
    encode = functools.partial(oracle.tokenizer.encode, add_special_tokens=False)
    theirs = ([oracle.end, *encode(text.decode())[:-1]] for text in texts)
    return sum(row[row >= 0].tolist() != ids for row, ids in zip(paths, theirs, strict=True))


ODD = [b"a", b"two  spaces,   three", "Straße 12, 日本語".encode(), b"x=1;\ty=22\nend  "]


def test_tokens_are_the_tokenizers(tiny):
    assert differing(tiny, [*load_corpus().sentences[:100], *ODD]) == 0


@pytest.mark.slow
def test_tokens_are_a_real_tokenizers():
    technical = load_corpus(ROOT / "docs/corpora/technical.txt").sentences
    sentences = list(itertools.chain(load_corpus().sentences[:200], technical, ODD))
    assert differing(Oracle(on_the_hub("HuggingFaceTB/SmolLM2-135M")), sentences) == 0
