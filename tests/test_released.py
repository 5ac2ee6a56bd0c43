"""What was written against, or stored by, release 0.1.0 (see `released/README.md`) still works."""

import json
import re
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, read_csv, run

import semosd_jax as so
from sims import bler
from training import finetune

RELEASED = ROOT / "tests/released"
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["readme.txt", "extending.txt"])
def test_its_programs_run(tmp_path, name):
    source = (RELEASED / name).read_text()
    out, promises = run(source, cwd=tmp_path), re.findall(r"# prints: (.*)", source)
    assert promises and all(promised in out for promised in promises)


def test_its_models_give_what_they_gave():
    text = jnp.array([list(b"A dog runs in the Park.")])
    denoised = so.load_denoiser(RELEASED / "denoiser")(text[:, :15], text[:, 15:])
    np.testing.assert_allclose(denoised[0, :, 65], EXPECTED["denoiser"], atol=1e-4)
    predicted = so.load_causal(RELEASED / "causal")(text)
    np.testing.assert_allclose(predicted[0, :, 65], EXPECTED["causal"], atol=1e-4)


def test_its_finished_sweep_opens_whole(folder):
    before = read_csv("sweep/results.csv")
    loaded = so.load_results("sweep")
    assert [str(row["bit_errors"]) for row in loaded.rows()] == [r["bit_errors"] for r in before]
    bler.main(
        ["--decoders=bm,osd,semosd", "--ebn0=-3", "--min_errors=1", "--prior=paper", "--out=sweep"]
    )
    after = read_csv("sweep/results.csv")
    assert [{name: new[name] for name in before[0]} for new in after] == before


@pytest.mark.slow
def test_its_sweep_resumes_to_its_counts(folder):
    flags = "--decoders=bm,osd,semosd,map --ebn0=-3,4 --max_blocks=256 --min_errors=256"
    bler.main([*flags.split(), "--prior=paper", "--out=sweep"])
    for found, expected in zip(errors("sweep"), EXPECTED["sweep"], strict=True):
        if found[0] == "map":  # Its search is revised, and must do no worse.
            assert found[:3] == expected[:3] and int(found[3]) <= int(expected[3])
        else:
            assert found == expected


@pytest.mark.slow
def test_its_default_prior_is_set_aside_and_the_same_command_succeeds(folder):
    before = [row for row in read_csv("sweep/results.csv") if row["decoder"] == "semosd"]
    bler.main(["--decoders=semosd", "--ebn0=-3", "--min_errors=1", "--out=sweep"])
    assert [
        {name: row[name] for name in before[0]} for row in read_csv("sweep/superseded.csv")
    ] == before
    assert so.load_results("sweep")["semosd", -3.0].block_errors == 1


def test_its_default_folder_is_found_again(folder, capsys):
    shutil.copytree("generator_sweep", f"runs/{EXPECTED['generator_folder']}")
    flags = "--code=generator.txt --matrix=generator --decoders=osd --order=1 --ebn0=1"
    bler.main([*flags.split(), "--max_blocks=64"])
    assert "Continuing" in capsys.readouterr().out and len(list(folder.glob("runs/*"))) == 1


def test_its_sweep_of_a_generator_file_resumes_to_its_counts(folder):
    flags = "--code=generator.txt --matrix=generator --decoders=osd --order=1 --ebn0=1"
    bler.main([*flags.split(), "--max_blocks=256", "--out=generator_sweep"])
    assert errors("generator_sweep") == EXPECTED["generator_sweep"]


def test_its_unfinished_training_run_ends_where_it_would_have(folder, capsys):
    flags = "--init=denoiser --steps=200 --checkpoint_every=20 --learning_rate=3e-3"
    finetune.main([*flags.split(), "--out=training"])
    assert "Resumed after step 20" in capsys.readouterr().out
    losses = [float(row["validation_loss"]) for row in read_csv("training/metrics.csv")]
    np.testing.assert_allclose(losses, EXPECTED["training"], atol=2e-3)
