"""The notebook, with stand-ins for Colab's modules, its accelerators and the hub."""

import os
import re
import subprocess
import sys
import tomllib
import types

import nbclient
import nbformat
import pytest
import soundfile
from packaging.requirements import Requirement
from support import ROOT, quick_xla_flags

from semosd_jax import ft8

COLAB = """
import pathlib, shutil, types
drive = types.SimpleNamespace(mount=lambda at: pathlib.Path(at, "MyDrive").mkdir(parents=True))
output = types.SimpleNamespace()  # JAX imports it.
uploads = iter({uploads!r})
files = types.SimpleNamespace(upload=lambda: {{shutil.copy(next(uploads), "."): b""}})
"""


def read():
    return nbformat.read(ROOT / "notebooks/colab.ipynb", 4)


@pytest.fixture
def setup(tmp_path, monkeypatch):
    """The functions of the cell that installs, on a machine with no accelerator."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    for name in ("TPU_ACCELERATOR_TYPE", "COLAB_RELEASE_TAG"):
        monkeypatch.delenv(name, raising=False)
    exec(read().cells[3].source, names := {})
    return types.SimpleNamespace(**names)


def test_the_extra_follows_the_runtime(setup, tmp_path, monkeypatch):
    assert setup.accelerator() == ""
    for status, extra in ((9, ""), (0, "cuda")):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\nexit {status}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        assert setup.accelerator() == extra
    monkeypatch.setenv("TPU_ACCELERATOR_TYPE", "v5e-1")
    assert setup.accelerator() == "tpu"
    extras = (ROOT / "pyproject.toml").read_text()
    assert 'cuda = ["jax[cuda12]"]' in extras and 'tpu = ["jax[tpu]"]' in extras


def test_every_kind_of_source(setup, tmp_path):
    address = "https://example.org/you/semosd-jax"
    for given in (address, f"git+{address}"):
        assert setup.requirement(given, "tpu") == f"semosd-jax[tpu] @ git+{address}"
    assert setup.requirement(str(ROOT), "cuda") == f"{ROOT}[cuda]"
    for given, message in (("", "set SOURCE"), ("nowhere", "neither an address")):
        with pytest.raises(RuntimeError, match=message):
            setup.requirement(given, "")
    (wheel := tmp_path / "semosd_jax-1-py3-none-any.whl").touch()
    assert setup.requirement("", "") == str(wheel)


def test_it_stops_if_the_accelerator_vanished_or_a_loaded_package_changed(setup, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with pytest.raises(RuntimeError, match="does not run on this runtime's tpu"):
        setup.check_backend("tpu")
    setup.check_loaded()
    monkeypatch.setattr(sys.modules["numpy"], "__version__", "1.0")
    with pytest.raises(RuntimeError, match="restart the session"):
        setup.check_loaded()


def test_colabs_numpy_is_too_old_so_a_restart_is_promised():
    """Colab's CPU, GPU and TPU runtimes all have NumPy 2.1.3, by googlecolab/backend-info."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (numpy,) = (own for own in map(Requirement, needs) if own.name == "numpy")
    assert ("2.1.3" not in numpy.specifier) == ("stops once" in read().cells[2].source)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["upload", "git"])
def test_it_runs(tmp_path, monkeypatch, byt5_tiny, hub, source):
    """pip installs into a folder that comes first on the path. From git it stops at the import."""
    served, variables = hub
    for path in byt5_tiny.iterdir():
        for commit in ("main", "a" * 40):
            served[f"/google/byt5-small/resolve/{commit}/{path.name}"] = path.read_bytes()
    notebook, site, work = read(), tmp_path / "site", tmp_path / "content"
    notebook.cells[1].source += "\nBLOCKS, SLOTS, CORPUS, TRAINING = 256, 1, 'demo', '--steps=2'"
    if source == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("needs a clone")
        notebook.cells[1].source += f"\nSOURCE = {ROOT.as_uri().replace('://', '://localhost')!r}"
        del notebook.cells[5:]
    else:
        build = ["pip", "wheel", "-q", "--no-deps", "--no-build-isolation", "-w", tmp_path, ROOT]
        subprocess.run([sys.executable, "-m", *build], check=True)
        (radio,) = (cell.source for cell in notebook.cells if "ft8.Monitor" in cell.source)
        notebook.cells.append(nbformat.v4.new_code_cell(f"RECORDING = 'upload'\n{radio}"))
    notebook.cells.append(
        nbformat.v4.new_code_cell("import semosd_jax; print(semosd_jax.__file__)")
    )
    for folder in (site, work, tmp_path / "stand_ins/google"):
        folder.mkdir(parents=True)
    slot = ft8.render([ft8.Transmission("CQ K1ABC FN42", 1500, 0.2, -10)], 0)
    soundfile.write(tmp_path / "200101_120015.wav", slot / abs(slot).max(), 12_000)
    uploads = [str(path) for kind in ("*.whl", "*.wav") for path in tmp_path.glob(kind)]
    (tmp_path / "stand_ins/google/colab.py").write_text(COLAB.format(uploads=uploads))
    variables |= {"PYTHONPATH": f"{site}{os.pathsep}{tmp_path / 'stand_ins'}"}
    variables |= {"PIP_TARGET": str(site), "PIP_NO_DEPS": "1", "PIP_NO_BUILD_ISOLATION": "0"}
    for name, value in (
        variables | {"COLAB_RELEASE_TAG": "1", "XLA_FLAGS": quick_xla_flags()}
    ).items():
        monkeypatch.setenv(name, value)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": work}}).execute()
    printed = "".join(o.get("text", "") for cell in notebook.cells for o in cell.get("outputs", ()))
    assert f"{site}/semosd_jax" in printed and "JAX runs on" in printed
    if source == "upload":
        assert "'Two children are flying a kite on the beach.'" in printed
        assert all(f"{name} at 0 dB" in printed for name in ("mine", "adaptive", "tuned"))
        sent, right = map(int, re.search(r"Of (\d+) messages sent, (\d+) ", printed).groups())
        assert right > sent / 2 and re.search("120015 .* 1500 1.000 CQ K1ABC FN42", printed)
        plain, with_prior = map(int, re.findall(r"loses (\d+) of", printed))
        assert plain > 100 > 10 * with_prior
        assert (work / "drive/MyDrive/semosd-runs/byt5/model.safetensors").exists()
