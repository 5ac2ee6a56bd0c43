"""The manual's pages, and the programs and commands in them."""

import re

from support import ROOT

PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for pattern in ("*.md", "docs/**/*.md", "semosd_jax/data/**/*.md")
    for path in sorted(ROOT.glob(pattern))
}


def blocks(page, language):
    """The fenced blocks whose first line matches the pattern `language`."""
    return re.findall(rf"```(?:{language})\n(.*?)```", PAGES[page], re.S)


def program(page):
    """A page's Python examples, which run in order."""
    return "\n".join(blocks(page, "python"))


def modules(page):
    """The examples that the page says to put in a file, by that file's name."""
    return dict(re.findall(r"in\s`(\w+\.py)`[^`]*?```python\n(.*?)```", PAGES[page], re.S))


def commands(page):
    """A page's command lines."""
    return "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
