"""A decoded text beside the sent one, on a terminal."""

from collections.abc import Iterator

from semosd_jax.cli import terminal

_WIDTH = 84


def marked(data: bytes, sent: bytes) -> Iterator[tuple[str, str]]:
    """Lines of `data`, safe for a terminal, each with a line of carets under what is wrong."""
    text = marks = ""
    offset = 0
    for character in data.decode(errors="surrogateescape"):
        raw = character.encode(errors="surrogateescape")
        shown = terminal.printable(character)
        if len(marks) + len(shown) > _WIDTH:
            yield text, marks.rstrip()
            text = marks = ""
        text += shown
        marks += (" " if sent[offset : offset + len(raw)] == raw else "^") * terminal.width(shown)
        offset += len(raw)
    yield text.rstrip(), marks.rstrip()


def show(name: str, data: bytes, sent: bytes, verdict: str) -> None:
    """Prints `data` after a name, with carets where it differs from `sent`, and then a verdict."""
    indent = max(13, len(name) + 1)
    for text, marks in marked(data, sent):
        terminal.say(f"{name:{indent}}{text}" + (f"\n{'':{indent}}{marks}" if marks else ""))
        name = ""
    terminal.say(f"{'':{indent}}({verdict})")
