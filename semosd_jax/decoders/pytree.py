"""Makes any decoder class a pytree: arrays are passed at each call, the rest is compiled in."""

import dataclasses
from typing import Any

import jax
import numpy as np

from semosd_jax.priors.protocols import Opaque

_PASSED = "_passed_names"  # Kept on a rebuilt decoder, whose arrays may be placeholders.


def static(default: Any = dataclasses.MISSING) -> Any:
    """A decoder's field that is compiled in, whatever it holds."""
    return dataclasses.field(default=default, metadata={"static": True})


def _is_passed(value: Any) -> bool:
    return all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(value))


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return Opaque(value)
    return value


def register(cls: type) -> None:
    """Registers a decoder class as a pytree. It may be a dataclass or a plain class."""

    def flatten(decoder: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = dict(vars(decoder))
        if (passed := values.pop(_PASSED, None)) is None:
            fields = dataclasses.fields(decoder) if dataclasses.is_dataclass(decoder) else ()
            fixed = {field.name for field in fields if field.metadata.get("static")}
            passed = tuple(n for n in sorted(values) if n not in fixed and _is_passed(values[n]))
        arrays = [values.pop(name) for name in passed]
        return arrays, (passed, tuple((n, _hashable(values[n])) for n in sorted(values)))

    def unflatten(parts: tuple[Any, ...], arrays: list[Any]) -> Any:
        decoder: Any = object.__new__(cls)  # Not __init__, which would check placeholders.
        passed, fixed = parts
        vars(decoder).update((n, v.model if isinstance(v, Opaque) else v) for n, v in fixed)
        vars(decoder).update(zip(passed, arrays, strict=True), **{_PASSED: passed})
        return decoder

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
