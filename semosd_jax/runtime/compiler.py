"""Options for XLA on a CPU. They are given to one program at a time, and never set globally.

XLA compiles each of a program's hundreds of kernels apart, at about 25 ms each. These options cut
that cost. One that this release of XLA lacks, or that the user has set, is left out.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

from semosd_jax.runtime import cores, devices

_NO_OPTIMISER = "jax_disable_most_optimizations"
_is_unoptimised = False


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(1).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options(is_long: bool = False) -> dict[str, Any]:
    """XLA's options for a decoder's program, which `is_long` if it has a thousand kernels.

    XLA's older code generator takes half the time, but does not vectorise exp, log or a population
    count. That slows OSD severalfold, but hardly a long program, whose time goes to its model.
    """
    if devices.backend() != "cpu":
        return {}
    wanted: dict[str, Any] = {
        "xla_cpu_multi_thread_eigen": False,  # Each core has its own batch.
        "xla_cpu_parallel_codegen_split_count": min(cores.usable(), 32),  # XLA's default is 32.
    }
    if is_long or _is_unoptimised:
        level = 0 if _is_unoptimised or setting(_NO_OPTIMISER) else 1
        wanted |= {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": level}
    given = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in wanted.items() if name not in given and _is_known(name, x)}


def setting(name: str) -> Any:
    """One of JAX's settings. `jax.config.values` reads all, which costs a tenth of an OSD block."""
    return getattr(jax.config, name) if hasattr(jax.config, name) else jax.config.read(name)


@contextlib.contextmanager
def unoptimised(wanted: bool = True) -> Iterator[None]:
    """A context where `jit` compiles in a third of the time, but runs a few times slower."""
    global _is_unoptimised
    before, _is_unoptimised = _is_unoptimised, wanted
    try:
        yield
    finally:
        _is_unoptimised = before


def jit(
    function: Callable[..., Any],
    *,
    is_long: bool = False,
    donated: tuple[int, ...] = (),
    static: tuple[int, ...] = (),
) -> Any:
    """`function` under `jax.jit` with `options`. It cannot be called inside another `jit`."""
    cache_key = _is_unoptimised, setting(_NO_OPTIMISER), devices.backend()  # `options` reads these.
    return _jit(function, is_long, donated, static, cache_key)


@functools.lru_cache(128)
def _jit(function: Any, is_long: bool, donated: Any, static: Any, _cache_key: Any) -> Any:
    own = options(is_long) or None
    return jax.jit(function, donate_argnums=donated, static_argnums=static, compiler_options=own)
