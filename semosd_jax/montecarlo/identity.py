"""What tells one decoder's counts from another's in a sweep's folder."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from semosd_jax.channels.bpsk import Channel
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import Decoder, decode_flat
from semosd_jax.decoders.custom import Function
from semosd_jax.priors import weights
from semosd_jax.priors.causal import CausalModel
from semosd_jax.priors.denoiser import Denoiser
from semosd_jax.priors.trigram import Trigram
from semosd_jax.receivers.stream.memory import Memory
from semosd_jax.text.blocks import CONTEXT_BYTES

_FOREIGN = "<your own>"


def _digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return hashed.hexdigest()[:8]


def describe(value: Any) -> str:
    """A bundled decoder's settings, with digests for its weights and memory."""
    if value is None or isinstance(value, bool | int | float | str | np.number):
        return str(value)
    if isinstance(value, CausalModel | Denoiser):
        return weights.digest(value)
    if isinstance(value, Trigram):
        return _digest(*jax.tree.leaves(value))
    if isinstance(value, Memory):  # Its whole numbers, which no hardware rounds differently.
        return _digest(value.latest, value.learnt, value.lessons.counts.rows[:, -2:])
    ours = type(value).__module__.startswith("semosd_jax.") and not isinstance(value, Function)
    if not (ours and dataclasses.is_dataclass(value)):
        return _FOREIGN
    shown = (field.name for field in dataclasses.fields(value) if field.compare)
    parts = (f"{name}={describe(getattr(value, name))}" for name in shown if name != "code")
    return f"{type(value).__name__}({', '.join(parts)})"


def _program(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of the traced program and of every array in it, helpers and closures included."""
    traced = jax.make_jaxpr(function)(*arguments)
    arrays = [*jax.tree.leaves(arguments), *traced.consts]
    pending = [traced.jaxpr]
    while pending:  # The constants of a function under `jit` are not its caller's.
        for equation in pending.pop().eqns:
            for inner in jax.tree.leaves(list(equation.params.values())):
                arrays += getattr(inner, "consts", [])
                if hasattr(inner, "eqns"):
                    pending.append(inner)
    is_key = lambda x: jax.dtypes.issubdtype(getattr(x, "dtype", bool), jax.dtypes.prng_key)  # noqa: E731
    arrays = [jax.random.key_data(x) if is_key(x) else x for x in arrays]
    return _digest(re.sub(r" at (0x[0-9a-fA-F]+|\S+:\d+)", "", str(traced)), *arrays)


def revision(decoder: Decoder) -> str:
    """Its declared revision. With a user's code in it, also a digest that any edit changes."""
    if _FOREIGN not in describe(decoder):
        return str(decoder.revision)
    block = np.zeros((1, decoder.code.n), np.float32), np.zeros((1, CONTEXT_BYTES), np.int32)
    return f"{decoder.revision}-{_program(decode_flat, decoder, *block)}"


def channel_digest(channel: Channel, code: Code) -> str:
    """Changes with any edit to a user's channel."""
    key = jax.random.key(0, impl="threefry2x32")
    return _program(
        lambda *inputs: channel(*inputs), key, np.zeros(code.n, np.uint8), np.float32(1)
    )
