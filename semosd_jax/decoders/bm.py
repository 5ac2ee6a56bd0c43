"""Berlekamp-Massey for RS and BCH codes, alone or as a gate before a search."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8, UInt16

from semosd_jax.bits import to_bits, to_bytes
from semosd_jax.codes.field import Field
from semosd_jax.codes.linear import Algebra, Code
from semosd_jax.decoders import base
from semosd_jax.decoders.search.batching import in_chunks, update_where
from semosd_jax.errors import InputError
from semosd_jax.runtime.indexing import look_up


@dataclasses.dataclass(frozen=True)
class BM(base.Decoder):
    """Bounded-distance decoding of the hard decision.

    Success means a codeword within t symbols of it. On failure the output is the hard decision.
    """

    code: Code = base.static()

    reads_context = False

    def __post_init__(self) -> None:
        if self.code.algebra is None:
            raise InputError(f"Berlekamp-Massey needs an RS or BCH code, not {self.code.name}")

    @property
    def batch_size(self) -> int:
        """How many blocks to decode at once: many, since each takes next to no time."""
        return 4 * super().batch_size

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        hard = base.hard_decision(llr)
        word, success = in_chunks(functools.partial(_correct, self.code), hard, chunk=256)
        return jnp.where(success[:, None], word, hard), base.diagnose(len(llr), failed=~success)


@dataclasses.dataclass(frozen=True)
class BMFirst(base.Decoder):
    """Berlekamp-Massey, then `decoder` and its model for only the blocks where that fails."""

    decoder: base.Decoder

    def __post_init__(self) -> None:
        BM(self.code)

    @property
    def code(self) -> Code:  # type: ignore[override]
        """The code of the decoder behind the gate."""
        return self.decoder.code

    @property
    def reads_context(self) -> bool:  # type: ignore[override]
        """Whether the decoder behind the gate reads the text before a block."""
        return self.decoder.reads_context

    @property
    def gives_confidence(self) -> bool:  # type: ignore[override]
        """Whether the decoder behind the gate gives a confidence."""
        return self.decoder.gives_confidence

    @property
    def revision(self) -> int:  # type: ignore[override]
        """The revision of the decoder behind the gate."""
        return self.decoder.revision

    @property
    def ungated(self) -> base.Decoder:
        """See `Decoder`."""
        return self.decoder

    @property
    def batch_size(self) -> int:
        """The batch size of the decoder behind the gate."""
        return self.decoder.batch_size

    def for_code(self, code: Code) -> base.Decoder:
        """See `Decoder`."""
        return BMFirst(self.decoder.for_code(code))

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        word, found = BM(self.code).decode_batch(llr, context)
        if self.gives_confidence:
            # The odds of this codeword against 2^k random ones.
            odds = base.log_evidence(llr) - base.distance(llr, word) - self.code.k * math.log(2)
            found = found._replace(confidence=jax.nn.sigmoid(odds))

        def search(_: object, inputs: tuple[Array, Array]) -> tuple[Array, base.Diagnostics]:
            word, told = base.checked_output(self.decoder.decode_batch(*inputs), inputs[0].shape)
            return word, told if self.gives_confidence else told._replace(confidence=None)

        return update_where(found.failed, search, (word, found), (llr, context), 32)


def _correct(code: Code, hard: UInt8[Array, "batch n"]) -> tuple[UInt8[Array, "batch n"], Array]:
    """A codeword for each hard decision, and whether it lies within t symbols of it."""
    algebra = code.algebra
    assert algebra is not None
    binary = algebra.symbol_bits == 1
    symbols = hard[:, : code.n - algebra.extended] if binary else to_bytes(hard)
    errors = _errors(algebra, symbols.T.astype(jnp.uint16)).T.astype(jnp.uint8)
    flips = errors if binary else to_bits(errors)
    # Re-encoding makes a codeword whatever went before, so the flag rests on this count alone.
    word = code.append_parity(hard[:, : code.k] ^ flips[:, : code.k])
    changed = (word != hard).reshape(len(hard), -1, algebra.symbol_bits).any(-1)
    return word, changed.sum(-1) <= algebra.t


def _evaluate(
    field: Field, polynomial: UInt16[Array, "terms batch"], points: np.ndarray
) -> UInt16[Array, "points batch"]:
    """A polynomial's value at each point, by Horner's rule. Its highest power comes first."""

    def step(value: Array, coefficient: Array) -> tuple[Array, None]:
        return field.multiply(value, points[:, None]) ^ coefficient[None], None

    start = jnp.zeros((len(points), polynomial.shape[1]), jnp.uint16)
    return jax.lax.scan(step, start, polynomial)[0]


def _times_x(polynomial: UInt16[Array, "terms batch"]) -> UInt16[Array, "terms batch"]:
    return jnp.pad(polynomial[:-1], [(1, 0), (0, 0)])


def _locator(
    field: Field, syndromes: UInt16[Array, "roots batch"], t: int
) -> UInt16[Array, "terms batch"]:
    """The error locator by inversionless Berlekamp-Massey: lowest power first, up to a factor."""
    padded = jnp.pad(syndromes, [(t, 1), (0, 0)])

    def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        locator, previous, scale, length, discrepancy = state
        shifted = _times_x(previous)
        grows = (discrepancy != 0) & (2 * length <= index)
        updated = field.multiply(locator, scale) ^ field.multiply(shifted, discrepancy)
        window = jax.lax.dynamic_slice_in_dim(padded, index + 1, t + 1)[::-1]
        return (
            updated,
            jnp.where(grows, locator, shifted),
            jnp.where(grows, discrepancy, scale),
            jnp.where(grows, index + 1 - length, length).astype(jnp.int32),
            # Carried to the next step, or XLA would compute it again for every term.
            jnp.bitwise_xor.reduce(field.multiply(updated, window), axis=0, keepdims=True),
        )

    one = jnp.zeros((t + 1, syndromes.shape[1]), jnp.uint16).at[0].set(1)
    start = (one, one, one[:1], jnp.zeros(one[:1].shape, jnp.int32), syndromes[:1])
    return jax.lax.fori_loop(0, 2 * t, step, start)[0]


def _errors(algebra: Algebra, symbols: UInt16[Array, "n batch"]) -> UInt16[Array, "n batch"]:
    """The error in each symbol, if at most t are wrong."""
    field, t = algebra.field, algebra.t
    if t == 0:
        return jnp.zeros_like(symbols)
    syndromes = _evaluate(field, symbols, field.power(algebra.first_root + np.arange(2 * t)))
    locator = _locator(field, syndromes, t)
    exponent = np.arange(len(symbols))[::-1]
    points = field.power(-exponent)
    wrong = _evaluate(field, locator[::-1], points) == 0
    if algebra.symbol_bits == 1:
        return wrong.astype(jnp.uint16)

    # Forney: e = X^(1 - first root) evaluator(1/X) / locator'(1/X).
    def convolve(total: Array, coefficient: Array) -> tuple[Array, None]:
        return _times_x(total) ^ field.multiply(syndromes[:t], coefficient[None]), None

    evaluator = jax.lax.scan(convolve, jnp.zeros_like(syndromes[:t]), locator[::-1])[0]
    slope = _evaluate(field, locator[1::2][::-1], field.power(-2 * exponent))
    ratio = field.multiply(
        _evaluate(field, evaluator[::-1], points), look_up(field.inverses, slope)
    )
    values = field.multiply(ratio, field.power(exponent * (1 - algebra.first_root))[:, None])
    return jnp.where(wrong, values, 0)
