"""Options for XLA on a CPU. They are given to one program at a time, and never set globally."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

_ONE_CORE = (("xla_cpu_multi_thread_eigen", False),)
_UNOPTIMISED = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
_is_unoptimised = False


@functools.cache
def _known(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those that this release of XLA has."""
    known = {}
    for name, value in options if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(abs).lower(1).compile({name: value})
            known[name] = value
    return known


def on_one_core() -> dict[str, Any]:
    """Keeps a program to the core that runs it."""
    return _known(_ONE_CORE)


@contextlib.contextmanager
def unoptimised(wanted: bool = True) -> Iterator[None]:
    """Within it `for_one_block` compiles sooner, for programs a few times slower."""
    global _is_unoptimised
    before, _is_unoptimised = _is_unoptimised, wanted
    try:
        yield
    finally:
        _is_unoptimised = before


def for_one_block(
    function: Callable[..., Any], donated: tuple[int, ...] = (), static: tuple[int, ...] = ()
) -> Any:
    """`function` under `jit`."""
    return _jit(function, donated, static, _UNOPTIMISED if _is_unoptimised else ())


@functools.lru_cache(64)
def _jit(function: Callable[..., Any], donated: Any, static: Any, options: Any) -> Any:
    known = _known(options) or None
    return jax.jit(function, donate_argnums=donated, static_argnums=static, compiler_options=known)
