"""Which edits to a user's code set its counts aside, and which upgrades do not."""

import functools
import importlib
import json
import sys
import types

import jax
import numpy as np
import pytest
from support import run

import semosd_jax as so
from semosd_jax.montecarlo import fingerprint

CODE = so.get_code("bch15_7")
SOURCE = """
import dataclasses, functools
import jax, jax.numpy as jnp, numpy as np
from flax import nnx
import helpers
import semosd_jax as so

TABLE, UNUSED = np.arange(2000), 1
SETTINGS = {"gain": 2, "names": {"a", "b"}}

@jax.jit
def scaled(x, by=3):
    return jnp.sum(x * by, axis=0) + TABLE + helpers.first(x)

def recursive(x):
    from inner import value
    return recursive(x) if x else value

def make(offset):
    return lambda x: x + offset

@dataclasses.dataclass
class Mine(so.Decoder):
    weight: float = 0.5

    def __post_init__(self):
        self.code, self.step = so.get_code("bch15_7"), functools.partial(make(4), 5)
        self.layer, self.inner = nnx.Linear(2, 2, rngs=nnx.Rngs(6)), so.OSD(self.code, 1)

    @property
    def limit(self):
        return 7

    @functools.cached_property
    def cached(self):
        return [8]

    def decode_batch(self, llr, context):
        return [scaled(x) < SETTINGS["gain"] for x in recursive(llr)], so.BM
"""
HELPERS = "def first(x):\n    return x[9]\n\ndef second(x):\n    return x[10]\n"


@pytest.fixture
def digest(monkeypatch):
    def of(old="", new=""):
        sources = {"helpers": HELPERS, "inner": "value = 11", "mine": SOURCE}
        assert not old or sum(source.count(old) for source in sources.values()) == 1
        for name, source in sources.items():
            monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
            exec(source.replace(old, new), vars(sys.modules[name]))
        return fingerprint.of_code(sys.modules["mine"].Mine())

    return of


def test_every_edit_is_seen(digest, monkeypatch):
    edits = [
        ("arange(2000)", "arange(2000) * (np.arange(2000) != 999)"), ('"gain": 2', '"gain": 3'),
        ('"b"', '"c"'), ("by=3", "by=4"), ("x * by", "x / by"), ("jnp.sum", "jnp.max"),
        ("axis=0", "dtype=0"), ("x[9]", "x[8]"), ("value = 11", "value = 12"), ("0.5", "0.6"),
        ("make(4)", "make(5)"), ("), 5)", "), 6)"), ("Rngs(6)", "Rngs(7)"), ("e, 1)", "e, 2)"),
        ("return 7", "return 8"), ("[8]", "[9]"), (") < S", ") <= S"), ("bch15_7", "bch15_5"),
    ]  # fmt: skip
    found = {digest(), *(digest(*edit) for edit in edits)}
    assert len(found) == len(edits) + 1
    monkeypatch.setattr(so.BM, "revision", 2, raising=False)
    assert digest() not in found


def test_what_changes_no_decision_is_not(digest):
    before = digest()
    for edit in (
        ("def make(offset):", "# A comment.\n\ndef make(offset):"),
        ("def limit(self):", 'def limit(self):\n        """A docstring."""'),
        ("arange(2000), 1", "arange(2000), 2"),
        ("x[10]", "x[11]"),
        ("@jax.jit\n", ""),
    ):
        assert digest(*edit) == before, edit
    digest()
    used = sys.modules["mine"].Mine()
    assert used.cached and used.code.generator.any() and fingerprint.of_code(used) == before


@pytest.mark.parametrize("name", ["__main__", "wave"])
def test_a_script_or_a_file_named_like_pythons_own_is_the_users(name, tmp_path, monkeypatch):
    module = types.ModuleType(name)
    module.__file__ = str(tmp_path / "mine.py")
    monkeypatch.setitem(sys.modules, name, module)
    functions = (eval(f"lambda x, y: x + {offset}", vars(module)) for offset in (1, 2))
    assert len({fingerprint.of_code(jax.jit(functools.partial(f, 0))) for f in functions}) == 2


