"""The calling shape that all decoders share, and the checks at its boundary."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.errors import InputError
from semosd_jax.text.blocks import CONTEXT_BYTES, NO_BYTE, make_context

CERTAIN = 1e30  # Stands for an infinite LLR; a whole block of these still sums in float32.
BROKEN_MODEL = -1  # In `Diagnostics.patterns`: the model gave NaN for this block.


class Diagnostics(NamedTuple):
    """What a decoder knows about each block.

    Attributes:
      failed: Berlekamp-Massey gave up and the output is the hard decision; or, under `jit`,
        where nothing can be raised, the LLRs or the model held NaN.
      patterns: Candidates evaluated.
      used_model: The neural model ran for this block.
      confidence: The probability that the output is right, or None if the decoder gives none.
    """

    failed: Bool[Array, "*batch"]
    patterns: Int[Array, "*batch"]
    used_model: Bool[Array, "*batch"]
    confidence: Float[Array, "*batch"] | None


class Decoded(NamedTuple):
    """A decoder's output, as bits."""

    message: UInt8[Array, "*batch k"]
    codeword: UInt8[Array, "*batch n"]
    diagnostics: Diagnostics


def diagnose(
    batch: int,
    *,
    failed: ArrayLike = False,
    patterns: ArrayLike = 0,
    used_model: ArrayLike = False,
    confidence: Array | None = None,
) -> Diagnostics:
    """Diagnostics from values that may be one for the whole batch."""
    typed = ((failed, bool), (patterns, jnp.int32), (used_model, bool))
    return Diagnostics._make([*(jnp.full(batch, x, kind) for x, kind in typed), confidence])


def static(default: Any = dataclasses.MISSING) -> Any:
    """A decoder's field that is compiled in. Other fields hold arrays, passed at each call."""
    return dataclasses.field(default=default, metadata={"static": True})


def hard_decision(llr: Float[Array, "*batch n"]) -> UInt8[Array, "*batch n"]:
    """1 where the LLR is negative."""
    return (llr < 0).astype(jnp.uint8)


def distance(llr: Float[Array, "*batch n"], word: UInt8[Array, "*batch n"]) -> Array:
    """The sum of |llr| where `word` goes against the hard decision (paper, eq. 19)."""
    return jnp.where(word != hard_decision(llr), jnp.abs(llr), 0).sum(-1)


