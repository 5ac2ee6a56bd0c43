"""The shape of the source, as CONTRIBUTING.md describes it."""

import ast
import inspect
import re

import pytest
from support import ROOT, run

import semosd_jax as so

# A module imports only from its own layer and those after it.
LAYERS = [
    ("sims", "training", "semosd_jax.__main__"),
    ("semosd_jax.cli",),
    ("semosd_jax.__init__",),
    ("semosd_jax.montecarlo", "semosd_jax.training"),
    ("semosd_jax.receivers",),
    ("semosd_jax.decoders",),
    ("semosd_jax",),
]
SOURCES = [
    path for top in ("semosd_jax", "sims", "training") for path in (ROOT / top).rglob("*.py")
]


def layer(module):
    return next(
        (
            (rank, name)
            for rank, names in enumerate(LAYERS)
            for name in names
            if f"{module}.".startswith(f"{name}.")
        ),
        None,
    )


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
        if rank > 1 and name.startswith(("absl", "argparse", "tqdm")):
            yield f"{module} imports {name}"
    is_script = "__main__" in source
    if rank > 1 and not is_script and any(getattr(n, "id", "") == "print" for n in ast.walk(tree)):
        yield f"{module} prints"


def test_imports_point_one_way_and_the_library_never_prints():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    assert not [f for name, path in modules.items() for f in faults(name, path.read_text("utf-8"))]


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("training.finetune", "from sims import bler"),
        ("semosd_jax.codes.linear", "from semosd_jax.decoders import base"),
        ("semosd_jax.montecarlo.peers", "from semosd_jax import Code"),
        ("semosd_jax.training.loop", "def f():\n  import semosd_jax.montecarlo.results"),
        ("semosd_jax.io.files", "print()"),
    ],
)
def test_the_check_sees_a_fault(module, source):
    assert list(faults(module, source))


def test_commands_are_short():
    commands = [path for path in SOURCES if "FLAGS = {" in path.read_text("utf-8")]
    assert len(commands) == 8
    assert all(len(path.read_text("utf-8").splitlines()) <= 105 for path in commands)


@pytest.mark.slow
def test_the_api_reference_is_current():
    assert run("docs.make_api", "--check") == ""
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in so.__all__:
        assert f"## `{name}`" in page and inspect.getdoc(getattr(so, name))


def test_every_link_in_the_manual_leads_somewhere():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "semosd_jax/data/README.md"]
    broken = []
    for page in pages:
        prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            text = target.read_text("utf-8") if anchor and target.exists() else ""
            titles = (re.sub(r"[^\w -]", "", own) for own in re.findall(r"^#+ (.*)", text, re.M))
            known = {"", *(title.lower().replace(" ", "-") for title in titles)}
            broken += [f"{page.name}: {path}#{anchor}"] * (
                not target.exists() or anchor not in known
            )
    assert len(pages) > 10 and not broken
