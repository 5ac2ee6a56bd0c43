"""The manual's programs and commands, against the built wheel."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import manual
import pytest
import reader
from support import ROOT, finish, free_port, on_the_hub, quick_xla_flags, run

pytestmark = pytest.mark.slow
# What a page's commands must leave behind, one file to a pattern, and print.
RESULTS = {
    "README.md": (
        "runs/*/bler.png runs/denoiser/model.safetensors",
        "demo (bundled, model-written)",
    ),
    "docs/research/adaptive.md": ("runs/*/bler.png runs/*/learning.png", "adaptive"),
    "docs/research/curves.md": ("runs/bursts/results.csv", "bch127_64"),
    "docs/research/decoders.md": ("", "A man is playing a guitar on the street."),
    "docs/research/extending.md": ("runs/*/learning.png", "mine:chase"),
    "docs/research/paper.md": ("runs/first_look/rs_awgn.png", "Sem-OSD, default prior"),
    "docs/research/pretrained.md": (
        "runs/nr_ldpc*/bler.png runs/smol/model.safetensors",
        "Model: --lm=Hug",
    ),
    "docs/research/rare_errors.md": ("runs/*/results.csv", "effective errors"),
    "docs/research/standard.md": ("runs/*/bleu.png runs/*fading*/bler.png", "throughput"),
    "docs/research/training.md": (
        "runs/byt5/model.safetensors",
        "The scheduler preempts a thread.",
    ),
    "docs/radio/capture.md": (
        "runs/decoded/messages.txt link.memory",
        "I will call from the train.",
    ),
    "docs/radio/ft8.md": ("decodes/progress.npz", "wrong 0."),
    "docs/radio/ft8_results.md": ("", "both: 1 messages"),
    "docs/radio/packet.md": ("frames/frames.csv heard.npz", "search as above"),
    "docs/radio/station.md": ("decodes/ALL.TXT band.npz", reader.CALL),
    "docs/reference/hardware.md": ("", "osd"),
    "docs/reference/inputs.md": ("runs/*/bler.png", "technical.txt"),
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


def runnable(line):
    """A line as the tests run it. `.ci/run` itself installs the extras and runs pytest."""
    if "[peers" in line:
        pytest.importorskip("sionna", reason="needs the extra named peers")
    if "sims.measure.ft8" in line and not shutil.which("jt9"):
        pytest.skip("needs WSJT-X's jt9")
    if "sbert" in line:
        pytest.importorskip("jiwer", reason="needs the extra named metrics")
        line += f" --sbert_model={on_the_hub('sentence-transformers/all-MiniLM-L6-v2')}"
    line = re.sub(r"^pip install \S+( && )?|python -m pytest.*", "", line).replace(" ~/", " ./")
    # The usual ports may be those of a developer's own station.
    return reader.shortened(re.sub(r"(?<=:)2237|(?<=--kiss=)8001", str(free_port()), line))


def shell(line, **options):
    """A line's standard output. One that watches a folder gets Ctrl-C once it listens."""
    line, pipes = "exec " * ("--watch" in line) + line, dict.fromkeys(["stdout", "stderr"], PIPE)
    process = subprocess.Popen(
        ["bash", "-o", "pipefail", "-c", line], text=True, **pipes, **options
    )
    if "--watch" in line and any("listening" in said for said in process.stderr):
        process.send_signal(signal.SIGINT)
        return finish(process, 130)
    return finish(process)


@pytest.mark.parametrize("page", RESULTS)
def test_commands(installed, tmp_path, hub, byt5_tiny, page):
    """In order, since one reads another's file."""
    script, (served, variables) = list(map(runnable, manual.commands(page))), hub
    reader.fill_hub(served, byt5_tiny, tmp_path / "llama")
    if "/radio/" in page:
        reader.add_radios(tmp_path, is_packet="packet" in page)
    for name, source in manual.modules(page).items():
        (tmp_path / name).write_text(source)
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    path = [f"{installed}/bin", f"{tmp_path}/bin", str(Path(sys.executable).parent), os.defpath]
    variables |= {"PATH": os.pathsep.join(path), "PYTHONPATH": installed}
    environment = os.environ | variables | {"XLA_FLAGS": quick_xla_flags()}
    sent = shown = ""
    for line in script:
        out = shell(line, cwd=tmp_path, env=environment)
        shown += out
        if "sims.send" in line:
            sent = out
        elif "sims.decode" in line:
            assert out.splitlines()[0] in sent
        elif re.match(r"(arecord|rtl_fm|semosd \w+ (recordings|pass))", line):
            assert reader.CALL in out or reader.FRAME in out, line
    written, printed = RESULTS[page]
    assert all(len(list(tmp_path.glob(pattern))) == 1 for pattern in written.split())
    assert printed in shown


def test_every_example_is_of_a_kind_that_runs():
    fences = [kind for text in manual.PAGES.values() for kind in re.findall("```(.+)", text)]
    assert set(fences) == {"python", "sh", "text"} and len(WITH_EXAMPLES) >= 11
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