def test_an_installed_package_counts_by_its_files_and_not_by_its_state(tmp_path, monkeypatch):
    (root := tmp_path / "site-packages/plug").mkdir(parents=True)
    (root / "__init__.py").write_text("CALLS = []\ndef make(a):\n  return lambda: CALLS.append(a)")
    monkeypatch.syspath_prepend(root.parent)
    monkeypatch.delitem(sys.modules, "plug", raising=False)
    make = importlib.import_module("plug").make
    before = fingerprint.of_code(make(1))
    make(1)()
    assert fingerprint.of_code(make(1)) == before != fingerprint.of_code(make(2))
    (root / "more.py").write_text("EDITED = True")
    fingerprint._installed.cache_clear()
    assert fingerprint.of_code(make(1)) != before


@pytest.mark.slow
def test_another_process_gives_the_same_digest(digest, tmp_path):
    for name, source in {"helpers": HELPERS, "inner": "value = 11", "mine": SOURCE}.items():
        (tmp_path / f"{name}.py").write_text(source)
    script = "import mine; from semosd_jax.montecarlo import fingerprint as f; "
    assert run(f"{script}print(f.of_code(mine.Mine()))", cwd=tmp_path).strip() == digest()


def sweep(out, threshold=0.0, flips=0.05, max_blocks=256):
    def channel(key, bits, variance):
        return so.AWGN()(key, bits ^ jax.random.bernoulli(key, flips, bits.shape), variance)

    mine = so.as_decoder(CODE, lambda llr, _: CODE.encode(llr[:, :7] < threshold))
    options = {"corpus": "random", "channel": channel, "max_blocks": max_blocks, "min_errors": 999}
    return so.sweep({"mine": mine}, [3, 6], out=out, **options)


def test_how_jax_traces_the_code_does_not_matter(tmp_path, monkeypatch, recwarn):
    sweep(tmp_path)
    traced = jax.random.bernoulli
    monkeypatch.setattr(jax.random, "bernoulli", lambda *given: traced(*given) | False)
    results = sweep(tmp_path, max_blocks=100)
    assert results["mine", 3].blocks == 256 and not results.superseded
    assert not [own for own in recwarn if own.category is so.InputWarning]


def age(folder, channel_too):
    """As release 0.2.0 or another Python would leave it, with digests that ours cannot match."""
    record = json.loads((folder / "run.json").read_text())
    for path in (folder / "run.json", folder / "results.csv"):
        text = path.read_text().replace(record["decoders"]["mine"]["revision"], "1-0badc0de")
        if channel_too:
            text = text.replace(record["settings"]["channel_digest"], "0badc0de")
        path.write_text(text.replace('"made_with"', '"other"'))


def test_counts_from_other_versions_go_on_if_their_first_errors_come_again(tmp_path):
    expected = sweep(None, max_blocks=600)
    sweep(tmp_path)
    age(tmp_path, True)
    with pytest.raises(so.InputError, match="channel_digest"):
        sweep(tmp_path, flips=0.06)
    with pytest.warns(so.InputWarning, match="repeats its first errors at 3 dB"):
        assert sweep(tmp_path, max_blocks=1)["mine", 6].blocks == 256
    results = sweep(tmp_path, max_blocks=600)
    assert [t.bit_errors for t in results.values()] == [t.bit_errors for t in expected.values()]
    age(tmp_path, False)
    with pytest.warns(so.InputWarning, match="counted apart"):
        assert len(sweep(tmp_path, threshold=0.2).superseded) == 2


def test_with_the_same_versions_even_a_rare_edit_is_counted_apart(tmp_path):
    before = sweep(tmp_path)
    with pytest.warns(so.InputWarning, match="counted apart"):
        after = sweep(tmp_path, threshold=1e-9)
    assert np.array_equal(*([t.bit_errors for t in own.values()] for own in (before, after)))
