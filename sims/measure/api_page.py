"""Writes the API reference's pages from the docstrings. Run it in the repository's root."""

import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import semosd_jax
from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag

FLAGS = {"check": Flag(bool, False, "Write nothing, and fail if a page is out of date.")}
_HEAD = """# {}

`import semosd_jax as so` gives these names. What no API page lists may change between releases.
`python -m sims.measure.api_page` writes this page from the docstrings."""
_RADIO = {"decode_capture", "ft8", "packet"}
_PAGES = {
    "docs/reference/api.md": ("API reference", set(semosd_jax.__all__) - _RADIO),
    "docs/radio/api.md": ("API reference for radio", _RADIO),
}
# Methods that exist for the library's own use.
_INTERNAL = {"pool", "cascade", "revise", "from_json", "compile", "support", "checked_update"}
_INTERNAL |= {f"packet.Receiver.{name}" for name in ("learn", "prior", "recall", "remember")}
_INTERNAL |= {f"packet.Memory.{name}" for name in ("arrays", "from_arrays")}
# Classes that users do not call.
_OPAQUE = {"ft8.Memory"}


def _signature(thing: Any) -> str:
    """A signature without annotations, whose spelling varies with Python and jaxtyping."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _markdown(doc: str) -> str:
    """A docstring in Markdown, with its Google-style sections as lists."""
    doc = re.sub(r"^(Args|Attributes|Raises|Returns):$", r"\1:\n", doc, flags=re.M)
    return re.sub(r"^  (\**\w+): ", r"- `\1`: ", doc, flags=re.M).replace("\n    ", "\n  ")


def _members(owner: type, prefix: str) -> Iterator[str]:
    shown = [c for c in owner.__mro__ if c is owner or c.__name__ in ("ListDecoder", "Receiver")]
    for name, member in (item for cls in shown for item in vars(cls).items()):
        function = getattr(member, "fget", getattr(member, "func", None))
        is_value, function = function is not None, function or getattr(owner, name, None)
        is_internal = _INTERNAL & {name, f"{prefix}{owner.__name__}.{name}"}
        hidden = (name.startswith("_") and name != "__call__") or is_internal
        if hidden or not inspect.isroutine(function):
            continue
        if (doc := inspect.getdoc(function)) and not doc.startswith("See `"):
            yield f"### `{prefix}{owner.__name__}.{name}{'' if is_value else _signature(function)}`"
            yield _markdown(doc)


def _entries(module: Any, names: Iterable[str], prefix: str = "") -> Iterator[str]:
    for name in sorted(names, key=lambda name: (name.lower(), name)):
        thing = getattr(module, name)
        yield f"## `{prefix}{name}`"
        is_class = inspect.isclass(thing)
        is_abstract = inspect.isabstract(thing) or (is_class and vars(thing).get("_is_protocol"))
        is_error = is_class and issubclass(thing, Exception)
        if callable(thing) and not (is_abstract or is_error or prefix + name in _OPAQUE):
            yield f"`{prefix}{name}{_signature(thing)}`"
        yield _markdown(inspect.getdoc(thing) or "")
        if is_class:
            yield from _members(thing, prefix)
        elif inspect.ismodule(thing):
            yield from _entries(thing, thing.__all__, f"{name}.")


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS)
    for path, (title, names) in _PAGES.items():
        page = "\n\n".join([_HEAD.format(title), *_entries(semosd_jax, names)]) + "\n"
        if not args.check:
            Path(path).write_text(page, "utf-8")
        elif Path(path).read_text("utf-8") != page:
            raise semosd_jax.InputError(f"{path} is stale: run python -m sims.measure.api_page")


if __name__ == "__main__":
    process.run(main)
