"""The T5 v1.1 encoder, which ByT5 uses unchanged (Raffel et al., 2020; Xue et al., 2022)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from semosd_jax.errors import InputError, check_choice, check_integer, check_range

BYTE_OFFSET = 3  # ByT5 ids 0 to 2 are padding, end and unknown.


@dataclasses.dataclass(frozen=True)
class T5Config:
    """The shape of a `T5Encoder`. The defaults are those of ByT5-small."""

    d_model: int = 1472
    d_ff: int = 3584
    d_kv: int = 64
    num_heads: int = 6
    num_layers: int = 12
    num_buckets: int = 32
    max_distance: int = 128
    vocab_size: int = 384
    epsilon: float = 1e-6
    dropout_rate: float = 0.1
    query_scale: float = 1.0  # T5 does not scale its attention logits.
    dtype: str = "float32"  # Of the matrix products; weights and residuals stay float32.

    def __post_init__(self) -> None:
        if self.dtype == "float16":
            raise InputError("T5 overflows float16: use float32 or bfloat16")
        check_choice("dtype", self.dtype, ("float32", "bfloat16"))
        for name in ("d_model", "d_ff", "d_kv", "num_heads"):
            check_integer(name, getattr(self, name), 1, 2**16)
        check_integer("num_layers", self.num_layers, 1, 128)
        check_integer("num_buckets", self.num_buckets, 4, 1024)
        check_integer("max_distance", self.max_distance, self.num_buckets // 4 + 1)
        check_integer("vocab_size", self.vocab_size, 256 + BYTE_OFFSET, 2**20)
        check_range("epsilon", self.epsilon, 1e-30, 1)
        check_range("dropout_rate", self.dropout_rate, 0, 0.99)
        check_range("query_scale", self.query_scale, 0, 1)


def dropout(x: Array, rate: float, key: PRNGKeyArray | None, site: int) -> Array:
    """Inverted dropout, off without a key. `site` tells apart the uses of one key."""
    if key is None or rate == 0:
        return x
    keep = jax.random.bernoulli(jax.random.fold_in(key, site), 1 - rate, x.shape)
    # A TPU's compiler takes minutes if it fuses the generator into the products around it.
    return jnp.where(jax.lax.optimization_barrier(keep), x / (1 - rate), 0)


def relative_buckets(offset: Int[np.ndarray, "*shape"], config: T5Config) -> np.ndarray:
    """The bucket of key position minus query position: exact when near, logarithmic when far."""
    half = config.num_buckets // 2
    exact = half // 2
    distance = np.abs(offset)
    growth = np.log(np.maximum(distance, 1) / exact) / np.log(config.max_distance / exact)
    # Powers of two fall on bucket edges, where rounding must not take them down.
    far = np.minimum(exact + (growth * (half - exact) + 1e-9).astype(int), half - 1)
    return half * (offset > 0) + np.where(distance < exact, distance, far)


class T5Block(nnx.Module):
    """Self-attention, then a gated feed-forward layer, each behind an RMS norm."""

    def __init__(self, config: T5Config, rngs: nnx.Rngs) -> None:
        def linear(inputs: int, outputs: int) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, use_bias=False, dtype=config.dtype, rngs=rngs)

        inner = config.num_heads * config.d_kv
        self.config = config
        self.attention_norm = nnx.RMSNorm(config.d_model, epsilon=config.epsilon, rngs=rngs)
        self.query = linear(config.d_model, inner)
        self.key = linear(config.d_model, inner)
        self.value = linear(config.d_model, inner)
        self.output = linear(inner, config.d_model)
        self.feed_norm = nnx.RMSNorm(config.d_model, epsilon=config.epsilon, rngs=rngs)
        self.gate = linear(config.d_model, config.d_ff)
        self.up = linear(config.d_model, config.d_ff)
        self.down = linear(config.d_ff, config.d_model)

    def __call__(
        self,
        x: Float[Array, "batch length width"],
        bias: Float[Array, "batch heads wanted length"],
        key: PRNGKeyArray | None,
    ) -> Float[Array, "batch wanted width"]:
        """The new states of the last positions, as many as `bias` has rows."""
        config, rate = self.config, self.config.dropout_rate
        batch, heads, wanted, _ = bias.shape

        def split(y: Array) -> Array:
            return y.reshape(batch, y.shape[1], heads, config.d_kv)

        normed = self.attention_norm(x)
        query = self.query(normed[:, -wanted:])
        keys, values = self.key(normed), self.value(normed)
        query, keys = split(query) * config.query_scale, split(keys)
        logits = jnp.einsum("bqhd,bkhd->bhqk", query, keys, preferred_element_type=jnp.float32)
        weights = dropout(jax.nn.softmax(logits + bias), rate, key, 0).astype(config.dtype)
        mixed = jnp.einsum("bhqk,bkhd->bqhd", weights, split(values))
        attended = self.output(mixed.reshape(batch, wanted, heads * config.d_kv))
        x = x[:, -wanted:] + dropout(attended, rate, key, 1)
        normed = self.feed_norm(x)
        hidden = jax.nn.gelu(self.gate(normed), approximate=True) * self.up(normed)
        return x + dropout(self.down(dropout(hidden, rate, key, 2)), rate, key, 3)


class T5Encoder(nnx.Module):
    """Token ids to hidden states, with one position bias for all blocks."""

    def __init__(self, config: T5Config, rngs: nnx.Rngs) -> None:
        self.config = config
        shape = (config.vocab_size, config.d_model)
        self.embedding = nnx.Param(0.3 * jax.random.normal(rngs.params(), shape))
        self.position_bias = nnx.Param(jnp.asarray(_local_bias(config)))
        self.blocks = nnx.List([T5Block(config, rngs) for _ in range(config.num_layers)])
        self.final_norm = nnx.RMSNorm(config.d_model, epsilon=config.epsilon, rngs=rngs)

    def __call__(
        self,
        ids: Int[Array, "batch length"],
        mask: Bool[Array, "batch length"],
        *,
        extra: Float[Array, "batch length width"] | None = None,
        last: int | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, "batch wanted width"]:
        """Encodes `ids`, attending only where `mask` is true.

        Args:
          ids: Token ids.
          mask: False at padding, on either side.
          extra: Added to the embeddings.
          last: Return only this many positions from the end, which spares the top block the rest.
          key: Turns dropout on.
        """
        config = self.config
        position = np.arange(mask.shape[1])
        buckets = relative_buckets(position[None, :] - position[:, None], config)
        bias = self.position_bias[...][buckets].transpose(2, 0, 1)
        bias = jnp.where(mask[:, None, None, :], bias[None], -1e30)
        x = self.embedding[...][ids]
        x = dropout(x if extra is None else x + extra, config.dropout_rate, key, config.num_layers)
        for index, block in enumerate(self.blocks):
            own = bias[:, :, -last:] if last and index == config.num_layers - 1 else bias
            x = block(x, own, None if key is None else jax.random.fold_in(key, index))
        return dropout(self.final_norm(x), config.dropout_rate, key, config.num_layers + 1)


def _local_bias(config: T5Config) -> Float[np.ndarray, "buckets heads"]:
    """The initial position bias: heads attend left and right in turn, later ones further off."""
    offset = np.arange(-config.max_distance, config.max_distance + 1)
    head = np.arange(config.num_heads)
    reach = 1 + head // 2
    centre = np.where(head % 2, reach, -reach)
    bias = np.zeros((config.num_buckets, config.num_heads), np.float32)
    slope = 2.0 / reach**2
    bias[relative_buckets(offset, config)] = np.maximum(-slope * abs(offset[:, None] - centre), -5)
    return bias
