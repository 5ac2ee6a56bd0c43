"""What every command does alike: parse flags, set up JAX, and turn a refusal into one line."""

import os
import sys
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
from absl import flags, logging
from tqdm import tqdm

from semosd_jax import devices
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
    argv: Sequence[str], doc: str, table: Mapping[str, Flag], operand: str | None = None
) -> SimpleNamespace:
    """The flags' values by name, with the one positional argument under the name `operand`."""
    values = flags.FlagValues()
    for name, flag in {**table, "help": Flag(bool, False, "")}.items():
        _DEFINE[flag.kind](name, flag.default, flag.help, flag_values=values)
    try:
        operands = values(["", *("--help" if word == "-h" else word for word in argv)])[1:]
    except flags.Error as error:
        raise InputError(f"{summary(error)} (--help lists the flags)") from None
    if values.help:
        print(doc)
        for name, flag in table.items():
            print(
                f"  --{name}"
                + ("" if flag.default is None or flag.kind is bool else f"={flag.default}")
            )
            print(textwrap.indent(textwrap.fill(flag.help, 90), " " * 6))
        raise SystemExit(0)
    if operand and not operands:
        raise InputError(f"give the {operand} as the first argument (--help shows how)")
    if stray := operands[bool(operand) :]:
        raise InputError(f"unexpected argument {stray[0]!r}: write flags as --name=value")
    parsed = {name: values[name].value for name in table}
    return SimpleNamespace(**parsed, **({operand: operands[0]} if operand else {}))


def run(main: Callable[[Sequence[str]], None]) -> None:
    """Runs a command as a process."""
    logging.set_verbosity(logging.ERROR)
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    _keep_compilations()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        main(sys.argv[1:])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (InputError, OSError) as error:
        sys.exit(f"error: {printable(str(error))}")
    except KeyboardInterrupt:
        print("\ninterrupted: a sweep or training run continues if run again", file=sys.stderr)
        sys.exit(130)


def _keep_compilations() -> None:
    """Turns on JAX's persistent cache, unless the user has already placed it."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "semosd-jax"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def join_hosts(args: SimpleNamespace) -> None:
    """Joins the other processes of a run over several hosts, if the flags name any."""
    if args.coordinator is None:
        if args.num_processes is not None or args.process_id is not None:
            raise InputError("--num_processes and --process_id need --coordinator=HOST:PORT")
        return
    address = None if args.coordinator == "auto" else args.coordinator
    try:
        jax.distributed.initialize(address, args.num_processes, args.process_id)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other hosts ({summary(error)}): give --coordinator=HOST:PORT, "
            "--num_processes and --process_id"
        ) from None


def printable(text: str) -> str:
    """Text that cannot steer a terminal or break a line."""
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
    """Prints on the leader alone, above any progress bar."""
    if devices.is_leader():
        tqdm.write("\n".join(map(printable, text.split("\n"))))
        sys.stdout.flush()


def progress(**options: Any) -> tqdm:
    """A bar on the leader's standard error, redrawn rarely when that is a log."""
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
