"""Text, tables and progress on a terminal."""

import sys
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from tqdm import tqdm

from semosd_jax.runtime import devices


def printable(text: str) -> str:
    """Text that cannot control a terminal or break a line."""
    # Python holds a byte that is not UTF-8 as a lone surrogate: show it as that byte.
    return "".join(
        c if c.isprintable() else c.encode("unicode_escape").decode().replace("\\udc", "\\x")
        for c in text
    )


def width(text: str) -> int:
    """The terminal columns that printable text takes."""
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def say(text: str = "") -> None:
    """Prints text made harmless, above any progress bar, and on the first host alone."""
    if devices.is_leader():
        tqdm.write("\n".join(map(printable, text.split("\n"))))
        sys.stdout.flush()


def note(text: str) -> None:
    """Prints one line after `note:` on the first host's standard error."""
    if devices.is_leader():
        tqdm.write(f"note: {printable(text)}", sys.stderr)


def progress(**options: Any) -> tqdm:
    """A progress bar on the first host's standard error, redrawn rarely when that is a log."""
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(disable=not devices.is_leader(), leave=False, mininterval=interval, **options)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns, the first to the left and the others to the right."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table in Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
