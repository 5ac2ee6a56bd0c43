"""The manual's programs and quick commands, against the built wheel."""

import os
import re
import subprocess
import sys
from pathlib import Path

import manual
import pytest
from support import ROOT, quick_xla_flags, run

pytestmark = pytest.mark.slow
# What is added to a command, so that it ends sooner than a reader's would.
SHORTER = {"sims.bler": "--max_blocks=16", "finetune": "--steps=2"}
# What a page's commands must leave behind, one file to a pattern, and print.
RESULTS = {
    "README.md": (
        "runs/*/bler.png runs/denoiser/model.safetensors",
        "demo (bundled, model-written)",
    ),
    "docs/adaptive.md": ("runs/*/bler.png runs/*/learning.png", "adaptive"),
    "docs/capture.md": ("runs/decoded/messages.txt link.memory", "\nTemp:   21.5 C\n"),
    "docs/curves.md": ("runs/bursts/results.csv", "golay24_12"),
    "docs/extending.md": ("runs/*/learning.png", "mine:chase"),
    "docs/ft8.md": ("", "wrong 0."),
    "docs/packet.md": ("", "search as above"),
    "docs/training.md": ("runs/mine/model.safetensors", "The scheduler preempts a thread."),
}
WITH_EXAMPLES = [page for page in manual.PAGES if manual.program(page)]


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


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_python_examples(installed, tmp_path, page):
    source = f"{manual.program(page)}\nimport semosd_jax; print(semosd_jax.__file__)"
    out = run(source, cwd=tmp_path, PYTHONPATH=installed)
    assert installed in out
    for promised in re.findall(r"# prints: (.*)", source):
        assert promised in out


@pytest.mark.parametrize("page", RESULTS)
def test_quick_commands(installed, tmp_path, page):
    """In order, since one reads another's file. `.ci/run` itself installs, and runs the tests."""
    lines = [re.sub(r"^pip install \S+ && |  #.*", "", line) for line in manual.commands(page)]
    script = [
        " ".join([line, *(flag for name, flag in SHORTER.items() if name in line)])
        for line in lines
        if "pytest" not in line
    ]
    for name, source in manual.modules(page).items():
        (tmp_path / name).write_text(source)
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    path = os.pathsep.join([f"{installed}/bin", str(Path(sys.executable).parent), os.defpath])
    variables = {"PATH": path, "PYTHONPATH": installed, "XLA_FLAGS": quick_xla_flags()}
    options = {"cwd": tmp_path, "env": os.environ | variables, "capture_output": True, "text": True}
    sent = shown = ""
    for line in script:
        done = subprocess.run(["bash", "-o", "pipefail", "-c", line], timeout=900, **options)
        assert done.returncode == 0, done.stderr
        shown += done.stdout
        if "sims.send" in line:
            sent = done.stdout
        elif "sims.decode" in line:
            assert done.stdout.splitlines()[0] in sent
    written, printed = RESULTS[page]
    assert all(len(list(tmp_path.glob(pattern))) == 1 for pattern in written.split())
    assert printed in shown


def test_no_page_has_lost_its_examples():
    names = ["adaptive", "codes", "curves", "decoders", "extending", "fields", "ft8", "packet"]
    assert {"README.md", *(f"docs/{name}.md" for name in names)} <= set(WITH_EXAMPLES)
    assert set(filter(manual.commands, manual.PAGES)) == set(RESULTS)


def test_the_semosd_command_is_not_shadowed(installed, tmp_path):
    for name in ("sims", "training"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("from semosd_jax import BM as mine\n")
    environment = {**os.environ, "PYTHONPATH": f"{tmp_path}{os.pathsep}{installed}"}

    def semosd(*words):
        command = [sys.executable, f"{installed}/bin/semosd", *words]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    assert "sims:mine " in semosd("bler", "--decoders=sims:mine", "--max_blocks=4").stdout
    listed = re.findall(r"^  (\w+) ", semosd("--help").stdout, re.M)
    assert {"bler", "compile", "decode", "finetune", "ft8", "paper", "send", "speed"} <= set(listed)
    assert "--epochs" in semosd("finetune", "--help").stdout
    assert semosd("nope").stderr.startswith("error: unknown command 'nope'")
