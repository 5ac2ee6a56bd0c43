"""The two promises of CONTRIBUTING.md, on the files that `released/README.md` lists."""

import functools
import importlib
import inspect
import json
import re
import shutil

import ft8_stand_in as fake
import jax.numpy as jnp
import manual
import numpy as np
import pytest
import soundfile
from support import ROOT, read_csv, run

import semosd_jax as so
from semosd_jax.modes.ft8.history import memory as ft8_memory
from semosd_jax.modes.ft8.station import progress
from sims import bler, ft8
from training import finetune

RELEASED = ROOT / "tests/released"

# A program that follows the release's manual keeps working.

API, FLAGS = (json.loads((RELEASED / f"3c05620/{n}.json").read_text()) for n in ("api", "flags"))
# Each has its step in docs/upgrading.md.
BREAKS = {
    "Adaptive(rescore)",
    "load_rescorer",
    "sims.compile --programs",
    *(f"sims.{command} --rescore" for command in ("bler", "decode", "send", "speed")),
    "FieldMAP(order)",
    "Learning.stream_revision",
    "Memory",
    "OSD(order)",
    "SemOSD(order)",
}
# `test_installed.py` runs the examples that the manual still has word for word.
TODAYS = {block for page in manual.PAGES for block in manual.blocks(page, "python")}
PROGRAMS = [
    path.name
    for path in sorted(RELEASED.glob("3c05620/programs/*.txt"))
    if not set(path.read_text("utf-8").split("\n# ---\n")) <= TODAYS
]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_documented_programs_run(tmp_path, name):
    source = (RELEASED / "3c05620/programs" / name).read_text("utf-8")
    out = run(source, cwd=tmp_path)
    assert all(promised in out for promised in re.findall(r"# prints: (.*)", source))


