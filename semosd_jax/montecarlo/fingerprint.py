"""A digest of a user's code, which changes with any edit but one to comments or docstrings.

It covers the bytecode and every value that the code refers to. So it does not depend on how JAX
traces the code, and it sees code that runs on the host. The libraries that we build on count by
name alone, and any other installed package by its source files.
"""

import contextlib
import dis
import functools
import hashlib
import importlib
import re
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from semosd_jax.codes.linear import Code

_LIBRARIES = {"flax", "jax", "jaxlib", "numpy", "optax", "scipy", "torch"}
_HOLDS = ("__func__", "__self__", "func", "args", "keywords", "fget")  # In a method or a partial.


def digest(*parts: Any) -> str:
    """Of strings and arrays."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return hashed.hexdigest()[:8]


def of_code(root: Any) -> str:
    """Of a function or an object."""
    labels, pending, seen = [], [root], dict[int, Any]()
    while pending:
        if id(value := pending.pop()) in seen:
            labels.append(f"#{seen[id(value)][0]};")
            continue
        label, inner = _opened(value)
        if inner and label and not isinstance(value, tuple):  # Only these can refer to themselves.
            seen[id(value)] = len(seen), value
        labels.append(label and f"{label}/{len(inner)};")
        pending += inner
    return digest(*labels)


def _is_library(module: Any, ours_too: bool = True) -> bool:
    package = str(module).partition(".")[0]
    if package in sys.stdlib_module_names:  # Unless a user's file has taken the name.
        file = getattr(sys.modules.get(package), "__file__", None)
        return file is None or Path(file).is_relative_to(Path(dis.__file__).parent)
    return package in _LIBRARIES or (ours_too and package == "semosd_jax")


@functools.cache
def _installed(module: str) -> str:
    """A digest of the package that holds `module`, or nothing unless it is in site-packages."""
    path = Path(getattr(sys.modules.get(module.partition(".")[0]), "__file__", None) or "")
    if not {"site-packages", "dist-packages"} & set(path.parts):
        return ""
    files = sorted(path.parent.rglob("*.py")) if path.stem == "__init__" else [path]
    return digest(*(np.fromfile(file, np.uint8) for file in files))


def _opened(value: Any) -> tuple[str, list[Any]]:
    """A label for `value`, and the values in it."""
    kind = type(value)
    if isinstance(value, np.ndarray | jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return digest(str(value.shape), jax.random.key_data(value) if is_key else value), []
    if isinstance(value, Code):
        return value.digest, []
    scope = value.__globals__ if isinstance(value, types.FunctionType) else {}
    if scope and not _is_library(module := str(scope.get("__name__"))):
        package = _installed(module)
        steps = [package, value.__name__] if package else _instructions(value.__code__, scope)
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_set(cell)]
        return "function", [*steps, *cells, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, type | types.ModuleType):
        if _is_library(module := getattr(value, "__module__", value.__name__)):
            return value.__name__, [vars(value).get("revision")]
        if package := _installed(module):
            return value.__name__, [package]
        return "namespace", [*getattr(value, "__bases__", ()), *_attributes(value)]
    if isinstance(value, Mapping):
        return "mapping", list(value.items())
    if isinstance(value, list | tuple):
        return "items", [kind, *value]
    if isinstance(value, set | frozenset):
        return "set", sorted(value, key=repr)
    if not _is_library(kind.__module__, ours_too=False) or kind is types.SimpleNamespace:
        return "object", [kind, *_attributes(value)]
    if hasattr(value, "__wrapped__"):  # Such as by `jit`, which a version of JAX may add or drop.
        return "", [value.__wrapped__]
    inner = [getattr(value, name) for name in _HOLDS if hasattr(value, name)]
    inner = inner or [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
    name = getattr(value, "__name__", kind.__name__ if inner else repr(value))
    return re.sub(r" at 0x\w+", "", str(name)), inner


def _is_set(cell: types.CellType) -> bool:
    with contextlib.suppress(ValueError):
        return cell.cell_contents is not cell
    return False


def _attributes(owner: Any) -> Iterator[tuple[str, Any]]:
    """Without those that Python adds or caches."""
    slots = {name: getattr(owner, name, None) for name in getattr(type(owner), "__slots__", ())}
    for name, value in sorted({**getattr(owner, "__dict__", {}), **slots}.items()):
        is_cached = isinstance(getattr(type(owner), name, None), functools.cached_property)
        if isinstance(value, types.FunctionType) or not (name.startswith("__") or is_cached):
            yield name, value


def _instructions(code: types.CodeType, scope: dict[str, Any]) -> Iterator[Any]:
    """Each operation with its argument, and each global or module's attribute that they load."""
    loaded: Any = None
    for step in dis.get_instructions(code):
        given = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(loaded, types.ModuleType):
            loaded = None if _is_library(loaded.__name__, False) else vars(loaded).get(given)
        else:
            yield loaded
            loaded = scope.get(given) if step.opname == "LOAD_GLOBAL" else None
        if step.opname == "IMPORT_NAME" and not _is_library(given):
            with contextlib.suppress(ImportError, ValueError):
                yield importlib.import_module(given)
        yield step.opname
        yield from _instructions(given, scope) if isinstance(given, types.CodeType) else [given]
