"""A command's flags, parsed apart from any other program's."""

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from absl import flags

from semosd_jax.errors import InputError, summary


class Flag(NamedTuple):
    """A flag's type (`str`, `int`, `float` or `bool`), default and help."""

    kind: type
    default: Any
    help: str


_DEFINE: dict[type, Callable[..., Any]] = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_bool,
}


def parse(
    argv: Sequence[str],
    doc: str,
    table: Mapping[str, Flag],
    operand: str | None = None,
    *,
    many: bool = False,
) -> SimpleNamespace:
    """The flags' values by name, with the one positional argument under the name `operand`.

    With `many`, that name holds a list of any number of them.
    """
    values = flags.FlagValues()
    for name, flag in {**table, "help": Flag(bool, False, "")}.items():
        _DEFINE[flag.kind](name, flag.default, flag.help, flag_values=values)
    try:
        operands = values(["", *_spelt_out(argv)])[1:]
    except flags.Error as error:
        raise InputError(f"{summary(error)} (--help lists the flags)") from None
    if values.help:
        print(doc)
        for name, flag in table.items():
            shows_default = flag.default is not None and flag.kind is not bool
            print(f"  --{name}={flag.default}" if shows_default else f"  --{name}")
            print(textwrap.indent(textwrap.fill(flag.help, 90), " " * 6))
        raise SystemExit(0)
    parsed = {name: values[name].value for name in table}
    if operand and many:
        return SimpleNamespace(**parsed, **{operand: operands})
    if operand and not operands:
        raise InputError(f"give the {operand} as the first argument (--help shows how)")
    if stray := operands[bool(operand) :]:
        raise InputError(f"unexpected argument {stray[0]!r}: write flags as --name=value")
    return SimpleNamespace(**parsed, **({operand: operands[0]} if operand else {}))


def _spelt_out(argv: Sequence[str]) -> list[str]:
    """The words as absl needs them: `--help` for `-h`, and `--esn0=` for one with no value."""
    words = ["--help" if word == "-h" else word for word in argv]
    return [
        "--esn0=" if word == "--esn0" and not re.match(r"-?\.?\d", following) else word
        for word, following in zip(words, [*words[1:], ""], strict=False)
    ]
