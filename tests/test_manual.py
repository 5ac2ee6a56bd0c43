"""The manual's links, flags and wording. `test_installed.py` runs its programs and commands."""

import importlib
import inspect
import re
import shlex

import manual
import pytest
from manual import PAGES
from support import ROOT, run

import semosd_jax as so
from semosd_jax.cli import flags


@pytest.mark.slow
def test_the_api_reference_is_current():
    assert run("sims.measure.api_page", "--check") == ""
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in so.__all__:
        assert f"## `{name}`" in page and inspect.getdoc(getattr(so, name))


def test_every_link_in_the_manual_leads_somewhere():
    broken = []
    for name, source in PAGES.items():
        page, prose = ROOT / name, re.sub(r"```.*?```", "", source, flags=re.S)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            text = target.read_text("utf-8") if anchor and target.exists() else ""
            titles = (re.sub(r"[^\w -]", "", own) for own in re.findall(r"^#+ (.*)", text, re.M))
            known = {"", *(title.lower().replace(" ", "-") for title in titles)}
            broken += [f"{page.name}: {path}#{anchor}"] * (
                not target.exists() or anchor not in known
            )
    assert len(PAGES) > 10 and not broken


def parse(module, words):
    """Raises unless the command takes these words. It does not run."""
    flags.parse(words, "", importlib.import_module(module).FLAGS, "files", many=True)


def test_every_command_has_the_flags_that_the_manual_gives_it():
    lines = [line for page in PAGES for line in manual.commands(page, "sh|sh skip-ci|slurm")]
    text = re.sub(r"\bsemosd (?=\w)", "python -m sims.", "\n".join(lines))
    found = re.findall(r"python -m ((?:sims|training)\.[\w.]+)([^#>\n]*)", text)
    for module, words in found:
        parse(module, shlex.split(words))
    assert len(found) > 50
    with pytest.raises(so.InputError, match="no_such"):
        parse("sims.bler", ["--no_such=1"])


def test_only_the_page_on_upgrading_names_a_release():
    pattern = r"(?<![\d.])0\.\d+\.0\b|\b[Rr]evision \d"
    naming = [page for page, text in PAGES.items() if re.search(pattern, text)]
    assert naming == ["docs/upgrading.md"]
