"""What tells one decoder's counts from another's in a sweep's folder."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from semosd_jax.link.memory import Memory
from semosd_jax.priors import weights
from semosd_jax.priors.trigram import Trigram

FOREIGN = "<your own>"


def digest(*parts: Any) -> str:
    """Of strings and arrays."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return hashed.hexdigest()[:8]


def describe(value: Any) -> str:
    """A bundled decoder's settings, with digests for its weights and memory."""
    if value is None or isinstance(value, bool | int | float | str | np.number):
        return str(value)
    if isinstance(value, weights.CausalModel | weights.Denoiser):
        return weights.digest(value)
    if isinstance(value, Trigram):
        return digest(*jax.tree.leaves(value))
    if isinstance(value, Memory):  # Its whole numbers, which no hardware rounds differently.
        return digest(value.latest, value.learnt, value.lessons.counts.rows[:, -2:])
    if not (type(value).__module__.startswith("semosd_jax.") and dataclasses.is_dataclass(value)):
        return FOREIGN
    shown = (field.name for field in dataclasses.fields(value) if field.compare)
    parts = (f"{name}={describe(getattr(value, name))}" for name in shown if name != "code")
    return f"{type(value).__name__}({', '.join(parts)})"
