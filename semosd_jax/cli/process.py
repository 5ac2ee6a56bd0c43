"""A command as a process: JAX set up, warnings as notes, and a refusal as one line."""

import contextlib
import functools
import gc
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
from absl import logging

from semosd_jax.cli.terminal import note, printable
from semosd_jax.errors import InputError, InputWarning

Main = Callable[[Sequence[str]], None]

_TORN_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def command(main: Main) -> Main:
    """Wraps `main` to show each of our warnings once as a note, and to heal the compile cache."""

    @functools.wraps(main)
    def noting(argv: Sequence[str]) -> None:
        others, said = warnings.showwarning, set()

        def show(message: Any, category: type[Warning], *more: Any, **options: Any) -> None:
            if torn := _TORN_ENTRY.match(str(message)):
                _forget_compilations(torn[1])
            elif not issubclass(category, InputWarning):
                others(message, category, *more, **options)
            elif str(message) not in said:
                said.add(str(message))
                note(str(message))

        with warnings.catch_warnings(action="always", category=InputWarning):
            warnings.filterwarnings("always", _TORN_ENTRY.pattern)
            warnings.showwarning = show
            main(argv)

    return noting


def run(main: Main, argv: Sequence[str] | None = None) -> None:
    """Sets up JAX, runs a command, and turns a refusal or a signal into an exit status."""
    logging.set_verbosity(logging.ERROR)
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    _keep_compilations()
    # Tracing makes millions of objects. Collecting them, and noting the stack at each operation
    # for XLA's own messages, slow it down.
    gc.freeze()
    gc.set_threshold(50_000)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        main(sys.argv[1:] if argv is None else argv)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except (InputError, OSError) as error:
        sys.exit(f"error: {printable(str(error))}")
    except KeyboardInterrupt:
        print("\ninterrupted: what was saved is continued if run again", file=sys.stderr)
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


def _forget_compilations(program: str) -> None:
    """Deletes a program's cache files. JAX never replaces one, even if a kill has torn it."""
    folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    for path in folder.glob(f"{program}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()
