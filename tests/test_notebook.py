"""The notebooks, with stand-ins for Colab's modules, its accelerators and the hub."""

import importlib.util
import os
import re
import subprocess
import sys
import tomllib
import types

import nbclient
import nbformat
import pytest
import reader
import soundfile
from packaging.requirements import Requirement
from support import ROOT, quick_xla_flags

COLAB = """
import shutil, types
output = types.SimpleNamespace()  # JAX imports it.
files = types.SimpleNamespace(upload=lambda: {{shutil.copy({upload!r}, "."): b""}})
"""


def read(name="colab"):
    return nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4)


def printed(notebook):
    return "".join(
        out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", ())
    )


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Runs the first cell as if nothing were installed, and returns what it asks of pip."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("TPU_ACCELERATOR_TYPE", raising=False)

    def run(source, status=0):
        asked, done = [], types.SimpleNamespace(returncode=status, stderr="no such file")
        with monkeypatch.context() as patch:
            patch.setattr(importlib.util, "find_spec", lambda name: None)
            patch.setattr(subprocess, "getstatusoutput", lambda name: (run.nvidia_smi, ""))
            patch.setattr(subprocess, "run", lambda words, **_: asked.append(words[-1]) or done)
            exec(read().cells[1].source.replace('".."', repr(source)), {})
        return asked[0]

    run.nvidia_smi = 127
    return run


def test_the_install_follows_the_source_and_the_runtime(install, tmp_path, monkeypatch):
    assert read("ft8").cells[1].source == read().cells[1].source
    address = "git+https://example.org/you/semosd-jax"
    assert install("my.whl") == f"semosd-jax @ {(tmp_path / 'my.whl').resolve().as_uri()}"
    install.nvidia_smi = 0
    assert install(address) == f"semosd-jax[cuda] @ {address}"
    monkeypatch.setenv("TPU_ACCELERATOR_TYPE", "v5e-1")
    assert install(address) == f"semosd-jax[tpu] @ {address}"
    with pytest.raises(RuntimeError, match=r"check SOURCE.*no such file"):
        install(address, status=1)
    monkeypatch.setattr(sys.modules["numpy"], "__version__", "1.0")
    with pytest.raises(RuntimeError, match="restart the session"):
        install(address)


def test_colabs_numpy_is_too_old_so_a_restart_is_promised():
    """Colab's CPU, GPU and TPU runtimes all have NumPy 2.1.3, by googlecolab/backend-info."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (numpy,) = (own for own in map(Requirement, needs) if own.name == "numpy")
    assert ("2.1.3" not in numpy.specifier) == ("stops once" in read().cells[0].source)


@pytest.mark.parametrize("name", ["colab", "ft8"])
def test_it_keeps_its_outputs_and_they_name_no_path(name):
    notebook = read(name)
    outputs = [cell.outputs for cell in notebook.cells[2:] if cell.cell_type == "code"]
    assert all(outputs) and any("image/png" in o.get("data", ()) for own in outputs for o in own)
    assert not re.search(r"(?<![\w.])/\w+/|https?://|Traceback", printed(notebook))


def execute(notebook, tmp_path, monkeypatch, variables):
    """Runs it on a stand-in for Colab, where pip installs a wheel into a folder on the path."""
    site, work, stand_ins = (tmp_path / name for name in ("site", "content", "stand_ins"))
    for folder in (site, work, stand_ins / "google"):
        folder.mkdir(parents=True)
    build = ["pip", "wheel", "-q", "--no-deps", "--no-build-isolation", "-w", work, ROOT]
    subprocess.run([sys.executable, "-m", *build], check=True)
    (wheel,) = work.glob("*.whl")
    soundfile.write(upload := tmp_path / "200101_120015.wav", reader.ft8_slot(), 12_000)
    (stand_ins / "google/colab.py").write_text(COLAB.format(upload=str(upload)))
    first = notebook.cells[1]
    first.source = first.source.replace('".."', repr(wheel.name)).replace('"semosd_jax"', '"none"')
    notebook.cells.append(nbformat.v4.new_code_cell("print(sys.modules['semosd_jax'].__file__)"))
    variables |= {"PYTHONPATH": f"{site}{os.pathsep}{stand_ins}", "XLA_FLAGS": quick_xla_flags()}
    for name, value in (variables | {"PIP_TARGET": str(site), "PIP_NO_DEPS": "1"}).items():
        monkeypatch.setenv(name, value)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": work}}).execute()
    assert f"{site}/semosd_jax" in printed(notebook)
    return printed(notebook)


@pytest.mark.slow
def test_the_first_notebook_runs_on_a_cpu_and_as_on_an_accelerator(
    tmp_path, monkeypatch, byt5_tiny, hub
):
    notebook, (served, variables) = read(), hub
    reader.fill_hub(served, byt5_tiny, tmp_path / "llama")
    for cell in notebook.cells:
        cell.source = re.sub(r"(?<=max_blocks=)\d+", "64", cell.source)
        cell.source = re.sub(r"(?<=--steps=)\d+", "2", cell.source)
    other_branch = notebook.cells[-1].source.replace("jax.default_backend()", '"gpu"')
    notebook.cells.append(nbformat.v4.new_code_cell(other_branch))
    out = execute(notebook, tmp_path, monkeypatch, variables)
    assert "Sem-OSD: 'Two children are flying a kite on the beach.'" in out
    assert "mine at -1 dB" in out and out.count("tuned at 0 dB") == 2
    assert out.index("from paper") < out.index("from google/byt5-small")


@pytest.mark.slow
def test_the_ft8_notebook_runs_on_its_band_and_on_an_upload(tmp_path, monkeypatch):
    notebook = read("ft8")
    cell = notebook.cells[-1]
    cell.source = cell.source.replace("SLOTS = 4", "SLOTS = 1")
    uploaded = cell.source.replace('RECORDING = ""', 'RECORDING = "upload"')
    notebook.cells.append(nbformat.v4.new_code_cell(uploaded))
    out = execute(notebook, tmp_path, monkeypatch, {})
    sent, right = map(int, re.search(r"Of (\d+) messages sent, (\d+) ", out).groups())
    assert right > sent / 2 and re.search(f"120015 .* 1500 1.000 {reader.CALL}", out)
