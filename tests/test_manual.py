"""The manual's links, flags and wording. `test_installed.py` runs its programs and commands."""

import importlib
import inspect
import json
import re
import tomllib

import pytest
from manual import PAGES
from support import ROOT, run

import semosd_jax as so

GENERATED = {"docs/reference/api.md", "docs/radio/api.md", "docs/research/paper/report.md"}
WRITTEN = {name: text for name, text in PAGES.items() if name not in GENERATED}
NOTEBOOKS = {
    f"notebooks/{path.name}": "\n".join(
        "".join(cell["source"])
        for cell in json.loads(path.read_text("utf-8"))["cells"]
        if cell["cell_type"] == "markdown"
    )
    for path in ROOT.glob("notebooks/*.ipynb")
}


@pytest.mark.slow
def test_the_api_reference_is_current():
    assert run("sims.measure.api_page", "--check") == ""
    for name in so.__all__:
        is_radio = name in ("ft8", "packet", "decode_capture")
        for folder, has_it in (("radio", is_radio), ("reference", not is_radio)):
            assert (f"## `{name}`" in PAGES[f"docs/{folder}/api.md"]) == has_it
        assert inspect.getdoc(getattr(so, name))


def links(name):
    """The file and the anchor of each of a page's links within the project."""
    prose = re.sub(r"```.*?```", "", (PAGES | NOTEBOOKS)[name], flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        yield ((ROOT / name).parent / path if path else ROOT / name).resolve(), anchor


def test_every_link_in_the_manual_leads_somewhere():
    broken = []
    for name in PAGES | NOTEBOOKS:
        for target, anchor in links(name):
            text = target.read_text("utf-8") if anchor and target.exists() else ""
            titles = (re.sub(r"[^\w -]", "", own) for own in re.findall(r"^#+ (.*)", text, re.M))
            known = {"", *(title.lower().replace(" ", "-") for title in titles)}
            if not target.exists() or anchor not in known:
                broken.append(f"{name}: {target.name}#{anchor}")
    assert len(PAGES) > 10 and not broken


def test_the_readme_links_every_page_and_no_researchers_page_links_a_radio_one():
    pages = {(ROOT / name).resolve() for name in PAGES if name.startswith("docs/")}
    assert pages <= {target for target, _ in links("README.md")}
    for name in filter(re.compile("docs/re(search|ference)/").match, PAGES):
        assert not [target for target, _ in links(name) if target.parent.name == "radio"], name


def test_the_manual_is_short_and_each_page_starts_with_an_example():
    assert sum(len(text.split()) for text in WRITTEN.values()) <= 21_000
    for name in filter(re.compile("docs/.*/").match, WRITTEN):
        assert re.match(r"# .*\n\n(.+\n\n)?```(sh|python)\n", WRITTEN[name]), name


def test_every_flag_and_extra_that_the_manual_names_exists():
    commands = [*ROOT.glob("sims/**/*.py"), *ROOT.glob("training/*.py")]
    names = (".".join(path.relative_to(ROOT).with_suffix("").parts) for path in commands)
    modules = (importlib.import_module(name) for name in names if "__main__" not in name)
    known = {"help", *(flag for own in modules for flag in getattr(own, "FLAGS", ()))}
    text = " ".join(own for name, own in WRITTEN.items() if name != "docs/upgrading.md")
    named = set(re.findall(r"(?<![\w-])--(?:no)?(\w+)", text))
    assert len(named) > 50 and named - known == {"inplace", "signal"}  # Jupyter's and Slurm's.
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = set(",".join(re.findall(r'"\.\[(.*?)\]"', text)).split(","))
    assert {"peers", "test"} <= extras <= set(project["optional-dependencies"])


def test_only_the_changelog_names_a_release_and_it_starts_with_this_one():
    pattern = r"(?<![\d.])0\.\d+\.0\b|\b[Rr]evision \d"
    naming = [page for page, text in PAGES.items() if re.search(pattern, text)]
    assert naming == ["docs/upgrading.md"]
    assert re.findall(r"^## (.*)", PAGES["docs/upgrading.md"], re.M)[0] == so.__version__
    assert f"\nversion: {so.__version__}\n" in (ROOT / "CITATION.cff").read_text()