def test_documented_names_arguments_and_defaults_remain():
    assert {name for name in API if "." not in name} - BREAKS <= set(so.__all__)
    for name, released in API.items():
        if name in BREAKS:
            continue
        thing = functools.reduce(getattr, name.split("."), so)
        if released is None:
            continue
        now = {n: p for n, p in inspect.signature(thing).parameters.items() if n != "self"}
        if thing is so.simulate:  # It passes its keywords on.
            passed = inspect.signature(so.sweep).parameters.items()
            now |= {n: p for n, p in passed if p.kind == p.KEYWORD_ONLY}
        by_position = [p for p in now.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
        for index, (argument, (kind, default)) in enumerate(released.items()):
            where = f"{name}({argument})"
            if where in BREAKS and argument not in now:
                continue
            if kind.startswith("VAR_"):
                assert kind in [p.kind.name for p in now.values()], where
                continue
            found = by_position[index] if kind.startswith("POSITIONAL") else now[argument]
            if kind != "POSITIONAL_ONLY":
                assert found.name == argument and found.kind != found.POSITIONAL_ONLY, where
            assert default in (None, repr(found.default)) or where in BREAKS, where
            del now[found.name]
        for new in now.values():
            is_optional = new.default is not new.empty or new.kind.name.startswith("VAR_")
            assert is_optional, f"{name} now needs {new.name}"


@pytest.mark.parametrize("module", FLAGS)
def test_documented_commands_flags_and_defaults_remain(module, capsys):
    with pytest.raises(SystemExit):
        importlib.import_module(module).main(["--help"])
    shown = dict(re.findall(r"^ {0,4}--(\w+)=?(\S*)", capsys.readouterr().out, re.M))
    changed = {name for name, default in FLAGS[module].items() if shown.get(name) != default}
    assert {f"{module} --{name}" for name in changed} <= BREAKS


# A stored file opens whole. First those of release 0.1.0.

EXPECTED = json.loads((RELEASED / "outputs.json").read_text())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def errors(out):
    rows = read_csv(f"{out}/results.csv")
    names = ("decoder", "ebn0_db", "blocks", "block_errors", "bit_errors")
    return [[row[name] for name in names] for row in rows]


def test_0_1_0_models_give_what_they_gave():
    text = jnp.array([list(b"A dog runs in the Park.")])
    denoised = so.load_denoiser(RELEASED / "denoiser")(text[:, :15], text[:, 15:])
    np.testing.assert_allclose(denoised[0, :, 65], EXPECTED["denoiser"], atol=1e-4)
    predicted = so.load_causal(RELEASED / "causal")(text)
    np.testing.assert_allclose(predicted[0, :, 65], EXPECTED["causal"], atol=1e-4)


def test_0_1_0_finished_sweep_opens_whole(folder):
    before = read_csv("sweep/results.csv")
    loaded = so.load_results("sweep")
    assert [str(row["bit_errors"]) for row in loaded.rows()] == [r["bit_errors"] for r in before]
    bler.main(
        ["--decoders=bm,osd,semosd", "--ebn0=-3", "--min_errors=1", "--prior=paper", "--out=sweep"]
    )
    after = read_csv("sweep/results.csv")
    assert [{name: new[name] for name in before[0]} for new in after] == before


@pytest.mark.slow
def test_0_1_0_sweep_resumes_to_its_counts(folder):
    flags = "--decoders=bm,osd,semosd,map --ebn0=-3,4 --max_blocks=256 --min_errors=256"
    bler.main([*flags.split(), "--prior=paper", "--out=sweep"])
    for found, expected in zip(errors("sweep"), EXPECTED["sweep"], strict=True):
        if found[0] == "map":  # Its search is revised, and must do no worse.
            assert found[:3] == expected[:3] and int(found[3]) <= int(expected[3])
        else:
            assert found == expected


def test_0_1_0_counts_of_its_default_prior_are_not_added_to_with_another(folder):
    before = read_csv("sweep/results.csv")
    with pytest.raises(so.InputError, match="prior="):
        bler.main(["--decoders=semosd", "--ebn0=-3", "--min_errors=1", "--out=sweep"])
    assert read_csv("sweep/results.csv") == before


def test_0_1_0_sweep_of_a_generator_file_resumes_to_its_counts(folder):
    flags = "--code=generator.txt --matrix=generator --decoders=osd --order=1 --ebn0=1"
    argv, stored = (
        [*flags.split(), "--max_blocks=256", "--out=generator_sweep"],
        errors("generator_sweep"),
    )
    with pytest.raises(so.InputError, match="--systematic"):
        bler.main(argv)
    assert errors("generator_sweep") == stored
    bler.main([*argv, "--systematic"])
    assert errors("generator_sweep") == EXPECTED["generator_sweep"]


def test_0_1_0_unfinished_training_run_ends_where_it_would_have(folder, capsys):
    flags = "--init=denoiser --steps=200 --checkpoint_every=20 --learning_rate=3e-3"
    finetune.main([*flags.split(), "--out=training"])
    assert "Resumed after step 20" in capsys.readouterr().out
    losses = [float(row["validation_loss"]) for row in read_csv("training/metrics.csv")]
    np.testing.assert_allclose(losses, EXPECTED["training"], atol=2e-3)


# The files of release 0.2.0.

SECOND = RELEASED / "0.2.0"
GAVE = json.loads((SECOND / "outputs.json").read_text())
STREAM = (
    "--context=stream --corpus=traffic.txt --decoders=osd,adaptive --effort=1 --order=0 --ebn0=-1"
)
IMPORTANCE = "--code=bch31_16 --corpus=random --decoders=bm --ebn0=9 --method=importance"


@pytest.fixture
def second(tmp_path, monkeypatch):
    shutil.copytree(SECOND, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def resumed(flags, out):
    bler.main([*flags.split(), f"--out={out}"])
    return so.load_results(out)


def assert_holds(rows, stored):
    """Each column of the lines of a stored table, whose numbers are rounded, is in `rows`."""
    for row, line in zip(rows, stored, strict=True):
        for name, text in line.items():
            if isinstance(row[name], float):
                assert row[name] == pytest.approx(float(text), rel=1e-5, abs=0), name
            else:
                assert ("" if row[name] is None else str(row[name])) == text, name


def unrevised(results, out):
    """The decoders that kept their revision, once the sweep has been checked against its end.

    They must give the release's counts. A revised one starts again, with its old row set aside.
    """
    same = []
    stored = read_csv(SECOND / out / "results.csv")
    for row, expected, line in zip(results.rows(), GAVE[out], stored, strict=True):
        name = expected["decoder"]
        assert (row["decoder"], row["stop_reason"]) == (name, expected["stop_reason"])
        if row["revision"] == expected["revision"]:
            assert {column: row[column] for column in expected} == expected
            same.append(name)
        else:
            aside = [old for old in results.rows(superseded=True) if old["decoder"] == name]
            assert_holds(aside, [line])
    return same


def test_0_2_0_memory_opens_whole(tmp_path):
    so.Memory.load(SECOND / "link.memory").save(tmp_path / "again")
    with np.load(SECOND / "link.memory") as stored, np.load(tmp_path / "again") as again:
        for memory in map(so.Memory.load, (SECOND / "link.memory", tmp_path / "again")):
            assert memory.learnt == GAVE["memory"]["learnt"]
            assert memory.silence == pytest.approx(GAVE["memory"]["silence"])
            np.testing.assert_array_equal(memory.latest, stored["latest"])
        if again["version"] == stored["version"]:
            for name, array in stored.items():
                np.testing.assert_array_equal(again[name], array, name)


@pytest.mark.slow
def test_0_2_0_memory_decodes_what_it_did():
    decoder, llr = so.Adaptive(so.get_code("rs16_8"), effort=1), np.load(SECOND / "llr.npy")
    gave = GAVE["memory"]
    _, received = decoder.decode(so.Memory.load(SECOND / "link.memory"), llr)
    assert received.text == gave["text"] != decoder.decode(so.Memory.empty(), llr)[1].text
    if decoder.revision == gave["revision"]:
        found, expected = received.blocks.diagnostics.confidence, np.array(gave["confidence"])
        np.testing.assert_allclose(1 - found, 1 - expected, rtol=0.05, atol=1e-6)


@pytest.mark.parametrize("out", ["stream", "importance"])
def test_0_2_0_sweeps_open_whole(out):
    results = so.load_results(SECOND / out)
    assert_holds(results.rows(), read_csv(SECOND / out / "results.csv"))
    if out == "stream":
        assert_holds(results.stream_rows(), read_csv(SECOND / "stream/stream.csv"))


@pytest.mark.slow
def test_0_2_0_stream_resumes_to_its_counts(second):
    shutil.copytree("stream", "forgetful")
    results = resumed(STREAM, "stream")
    same = unrevised(results, "stream")
    for name, expected in GAVE["stream_errors"].items():
        tally = results[name, -1]
        assert tally.blocks == GAVE["stream"][0]["blocks"]
        if name in same:
            assert tally.message_errors == expected
        else:  # So short a stream shows only a gross loss.
            assert tally.block_errors <= 1.5 * sum(expected)
    if "adaptive" in same:  # A memory that is not read is silently rebuilt, with the same counts.
        so.Memory.empty().save("forgetful/memory/adaptive_-1dB.at16")
        forgetful = resumed(STREAM, "forgetful")["adaptive", -1]
        assert abs(forgetful.expected_errors - results["adaptive", -1].expected_errors) > 0.01


@pytest.mark.slow
def test_0_2_0_importance_sampling_resumes_to_its_estimate(second):
    shutil.copytree("importance", "reordered")
    flags, expected = f"{IMPORTANCE} --precision=0.05", GAVE["importance_estimate"]
    results = resumed(flags, "importance")
    tally = results["bm", 9]
    assert not tally.unreliable and tally.bler / expected[0] == pytest.approx(1, abs=0.15)
    if unrevised(results, "importance"):
        found = [tally.bler, *tally.interval, tally.effective_errors]
        np.testing.assert_allclose(found, expected, rtol=1e-4)
        # A proposal that is not read is silently tuned again. In another order it draws otherwise.
        with np.load("reordered/proposals/bm_9dB.npz") as stored:
            arrays = {name: x[::-1] if x.ndim else x for name, x in stored.items()}
        np.savez("reordered/proposals/bm_9dB.npz", **arrays)
        assert resumed(flags, "reordered")["bm", 9].bit_errors != tally.bit_errors


# The files of 3c05620.


@pytest.fixture
def station(tmp_path, monkeypatch):
    """The files of 3c05620, the audio that they came from, and each slot's messages."""
    shutil.copytree(RELEASED / "3c05620", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(so.ft8, "Receiver", fake.Receiver)
    monkeypatch.setattr(so.ft8.Waterfall, "save", lambda self, path: None)
    audio, sent = fake.band(12)
    fake.save(tmp_path / "in", np.int16(audio * 2**15))
    soundfile.write("a.wav", np.int16(audio * 2**15), fake.RATE)
    return sent


def test_3c05620_ft8_memory_opens_whole(station):
    memory = so.ft8.Memory.load("ft8_memory.npz")
    assert set(memory.calls) == {text.split()[1] for text in station[0] + station[1]}
    assert (memory.slot, memory.dial_mhz) == (fake.NOON // 15 + 10, 14.074)
    arrays = ft8_memory.to_arrays(memory)
    with np.load("ft8_memory.npz") as stored:
        assert all((arrays[name] == stored[name]).all() for name in set(stored) - {"version"})


@pytest.mark.parametrize(
    ("out", "argv"),
    [
        ("stopped", "in --dial_mhz=14.074 --memory={}.npz"),
        ("stopped", "in --dial_mhz=14.074"),
        ("killed", "a.wav"),
    ],
)
def test_3c05620_ft8_run_goes_on_with_no_line_lost_or_repeated(station, tmp_path, out, argv):
    shutil.copy("ft8_memory.npz", "stopped.npz")
    for name in (out, out, "whole"):
        ft8.main([*argv.format(name).split(), f"--out={name}"])
    assert [row["message"] for row in read_csv(f"{out}/decodes.csv")] == [
        text for slot in station for text in slot
    ]
    for name in ("decodes.csv", "ALL.TXT"):
        assert (tmp_path / out / name).read_text() == (tmp_path / "whole" / name).read_text()
    ours, whole = (progress.SlotProgress(so.ft8.Memory.empty()) for _ in range(2))
    for point, name in ((ours, out), (whole, "whole")):
        point.restore(progress.FORMAT.load(tmp_path / name / "progress.npz"), True)
    ours, whole = ours.bands, whole.bands
    for column in ("call", "heard", "repeats"):
        assert (ours.latest.memory.stations[column] == whole.latest.memory.stations[column]).all()
