"""The README, the manual's Python examples and the notebook, against the built wheel."""

import re
import shlex
import subprocess
import sys

import nbclient
import nbformat
import pytest
from support import ROOT, quick_xla_flags, run, shared


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder with the wheel's content, to stand in for the checkout on the path."""
    root = tmp_path_factory.mktemp("wheel")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run(
        [*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", root, ROOT], check=True
    )
    (wheel,) = root.glob("*.whl")
    subprocess.run([*pip, "install", "--no-deps", "--target", root / "site", wheel], check=True)
    return str(root / "site")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.mark.parametrize("page", ["README.md", "docs/extending.md"])
def test_python_examples(installed, tmp_path, page):
    examples = blocks(page, "python")
    source = "\n".join([*examples, "import semosd_jax; print(semosd_jax.__file__)"])
    out = run(source, cwd=tmp_path, PYTHONPATH=installed)
    assert examples and installed in out
    for promised in re.findall(r"# prints: (.*)", source):
        assert promised in out


def test_readme_commands(installed, tmp_path):
    """In order, since one reads another's file. The two long ones get a shorter limit."""
    shorter = {"sims.bler": ["--max_blocks=16"], "training.finetune": ["--steps=2"]}
    found = re.findall(
        r"python -m ((?:sims|training)\.[^#\n]*)", "".join(blocks("README.md", "sh"))
    )
    outputs = {}
    for module, *flags in map(shlex.split, found):
        extra = shorter.get(module, [])
        outputs[module] = run(module, *flags, *extra, cwd=tmp_path, PYTHONPATH=installed)
    assert "demo (bundled, model-written)" in outputs["sims.bler"]
    assert len(list(tmp_path.glob("runs/*/bler.png"))) == 1
    assert outputs["sims.decode"].splitlines()[0] in outputs["sims.send"]
    assert (tmp_path / "runs/denoiser/model.safetensors").exists()


def test_notebook(installed, tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "notebooks/colab.ipynb", 4)
    notebook.cells[1].source += (
        f"\nINIT, CORPUS, DECODERS = {str(shared('byt5-tiny'))!r}, 'demo', 'bm,semosd'"
        "\nTRAINING, SWEEP = '--steps=20', '--ebn0=0 --min_errors=3 --max_blocks=256'"
    )
    monkeypatch.setenv("PYTHONPATH", installed)
    monkeypatch.setenv("XLA_FLAGS", quick_xla_flags())
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.text for output in notebook.cells[-1].outputs)
    assert re.search(r"bundled +0 dB .*3 errors.*\ntuned +0 dB .*3 errors", printed)
