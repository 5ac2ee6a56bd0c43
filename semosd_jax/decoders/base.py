"""The calling shape that all decoders share, and the checks at its boundary."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.pytree import register
from semosd_jax.decoders.pytree import static as static
from semosd_jax.errors import InputError
from semosd_jax.runtime import compiler, cores, devices
from semosd_jax.text.blocks import CONTEXT_BYTES, NO_BYTE, make_context

CERTAIN = 1e30  # Stands for an infinite LLR; a whole block of these still sums in float32.
BROKEN_MODEL = -1  # In `Diagnostics.patterns`: the model gave NaN for this block.
BROKEN_MODEL_MESSAGE = "the model returned NaN: it must give log probabilities of 256 bytes"


class Diagnostics(NamedTuple):
    """What a decoder knows about each block.

    Attributes:
      failed: Berlekamp-Massey gave up and the output is the hard decision; or a CRC that the
        decoder checks is wrong; or, under `jit`, where nothing can be raised, there was a NaN.
      patterns: Candidates evaluated, by a bound or in full.
      used_model: The neural model ran for this block.
      confidence: The probability that the output is right, or None if the decoder gives none.
      scored: The candidates whose distance was worked out in full. None stands for all of them.
    """

    failed: Bool[Array, "*batch"] = False  # type: ignore[assignment]
    patterns: Int[Array, "*batch"] = 0  # type: ignore[assignment]
    used_model: Bool[Array, "*batch"] = False  # type: ignore[assignment]
    confidence: Float[Array, "*batch"] | None = None
    scored: Int[Array, "*batch"] | None = None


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
    scored: ArrayLike | None = None,
) -> Diagnostics:
    """Diagnostics from values that may be one for the whole batch."""
    typed = ((failed, bool), (patterns, jnp.int32), (used_model, bool))
    scored = jnp.full(batch, patterns if scored is None else scored, jnp.int32)
    return Diagnostics._make([*(jnp.full(batch, x, kind) for x, kind in typed), confidence, scored])


def hard_decision(llr: Float[Array, "*batch n"]) -> UInt8[Array, "*batch n"]:
    """The bits that the LLRs favour: 1 where one is negative."""
    return (llr < 0).astype(jnp.uint8)


def distance(llr: Float[Array, "*batch n"], word: UInt8[Array, "*batch n"]) -> Array:
    """The sum of |llr| where `word` goes against the hard decision (paper, eq. 19)."""
    return jnp.where(word != hard_decision(llr), jnp.abs(llr), 0).sum(-1)


def log_evidence(llr: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The hard decision's sum of log(2 P(bit | y)). For another word, subtract its `distance`."""
    return (math.log(2) - jnp.log1p(jnp.exp(-jnp.abs(llr)))).sum(-1)


