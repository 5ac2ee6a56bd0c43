"""The shape of the source, as CONTRIBUTING.md describes it."""

import ast
import graphlib
import itertools

import pytest
from support import ROOT

import semosd_jax as so

BUNDLED = {"Adaptive", "BM", "BMFirst", "FieldMAP", "Link", "MAP", "OSD", "SemOSD"}


def inside(package, *names):
    return tuple(f"{package}.{name}" for name in names)


# A module imports only from its own part and from the layers after it.
LAYERS = [
    ("sims", "training", "semosd_jax.__main__"),
    ("semosd_jax.cli",),
    ("semosd_jax.benchmarks",),
    ("semosd_jax.__init__",),
    ("semosd_jax.montecarlo", "semosd_jax.training"),
    ("semosd_jax.montecarlo.runners",),
    ("semosd_jax.montecarlo.results",),
    ("semosd_jax.montecarlo.trials",),
    inside("semosd_jax.receivers", "capture", "ft8"),
    ("semosd_jax.receivers",),
    ("semosd_jax.decoders",),
    ("semosd_jax",),
]
FOLDERS = {
    "": """benchmarks channels cli codes decoders io montecarlo priors receivers runtime text
        training""",
    "receivers": "capture ft8 stream",
    "montecarlo": "results runners",
    "montecarlo/runners": "importance",
}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for top in ("semosd_jax", "sims", "training")
    for path in (ROOT / top).rglob("*.py")
}


def layer(module):
    """The rank and name of the smallest part that holds it."""
    parts = [(rank, name) for rank, names in enumerate(LAYERS) for name in names]
    holding = [part for part in parts if f"{module}.".startswith(f"{part[1]}.")]
    return max(holding, key=lambda part: len(part[1]), default=None)


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (f"{alias.name}.__init__" for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                public = node.module == "semosd_jax" and alias.name in so.__all__
                yield f"{node.module}.{'__init__' if public else alias.name}"


def faults(module, source):
    tree, (rank, own) = ast.parse(source), layer(module)
    for name in imported(tree):
        if (other := layer(name)) and (other[0] < rank or (other[0] == rank and other[1] != own)):
            yield f"{module} imports {name}"
        if module.startswith("semosd_jax.training") and name.startswith("semosd_jax.montecarlo"):
            yield f"{module} imports {name}"
        if rank > 1 and name.startswith(("absl", "argparse", "tqdm")):
            yield f"{module} imports {name}"
        if own == "semosd_jax.decoders" and name.startswith("semosd_jax.io"):
            yield f"{module} reads files"
        if module.startswith("semosd_jax.montecarlo") and name.rpartition(".")[2] in BUNDLED:
            yield f"{module} knows {name} by class"
    is_script = "__main__" in source
    if rank > 1 and not is_script and any(getattr(n, "id", "") == "print" for n in ast.walk(tree)):
        yield f"{module} prints"


def test_imports_point_one_way_and_the_library_never_prints():
    assert not [fault for name, source in SOURCES.items() for fault in faults(name, source)]


def test_the_folders():
    for folder, names in FOLDERS.items():
        found = (ROOT / "semosd_jax" / folder).glob("*/__init__.py")
        assert sorted(path.parent.name for path in found) == names.split()
    loose = {path.stem for path in ROOT.glob("semosd_jax/*.py")}
    assert loose == {"__init__", "__main__", "bits", "errors", "version"}


def circle(sources):
    """Files that import each other, also inside a function or for type checking alone."""

    def file_of(name):
        parent = name.rpartition(".")[0]
        tried = (name, f"{name}.__init__", parent, f"{parent}.__init__")
        return next((module for module in tried if module in sources), None)

    graph = {own: set(map(file_of, imported(ast.parse(text)))) for own, text in sources.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_files_import_each_other_in_a_circle():
    assert circle(SOURCES) is None
    for module, line in (
        ("receivers.stream.receiver", "from semosd_jax.receivers.stream.link import Link"),
        ("codes.linear", "def f():\n  from semosd_jax.channels import bpsk"),
    ):
        assert f"semosd_jax.{module}" in circle(SOURCES | {f"semosd_jax.{module}": line})


def test_no_runner_inherits_from_another():
    trees = (ast.parse(text) for name, text in SOURCES.items() if ".runners." in name)
    classes = [n for n in itertools.chain(*map(ast.walk, trees)) if isinstance(n, ast.ClassDef)]
    assert {base.id for own in classes for base in own.bases} == {"NamedTuple", "Protocol"}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("training.finetune", "from sims import bler"),
        ("semosd_jax.codes.linear", "from semosd_jax.decoders import base"),
        ("semosd_jax.montecarlo.sweep", "from semosd_jax import Code"),
        ("semosd_jax.montecarlo.sweep", "from semosd_jax.decoders.map.decoder import MAP"),
        ("semosd_jax.montecarlo.results.tally", "from semosd_jax.montecarlo.runners import plain"),
        ("semosd_jax.montecarlo.runners.plain", "from semosd_jax.montecarlo import sweep"),
        ("semosd_jax.receivers.stream.link", "from semosd_jax.receivers.capture import framing"),
        ("semosd_jax.decoders.osd", "from semosd_jax.io import files"),
        ("semosd_jax.training.loop", "def f():\n  import semosd_jax.montecarlo.results"),
        ("semosd_jax.io.files", "print()"),
    ],
)
def test_the_check_sees_a_fault(module, source):
    assert list(faults(module, source))


def test_commands_are_short():
    commands = [source for source in SOURCES.values() if "FLAGS = {" in source]
    assert len(commands) == 10
    assert all(len(source.splitlines()) <= 105 for source in commands)