def log_evidence(llr: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The sum of log(2 P(bit | y)) for the hard decision. Any other word has `distance` less."""
    return (math.log(2) - jnp.log1p(jnp.exp(-jnp.abs(llr)))).sum(-1)


class Decoder(abc.ABC):
    """A frozen dataclass and a pytree, so it can be an argument of a jitted function."""

    code: Code
    reads_context: ClassVar[bool] = False
    gives_confidence: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        def names(decoder: Any, is_static: bool) -> list[str]:
            fields = dataclasses.fields(decoder)
            return [f.name for f in fields if f.metadata.get("static", False) == is_static]

        def flatten(decoder: Decoder) -> tuple[list[Any], tuple[Any, ...]]:
            arrays, fixed = ([getattr(decoder, n) for n in names(cls, s)] for s in (False, True))
            return arrays, tuple(fixed)

        def unflatten(fixed: tuple[Any, ...], arrays: list[Any]) -> Decoder:
            decoder = object.__new__(cls)  # Not __init__: JAX also rebuilds with placeholders.
            vars(decoder).update(zip(names(cls, True), fixed, strict=True))
            vars(decoder).update(zip(names(cls, False), arrays, strict=True))
            return decoder

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @abc.abstractmethod
    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], Diagnostics]:
        """Codewords for checked inputs, both in message-first order."""

    @property
    def batch_size(self) -> int:
        """How many blocks to decode at once. It bounds memory and the wait for one batch."""
        return 1024 if self.code.n <= 256 else 64

    def __call__(self, llr: ArrayLike, context: ArrayLike | str | bytes | None = None) -> Decoded:
        """Decodes blocks along any leading axes. Works under `jit` and `vmap`.

        Args:
          llr: [..., n]. Positive favours 0, zero is an erasure, infinity a known bit.
          context: The text before the blocks: a string, bytes, or byte values [..., length]
            filled with -1 on the left. Channel-only decoders ignore it.
        """
        values, before = check_inputs(self.code, llr, context)
        batch = values.shape[:-1]
        count = math.prod(batch)
        values, before = values.reshape(count, self.code.n), before.reshape(count, CONTEXT_BYTES)
        if count == 0:
            one = [jax.ShapeDtypeStruct((1, x.shape[1]), x.dtype) for x in (values, before)]
            shapes = jax.eval_shape(decode_flat, self, *one)
            flat = jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]), x.dtype), shapes)
        elif isinstance(values, np.ndarray) and isinstance(before, np.ndarray):
            flat = self._decode_in_batches(values, before)
        else:
            flat = decode_flat(self, values, before)
        shaped = jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), flat)
        return jax.device_put(shaped) if isinstance(shaped.message, np.ndarray) else shaped

    def _decode_in_batches(self, llr: np.ndarray, context: np.ndarray) -> Decoded:
        """Pads to a power of four, so that few shapes are ever compiled."""
        count = len(llr)
        size = min(self.batch_size, 4 ** math.ceil(math.log2(count) / 2))
        parts = []
        for start in range(0, count, size):
            rows = np.minimum(np.arange(start, start + size), count - 1)
            real = np.arange(start, start + size)[:, None] < count
            parts.append(decode_flat(self, np.where(real, llr[rows], CERTAIN), context[rows]))
        traced = isinstance(parts[0].message, jax.core.Tracer)  # Constants under an outer jit.
        join = jnp.concatenate if traced else np.concatenate
        flat = jax.tree.map(lambda *x: join(x)[:count], *parts)
        if not traced:
            check_model_output(flat.diagnostics.patterns)
        return flat


@jax.jit
def decode_flat(
    decoder: Decoder, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
) -> Decoded:
    """The compiled core of every call: one compilation for each decoder setting and shape."""
    code = decoder.code
    # A GPU or TPU would otherwise round the scores' terms to 10 or 7 bits and change decisions.
    with jax.default_matmul_precision("highest"):
        word, diagnostics = decoder.decode_batch(
            code.message_first(jnp.clip(llr, -CERTAIN, CERTAIN)), context
        )
    # A trace cannot raise, so a block with NaN in it is marked as failed.
    diagnostics = diagnostics._replace(
        failed=diagnostics.failed | jnp.isnan(llr).any(-1) | (diagnostics.patterns == BROKEN_MODEL)
    )
    return Decoded(word[:, : code.k], code.in_code_order(word), diagnostics)


def check_model_output(patterns: np.ndarray) -> None:
    """Raises if a decoder reported that its model gave NaN."""
    if (patterns == BROKEN_MODEL).any():
        raise InputError("the model returned NaN: it must give log probabilities of 256 bytes")


def check_inputs(
    code: Code, llr: ArrayLike, context: ArrayLike | str | bytes | None
) -> tuple[Any, Any]:
    """float32 LLRs and a full-width context for each block. Traced values skip value checks."""
    values: Any = llr if isinstance(llr, jax.core.Tracer) else np.asarray(llr)
    if values.shape[-1:] != (code.n,):
        raise InputError(f"{code.name} takes {code.n} LLRs a block, got shape {values.shape}")
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.floating, jnp.signedinteger)):
        raise InputError(f"LLRs must be signed real numbers, got {values.dtype}")
    if isinstance(values, np.ndarray):
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        if np.isnan(values).any():
            where = tuple(np.argwhere(np.isnan(values))[0].tolist())
            raise InputError(f"the LLR at index {where} is NaN; write 0 for an erased bit")
    before: Any = b"" if context is None else context
    if isinstance(before, str | bytes):
        before = make_context(before)
    xp = jnp if isinstance(before, jax.core.Tracer) else np
    before = xp.asarray(before)
    if not before.ndim or (before.size and not jnp.issubdtype(before.dtype, jnp.integer)):
        raise InputError(f"a context is text or an array of byte values, got {before.dtype}")
    if xp is np and before.size and not NO_BYTE <= int(before.min()) <= int(before.max()) <= 255:
        raise InputError("a context holds byte values from 0 to 255, and -1 for no byte")
    before = before[..., -CONTEXT_BYTES:].astype(np.int32)
    if missing := CONTEXT_BYTES - before.shape[-1]:
        widths = [(0, 0)] * (before.ndim - 1) + [(missing, 0)]
        before = xp.pad(before, widths, constant_values=NO_BYTE)
    try:
        before = xp.broadcast_to(before, (*values.shape[:-1], CONTEXT_BYTES))
    except ValueError:
        raise InputError(
            f"contexts of shape {before.shape[:-1]} do not match blocks of {values.shape[:-1]}"
        ) from None
    return values.astype(np.float32), before