class Decoder(abc.ABC):
    """The base class of all decoders. A subclass sets `code` and defines `decode_batch`.

    It is a pytree, so it can be an argument of a jitted function. Attributes that hold only arrays
    are passed at each call. All others are compiled in, so do not change them after the first.

    Attributes:
      code: The code.
      reads_context: Whether the text before a block can change its output.
      gives_confidence: Whether its diagnostics have a confidence.
      checks_crc: Whether `failed` tells of a wrong CRC, so that HARQ can take it as it is.
      is_slow: A block that it gets wrong takes milliseconds, so importance sampling tunes itself
        on fewer of them.
      revision: Rises with every change of its decisions or confidence, so that a sweep never adds
        new counts to old ones.
    """

    code: Code
    reads_context: ClassVar[bool] = True
    gives_confidence: ClassVar[bool] = False
    checks_crc: ClassVar[bool] = False
    is_slow: ClassVar[bool] = False
    revision: ClassVar[int] = 1
    _is_long: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        register(cls)

    @abc.abstractmethod
    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], Diagnostics]:
        """Codewords and their `Diagnostics`, or codewords alone, for checked inputs.

        LLRs and codewords are in the order of `code.columns`, which puts the message first.
        """

    @property
    def batch_size(self) -> int:
        """How many blocks to decode at once. It bounds memory and the wait for one batch."""
        return devices.for_backend(1024 if self.code.n <= 256 else 64)

    @property
    def ungated(self) -> "Decoder":
        """Itself, or for a gate such as `BMFirst` the decoder behind it."""
        return self

    def for_code(self, code: Code) -> "Decoder":
        """A decoder with the same settings for another code. A dataclass needs no more."""
        if not dataclasses.is_dataclass(self):
            raise InputError(
                "a decoder of your own cannot be moved to the code inside the CRC: make it for "
                "code.inner, and wrap it in so.CRCCheck(code, decoder)"
            )
        return dataclasses.replace(self, code=code)  # type: ignore[type-var]

    def __call__(self, llr: ArrayLike, context: ArrayLike | str | bytes | None = None) -> Decoded:
        """Decodes blocks along any leading axes. Works under `jit` and `vmap`.

        Args:
          llr: [..., n]. Positive favours 0, zero is an erasure, infinity a known bit.
          context: The text before the blocks: a string, bytes, or byte values [..., length]
            padded with -1 on the left. Channel-only decoders ignore it.
        """
        values, before = check_inputs(self.code, llr, context)
        batch = values.shape[:-1]
        count = math.prod(batch)
        on_host = isinstance(values, np.ndarray) and isinstance(before, np.ndarray)
        if on_host and not batch:
            return _checked(self._decode_one(values, before))
        values, before = values.reshape(count, self.code.n), before.reshape(count, CONTEXT_BYTES)
        if count == 0:
            one = [jax.ShapeDtypeStruct((1, x.shape[1]), x.dtype) for x in (values, before)]
            shapes = jax.eval_shape(decode_flat, self, *one)
            flat = jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]), x.dtype), shapes)
        elif on_host:
            flat = self._decode_in_batches(values, before)
        else:
            flat = decode_flat(self, values, before)
        shaped = jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), flat)
        return jax.device_put(shaped) if isinstance(shaped.message, np.ndarray) else shaped

    def decode_message(self, llr: Float[np.ndarray, "blocks n"]) -> Decoded:
        """The blocks of one message, in order, each behind the output for those before it."""
        if not (self.reads_context and len(llr)):
            return self(llr)
        parts, context = [], b""
        for row in llr:
            parts.append(jax.device_get(self(row, context)))
            context = (context + np.packbits(parts[-1].message).tobytes())[-CONTEXT_BYTES:]
        return jax.device_put(jax.tree.map(lambda *rows: np.stack(rows), *parts))

    def _decode_one(self, llr: np.ndarray, context: np.ndarray) -> Decoded:
        """One block with no batch axis. A subclass may have a quicker way."""
        return _compiled(_decode_one, self)(self, llr, context)

    def _decode_in_batches(self, llr: np.ndarray, context: np.ndarray) -> Decoded:
        """Decodes on all cores, in batches padded to a power of four so that few shapes compile."""
        count = len(llr)
        size = min(self.batch_size, 4 ** math.ceil(math.log2(count) / 2))

        def batch(start: int) -> tuple[np.ndarray, np.ndarray]:
            rows = np.minimum(np.arange(start, start + size), count - 1)
            real = np.arange(start, start + size)[:, None] < count
            return np.where(real, llr[rows], CERTAIN), context[rows]

        decode, workers = _compiled(decode_flat, self), 1
        if count > size and is_eager():
            workers = cores.workers(decode.lower(self, *batch(0)).compile())

        def decoded(start: int) -> Decoded:
            return jax.block_until_ready(decode(self, *batch(start)))

        parts = list(cores.in_order(decoded, range(0, count, size), workers))
        join = jnp.concatenate if isinstance(parts[0].message, jax.core.Tracer) else np.concatenate
        return _checked(jax.tree.map(lambda *x: join(x)[:count], *parts))


def _checked(result: Decoded) -> Decoded:
    """The result, unless its model gave NaN. Under `jit` the block is only marked as failed."""
    if not isinstance(result.message, jax.core.Tracer):
        check_model_output(np.asarray(result.diagnostics.patterns))
    return result


@jax.jit
def _zero() -> int:
    return 0


def is_eager() -> bool:
    """Whether compiled programs run when called. Under an outer jit even constants are traced."""
    return not (isinstance(_zero(), jax.core.Tracer) or compiler.setting("jax_disable_jit"))


