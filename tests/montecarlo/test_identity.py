"""Which edits to a user's code set its counts aside, and which upgrades do not."""

import functools
import json
import linecache
import logging
import sys
import threading
import types

import jax
import numpy as np
import pytest
from support import run

import semosd_jax as so
from semosd_jax.montecarlo import identity

pytestmark = pytest.mark.slow

CODE = so.get_code("bch15_7")
SOURCE = """
import dataclasses, functools
import jax, jax.numpy as jnp, numpy as np
from flax import nnx
import semosd_jax as so

LIMIT = 100

def make(offset):
    @jax.jit
    def step(x, by=3):
        return jnp.sum(x * by, axis=0) + offset if x else step(x)
    return step

@dataclasses.dataclass(slots=True)
class Options:
    gain: int = 2

@dataclasses.dataclass
class Mine(so.Decoder):
    weight: float = 0.5
    DEPTH = 11

    def __post_init__(self):
        self.code = so.get_code("bch15_7")

    @property
    def limit(self):
        return 7

    @functools.cached_property
    def cached(self):
        return [8]

    def decode_batch(self, llr, context):
        return llr < 0

mine = Mine()
mine.step, mine.options = functools.partial(make(4), 5), {"a": Options(), "b": np.arange(2000)}
mine.layer, mine.inner = nnx.Linear(2, 2, rngs=nnx.Rngs(6)), so.OSD(so.get_code("bch7_4"), 1)
mine.last, limit = lambda x: x[9], 100
"""


def in_a_cell(source, has_source=True):
    """Runs it as a notebook does, which keeps a cell's lines but has no file."""
    name, scope = f"<cell {len(linecache.cache)} {hash(source)}>", {"__name__": "__main__"}
    if has_source:
        linecache.cache[name] = len(source), None, source.splitlines(True), name
    exec(compile(source, name, "exec"), scope)
    return types.SimpleNamespace(**scope)


def contents(value):
    return identity.digest(*identity._contents(value, {}))


def edited(old="", new=""):
    assert not old or SOURCE.count(old) == 1
    return contents(in_a_cell(SOURCE.replace(old, new)).mine)


def test_an_edit_to_its_source_or_settings_is_seen_with_no_block_decoded():
    edits = [
        ("arange(2000)", "arange(2000) * (np.arange(2000) != 999)"), ("int = 2", "int = 3"),
        ('"b"', '"c"'), ("by=3", "by=4"), ("x * by", "x / by"), ("jnp.sum", "jnp.max"),
        ("x[9]", "x[8]"), ("H = 11", "H = 12"), ("0.5", "0.6"), ("make(4)", "make(5)"),
        ("), 5)", "), 6)"), ("Rngs(6)", "Rngs(7)"), ("), 1)", "), 2)"), ("return 7", "return 8"),
        ("llr < 0", "llr <= 0"), ("bch15_7", "bch15_5"),
    ]  # fmt: skip
    assert len({edited(), *(edited(*edit) for edit in edits)}) == len(edits) + 1


def test_what_changes_no_decision_is_not():
    before = edited()
    for edit in (
        ("        return llr", "        # A comment.\n\n        return llr"),
        ("def limit(self):", 'def limit(self):\n        """A docstring."""'),
        ("LIMIT = 100", "LIMIT = 200"),
        ("x[9], 100", "x[9], 200"),
    ):
        assert edited(*edit) == before, edit
    used = in_a_cell(SOURCE).mine
    assert used.cached and used.code.digest and used.inner(np.ones(7)) and contents(used) == before


def test_another_process_gives_the_same_digest(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    script = "import mine; from semosd_jax.montecarlo import identity; "
    script += "print(identity.digest(*identity._contents(mine.mine, {})))"
    assert run(script, cwd=tmp_path).strip() == edited()


def resumed(decoder, out, **options):
    """Whether a second call with this decoder found the counts of the first."""
    options = {"corpus": "random", "max_blocks": 16, "out": out} | options
    return not so.sweep({"mine": decoder}, 9, **options).superseded


HELPED = """
import jax, numpy as np
import semosd_jax as so
CODE, SHIFT, GAIN = so.get_code("rs2_1"), 0.0, 1.0
def helper(llr):
    return np.asarray(llr) < SHIFT
def decode(llr, context):
    return jax.pure_callback(helper, jax.ShapeDtypeStruct(llr.shape, bool), llr)
class Learner(so.Learning):
    code = CODE
    def init(self):
        return 0
    def update(self, state, llr):
        return state, so.Decoded(helper(llr)[:, :8], helper(llr), so.Diagnostics())
def channel(key, bits, variance):
    return GAIN * so.AWGN()(key, bits, variance)
"""


@pytest.mark.parametrize("context", ["clean", pytest.param("stream", marks=pytest.mark.slow)])
def test_a_global_of_a_helper_on_the_host_is_seen_with_no_source(tmp_path, context):
    def again(source):
        cell = in_a_cell(source, has_source=False)
        mine = cell.Learner() if context == "stream" else so.as_decoder(cell.CODE, cell.decode)
        return resumed(mine, tmp_path, context=context)

    assert again(HELPED) and again(HELPED)
    with pytest.warns(so.InputWarning, match="counted apart"):
        assert not again(HELPED.replace("0.0", "0.1"))


def test_a_global_of_a_channel_is_seen_when_only_its_cell_is_run_again(tmp_path):
    cell = in_a_cell(HELPED)
    again = functools.partial(resumed, so.OSD(cell.CODE, 0), tmp_path, channel=cell.channel)
    assert again() and again()
    cell.channel.__globals__["GAIN"] = 1.01
    with pytest.raises(so.InputError, match="channel_digest"):
        again()


class Lazy:
    """Like a library that imports on demand, and lacks what that needs."""

    def __getattr__(self, name):
        raise ImportError(name)

    def __repr__(self):
        raise RuntimeError


def test_a_decoder_resumes_whatever_it_holds_and_even_if_it_is_random(tmp_path):
    rng, loop = np.random.default_rng(0), []
    loop.append(loop)

    def make():
        held = Lazy(), threading.Lock(), logging.getLogger("mine"), sys, loop, iter(loop), rng

        def guess(llr):
            return (np.asarray(llr) < 0) ^ (held[-1].random(llr.shape) < 0.1)

        def decode(llr, context):
            return jax.pure_callback(guess, jax.ShapeDtypeStruct(llr.shape, bool), llr)

        return so.as_decoder(CODE, decode)

    assert resumed(make(), tmp_path) and resumed(make(), tmp_path)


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
    """As an earlier release would leave it, with digests that ours cannot match."""
    record = json.loads((folder / "run.json").read_text())
    for path in (folder / "run.json", folder / "results.csv"):
        text = path.read_text().replace(record["decoders"]["mine"]["revision"], "1-0badc0de")
        if channel_too:
            text = text.replace(record["settings"]["channel_digest"], "0badc0de")
        path.write_text(text.replace(f" {identity.DIGEST_VERSION}", ""))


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
