"""Bytes, bits and packed words."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Shaped, UInt8, UInt32

# Row v holds the bits of byte v, most significant first.
BYTE_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)


def to_bits(data: Shaped[ArrayLike, "*batch bytes"]) -> UInt8[Array, "*batch bits"]:
    """Bytes as bits, most significant first."""
    return jnp.unpackbits(jnp.asarray(data, jnp.uint8), axis=-1)


def to_bytes(bits: Shaped[ArrayLike, "*batch bits"]) -> UInt8[Array, "*batch bytes"]:
    """Bits as bytes, most significant first; a last part byte is padded with zeros."""
    return jnp.packbits(jnp.asarray(bits, jnp.uint8), axis=-1)


def pack_words(bits: Shaped[Array, "*batch bits"]) -> UInt32[Array, "*batch words"]:
    """Bits packed in 32-bit words: bit i goes to bit i % 32 of word i // 32."""
    *batch, count = bits.shape
    padded = jnp.pad(bits.astype(jnp.uint32), [(0, 0)] * len(batch) + [(0, -count % 32)])
    grouped = padded.reshape(*batch, -(-count // 32), 32)
    shifts = jnp.broadcast_to(jnp.arange(32, dtype=jnp.uint32), grouped.shape)
    return (grouped << shifts).sum(-1, dtype=jnp.uint32)


def pack_constant(bits: UInt8[np.ndarray, "*batch bits"]) -> UInt32[np.ndarray, "*batch words"]:
    """`pack_words` on the host, which spares the compiler a slow constant fold."""
    padded = np.pad(bits, [(0, 0)] * (bits.ndim - 1) + [(0, -bits.shape[-1] % 32)])
    return np.ascontiguousarray(np.packbits(padded, axis=-1, bitorder="little")).view("<u4")


def unpack_words(words: UInt32[Array, "*batch words"]) -> Shaped[Array, "*batch bits"]:
    """The bits that `pack_words` packed, as booleans, padding included."""
    count = words.shape[-1]
    index = np.arange(32 * count, dtype=np.uint32).reshape(*[1] * (words.ndim - 1), -1)
    return jnp.repeat(words, 32, -1) & (1 << index % 32) != 0


def multiply_mod2(
    bits: Shaped[Array, "*batch k"], matrix: Shaped[ArrayLike, "... k n"]
) -> UInt8[Array, "*batch n"]:
    """A product over GF(2). Zeros and ones are exact at every matmul precision."""
    product = bits.astype(jnp.float32) @ jnp.asarray(matrix, jnp.float32)
    return (product.astype(jnp.int32) & 1).astype(jnp.uint8)


def byte_costs(llr: Float[Array, "*batch bits"]) -> Float[Array, "*batch bytes 256"]:
    """For each byte and value, the sum of |llr| over the bits where it goes against the sign."""
    grouped = llr.reshape(*llr.shape[:-1], llr.shape[-1] // 8, 8)
    # Sums of non-negative terms: a huge LLR cannot cancel away a small one.
    against = jnp.concatenate([jnp.maximum(grouped, 0), jnp.maximum(-grouped, 0)], -1)
    return against @ np.concatenate([BYTE_BITS, 1 - BYTE_BITS], 1).T.astype(np.float32)


def bit_llrs(weights: Float[Array, "*batch bytes 256"]) -> Float[Array, "*batch bits"]:
    """The LLR of each bit under per-byte probabilities, which need not sum to 1 (paper, eq. 9)."""
    mass = weights @ np.concatenate([1 - BYTE_BITS, BYTE_BITS], 1).astype(np.float32)
    logs = jnp.log(jnp.maximum(mass, 1e-37))
    return (logs[..., :8] - logs[..., 8:]).reshape(*weights.shape[:-2], 8 * weights.shape[-2])