def _decode_one(decoder: Decoder, llr: Array, context: Array) -> Decoded:
    """`decode_flat` of one block. Reshaping outside the program takes longer than OSD does."""
    return jax.tree.map(lambda x: x[0], decode_flat(decoder, llr[None], context[None]))


def has_long_program(decoder: Decoder) -> bool:
    """Whether it compiles with the options that `compiler.options` has for long programs."""
    return decoder.ungated._is_long


def _compiled(decode: Callable[..., Decoded], decoder: Decoder) -> Any:
    """`decode` with our compiler options, unless an outer `jit` imposes its own."""
    return compiler.jit(decode, is_long=has_long_program(decoder)) if is_eager() else decode


@jax.jit
def decode_flat(
    decoder: Decoder, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
) -> Decoded:
    """The compiled core of every call: one compilation for each decoder setting and shape."""
    # A GPU or TPU would otherwise round the scores' terms to 10 or 7 bits and change decisions.
    with jax.default_matmul_precision("highest"):
        found = decoder.decode_batch(as_searched(decoder.code, llr), context)
    return as_decoded(decoder.code, llr, found)


def as_searched(code: Code, llr: Float[Array, "batch n"]) -> Float[Array, "batch n"]:
    """LLRs made finite and put in message-first order, as `decode_batch` takes them."""
    return code.message_first(jnp.clip(llr, -CERTAIN, CERTAIN))


def as_decoded(code: Code, llr: Float[Array, "batch n"], found: Any) -> Decoded:
    """What `decode_batch` returned, as a caller gets it."""
    word, diagnostics = checked_output(found, llr.shape)
    # A trace cannot raise, so a block with NaN in it is marked as failed.
    diagnostics = diagnostics._replace(
        failed=diagnostics.failed | jnp.isnan(llr).any(-1) | (diagnostics.patterns == BROKEN_MODEL)
    )
    return Decoded(code.message_of(word[:, : code.k]), code.in_code_order(word), diagnostics)


def checked_output(found: Any, shape: tuple[int, ...]) -> tuple[Array, Diagnostics]:
    """What a decoder returned, as codewords of bits and whole diagnostics."""
    word, told = found if type(found) is tuple and len(found) == 2 else (found, diagnose(shape[0]))
    if getattr(word, "shape", None) != shape or not isinstance(told, Diagnostics):
        got = f"shape {word.shape}" if hasattr(word, "shape") else f"a {type(word).__name__}"
        raise InputError(
            f"a decoder returns codewords of shape {shape}, alone or with Diagnostics, not {got}"
        )
    if jnp.issubdtype(word.dtype, jnp.floating):
        raise InputError(f"a decoder returns bits as bool or integers, not {word.dtype}")
    if told.confidence is not None and jnp.shape(told.confidence) != shape[:1]:
        raise InputError(f"a decoder's confidence has shape {shape[:1]}, one value a block")
    return jnp.asarray(word, jnp.uint8), diagnose(shape[0], **told._asdict())


def check_model_output(patterns: np.ndarray) -> None:
    """Raises if a decoder reported that its model gave NaN."""
    if (patterns == BROKEN_MODEL).any():
        raise InputError(BROKEN_MODEL_MESSAGE)


def check_llr(code: Code, llr: ArrayLike) -> Any:
    """The LLRs as float32, after checking their shape, their type and, if not traced, for NaN."""
    values: Any = llr if isinstance(llr, jax.core.Tracer) else np.asarray(llr)
    if values.shape[-1:] != (code.n,):
        raise InputError(f"{code.name} takes {code.n} LLRs a block, got shape {values.shape}")
    if values.dtype.kind not in "fi" and not jnp.issubdtype(values.dtype, jnp.floating):
        raise InputError(f"LLRs must be signed real numbers, got {values.dtype}")
    if isinstance(values, np.ndarray):
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        if np.isnan(values).any():
            where = tuple(np.argwhere(np.isnan(values))[0].tolist())
            raise InputError(f"the LLR at index {where} is NaN; write 0 for an erased bit")
    return values.astype(np.float32)


def check_inputs(
    code: Code, llr: ArrayLike, context: ArrayLike | str | bytes | None
) -> tuple[Any, Any]:
    """Checked LLRs, and a full-width context for each block."""
    values = check_llr(code, llr)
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
    return values, before
