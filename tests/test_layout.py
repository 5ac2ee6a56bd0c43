"""The shape of the source, as CONTRIBUTING.md describes it."""

import ast
import collections
import graphlib
import re
import shutil

import pytest
from support import ROOT, run

import semosd_jax as so


def inside(package, names):
    """Parts of a package, a layer to a line."""
    return [[f"{package}.{name}" for name in line.split()] for line in names.splitlines()]


# A module imports only from the smallest of these parts that holds it, and from later lines.
LAYERS = [
    ["sims", "training", "semosd_jax.__main__"],
    *inside("semosd_jax", "cli.capture cli.ft8 cli.packet\ncli\nbenchmarks\n__init__\nmontecarlo"),
    *inside("semosd_jax.montecarlo", "runners\nmetrics\nresults\ntrials\nharq"),
    *inside("semosd_jax", "training\nmodes"),
    *inside("semosd_jax.modes", "capture ft8 packet"),
    *inside("semosd_jax.modes.packet", "station\nkiss monitor symbol_source\nfitting programs"),
    *inside("semosd_jax.modes.packet", "receiver simulation\nprior\nmodem tnc2\nprotocol"),
    *inside("semosd_jax.modes.ft8", "station\nmonitor\nfitting programs simulation\nreceiver"),
    *inside("semosd_jax.modes.ft8", "prior\nhistory\nmodem\ninterop\nmessages\nprotocol"),
    *inside("semosd_jax", "station\nlink\ndecoders\nchannels priors\ncodes text\nio runtime"),
    *inside("semosd_jax", "bits reference\nerrors version"),
]
DECODERS = {"Adaptive", "BM", "BMFirst", "FieldMAP", "Link", "MAP", "OSD", "SemOSD"}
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
                is_public = node.module == "semosd_jax" and alias.name in so.__all__
                is_public &= f"semosd_jax.{alias.name}" not in SOURCES
                yield f"{node.module}.{'__init__' if is_public else alias.name}"


def faults(module, source):
    tree, (rank, own) = ast.parse(source), layer(module)
    is_library = rank > layer("semosd_jax.cli")[0]
    for name in imported(tree):
        if (other := layer(name)) and other[1] != own and other[0] <= rank:
            yield f"{module} imports {name}"
        if is_library and name.startswith(("absl", "argparse", "tqdm")):
            yield f"{module} imports {name}"
        if own == "semosd_jax.decoders" and name.startswith("semosd_jax.io"):
            yield f"{module} reads files"
        if module.startswith("semosd_jax.montecarlo") and name.rpartition(".")[2] in DECODERS:
            yield f"{module} knows {name} by class"
    prints = any(getattr(node, "id", "") == "print" for node in ast.walk(tree))
    if is_library and prints and "__main__" not in source:
        yield f"{module} prints"
    if own == "semosd_jax.station" and re.search("ft8|packet|ax\\.25", source, re.I):
        yield f"{module} knows a mode"


def test_imports_point_one_way_and_the_library_never_prints():
    assert not [fault for name, source in SOURCES.items() for fault in faults(name, source)]


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("training.finetune", "from sims import bler"),
        ("semosd_jax.io.files", "from semosd_jax.channels import bpsk"),
        ("semosd_jax.io.files", "print()"),
        ("semosd_jax.montecarlo.sweep", "from semosd_jax import Code"),
        ("semosd_jax.montecarlo.sweep", "from semosd_jax.decoders.map.decoder import MAP"),
        ("semosd_jax.station.audio", "def f():\n  import semosd_jax.modes.capture"),
        ("semosd_jax.station.audio", "MODE = 'FT8'"),
        ("semosd_jax.modes.ft8.modem.sync", "from semosd_jax.modes.ft8.prior import beam"),
        ("semosd_jax.modes.capture.receiver", "from absl import flags"),
        ("semosd_jax.decoders.osd", "from semosd_jax.io import files"),
    ],
)
def test_the_check_sees_a_fault(module, source):
    assert list(faults(module, source))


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
    looped = {"semosd_jax.codes.linear": "def f():\n  from semosd_jax.channels import bpsk"}
    assert "semosd_jax.codes.linear" in circle(SOURCES | looped)


def test_folders_are_small_and_commands_short():
    assert max(collections.Counter(name.rpartition(".")[0] for name in SOURCES).values()) <= 14
    commands = [text for name, text in SOURCES.items() if ".measure." not in name]
    assert max(len(text.splitlines()) for text in commands if "FLAGS = {" in text) <= 105


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "commands"),
    [
        ("ft8", "sims.ft8 training.ft8_prior sims.measure.ft8 sims.measure.station"),
        ("capture", "sims.decode sims.send sims.measure.capture"),
        ("packet", "sims.packet training.packet_models sims.measure.packet"),
    ],
)
def test_all_else_imports_without_a_mode(tmp_path, mode, commands):
    for top in ("semosd_jax", "sims", "training"):
        shutil.copytree(ROOT / top, tmp_path / top, ignore=shutil.ignore_patterns("*.safetensors"))
    shutil.rmtree(tmp_path / "semosd_jax/modes" / mode)
    own = (f"semosd_jax.modes.{mode}", f"semosd_jax.cli.{mode}", *commands.split())
    own += ("sims.paper.__main__",)  # Importing it would run it.
    rest = [name.removesuffix(".__init__") for name in SOURCES if not name.startswith(own)]
    script = "import sys; [__import__(n) for n in sys.argv[1:]]; print(sys.modules['semosd_jax'])"
    assert str(tmp_path) in run(script, *rest, cwd=tmp_path, PYTHONPATH=str(tmp_path))
