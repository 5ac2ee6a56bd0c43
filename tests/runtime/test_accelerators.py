"""What is lowered for a TPU. `.ci/run` also hands OSD to the TPU's own compiler, if it can."""

import re
import types

import jax
import numpy as np
import pytest
from support import public_decoders, text_blocks

import semosd_jax as so
from semosd_jax.benchmarks.accelerators import check, programs, targets
from semosd_jax.decoders.base import decode_flat
from semosd_jax.runtime import compiler, indexing
from sims import compile as command


@pytest.fixture
def on_the_cpu(monkeypatch):
    """The CPU stands in for every target, and what the other tests compiled is kept."""
    monkeypatch.setattr(check, "devices_of", lambda _: jax.devices())
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)


@pytest.mark.slow
def test_the_tpus_forms_decode_alike(monkeypatch):
    code = so.get_code("rs16_8")
    _, llr, context = text_blocks(code, 48, -2.0)
    decoders = [so.SemOSD(code, 3), so.Adaptive(code, 1)]
    expected = [decode_flat(decoder, llr, context) for decoder in decoders]
    monkeypatch.setattr(indexing, "_either", lambda _, by_comparing, *x: by_comparing(*x))
    jax.clear_caches()
    found = [decode_flat(decoder, llr, context) for decoder in decoders]
    jax.clear_caches()
    for one, other in zip(expected, found, strict=True):
        assert (one.codeword == other.codeword).all()
    np.testing.assert_allclose(*(x[1].diagnostics.confidence for x in (found, expected)), atol=1e-3)


def test_osd_has_no_sort_and_scatters_only_whole_rows_on_a_tpu():
    decoder = so.OSD(so.get_code("rs16_8"), 2)
    traced = decode_flat.trace(decoder, np.zeros((512, 128), "f4"), np.zeros((512, 64), "i4"))
    for platform, has_them in (("cpu", True), ("tpu", False)):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert bool(re.search(r"stablehlo\.(scatter|sort)", text)) == has_them


@pytest.mark.parametrize("name", programs._DECODERS)
def test_every_decoder_is_lowered_for_a_tpu(name):
    decoder = programs._DECODERS[name](so.get_code("rs16_8"))
    inputs = np.zeros((8, decoder.code.n), "f4"), np.zeros((8, 64), "i4")
    exported = jax.export.export(decode_flat, platforms=["tpu"])(decoder, *inputs)
    assert exported.platforms == ("tpu",) and exported.out_avals[0].shape[0] == 8


@pytest.fixture
def made_for_a_tpu(monkeypatch):
    lower, made = jax.stages.Traced.lower, []

    def for_a_tpu(traced, **options):
        made.append(lower(traced, **options | {"lowering_platforms": ("tpu",)}))
        return made[-1]

    monkeypatch.setattr(jax.stages.Traced, "lower", for_a_tpu)
    return made


@pytest.mark.parametrize("mode", ["ft8", pytest.param("packet", marks=pytest.mark.slow)])
def test_a_modes_programs_are_lowered_for_a_tpu(made_for_a_tpu, mode):
    assert [lowered for _, lowered in programs.PROGRAMS[mode]()] == made_for_a_tpu != []


@pytest.mark.slow
def test_a_pretrained_models_programs_are_lowered_for_a_tpu_at_full_size(made_for_a_tpu):
    listed = dict(programs.PROGRAMS["pretrained"]())
    assert list(listed) == ["map", "score", "stream", "LoRA step"]
    for lowered in listed.values():
        assert lowered in made_for_a_tpu and "tensor<49152x576xf32>" in lowered.as_text()


def test_indices_are_counted():
    def program(table, index):
        rows = jax.lax.fori_loop(0, index[0, 0], lambda _, x: x[index].sum(0), table)
        return jax.numpy.sort(rows.at[index[0, :3]].add(1.0))

    lowered = jax.jit(program).lower(np.zeros((7, 4), "f4"), np.zeros((5, 7), "i4"))
    text = lowered.as_text("hlo", debug_info=True)
    assert check.operations(text) == (1, 1, 35, 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fields", "stream", "sweep", "training"])
def test_every_kind_of_program_is_traced_from_shapes(name):
    texts = [lowered.as_text() for _, lowered in programs.PROGRAMS[name]()]
    assert texts and all("func.func public @main" in text for text in texts)
    if name == "training":
        assert "tensor<1472x3584xf32>" in texts[0]


def test_no_public_decoder_is_left_out():
    made = {type(make(so.get_code("rs16_8"))) for make in programs._DECODERS.values()}
    assert made == public_decoders()


def test_the_command_fails_on_what_does_not_fit(on_the_cpu, monkeypatch, capsys, tmp_path):
    command.main(["--targets=v5e", "--programs=bm", f"--out={tmp_path}"])
    assert capsys.readouterr().out.rstrip().endswith("ok") and list(tmp_path.glob("v5e/bm*.hlo"))
    monkeypatch.setitem(targets.TARGETS, "v5e", types.SimpleNamespace(memory=1000))
    with pytest.raises(so.InputError, match="1 program"):
        command.main(["--targets=v5e", "--programs=bm"])
    assert "does not fit" in capsys.readouterr().out


def test_a_wrong_name_or_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setitem(targets._PACKAGES, "tpu", "no-such-package")
    for target, program, cause in (
        ("v5e", "osd", "extra named tpu"),
        ("v9", "osd", "target"),
        ("v5e", "ods", "program"),
    ):
        with pytest.raises(so.InputError, match=cause):
            next(check.check([target], [program]))


def test_an_option_that_the_user_set_or_xla_lacks_is_left_out(monkeypatch):
    name = "xla_cpu_multi_thread_eigen"
    assert name in compiler.options() and not compiler._is_known("xla_no_such_option", 1)
    monkeypatch.setenv("XLA_FLAGS", f"--{name}=true")
    assert name not in compiler.options()
