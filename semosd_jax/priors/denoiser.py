"""The paper's semantic prior: a T5 encoder with a 256-way head (section III-B)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from semosd_jax.bits import BYTE_BITS
from semosd_jax.errors import check_integer
from semosd_jax.priors.t5 import BYTE_OFFSET, T5Config, T5Encoder
from semosd_jax.text.blocks import CONTEXT_BYTES

_SMALL = T5Config(
    d_model=128,
    d_ff=256,
    d_kv=32,
    num_heads=4,
    num_layers=4,
    vocab_size=256 + BYTE_OFFSET,
    dropout_rate=0.0,
    query_scale=32**-0.5,
)


@dataclasses.dataclass(frozen=True)
class DenoiserConfig:
    """The shape of a `Denoiser`. The defaults are those of the bundled `paper`.

    Attributes:
      encoder: The encoder's shape.
      context_bytes: How much of the clean prefix the model reads.
      bit_features: Add to each embedding a linear map of the byte's bits and of whether it is
        noisy. From scratch this saves learning which bytes are one flip apart.
    """

    encoder: T5Config = _SMALL
    context_bytes: int = 12
    bit_features: bool = True

    def __post_init__(self) -> None:
        check_integer("context_bytes", self.context_bytes, 1, CONTEXT_BYTES)


class Denoiser(nnx.Module):
    """log P(byte | context, noisy block) at each position of the block."""

    def __init__(self, config: DenoiserConfig, rngs: nnx.Rngs) -> None:
        width = config.encoder.d_model
        self.config = config
        self.encoder = T5Encoder(config.encoder, rngs)
        self.head = nnx.Linear(width, 256, rngs=rngs)
        if config.bit_features:
            self.features = nnx.Linear(9, width, use_bias=False, rngs=rngs)

    def __call__(
        self,
        context: Int[Array, "batch context"],
        noisy: Int[Array, "batch bytes"],
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, "batch bytes 256"]:
        """log P(each clean byte). Contexts are left-padded with -1, and a key turns dropout on."""
        count = noisy.shape[1]
        prefix = context[:, -self.config.context_bytes :]
        data = jnp.concatenate([prefix, noisy], 1, dtype=jnp.int32)
        mask, is_noisy = data >= 0, np.arange(data.shape[1])[None] >= data.shape[1] - count
        extra = None
        if self.config.bit_features:
            bits = jnp.asarray(BYTE_BITS)[jnp.maximum(data, 0)]
            noisy_flag = jnp.broadcast_to(is_noisy, data.shape)[..., None]
            features = jnp.concatenate([bits, noisy_flag], -1).astype(jnp.float32)
            extra = self.features(2 * features - 1)
        ids = jnp.where(data >= 0, data + BYTE_OFFSET, 0)
        hidden = self.encoder(ids, mask, extra=extra, last=count, key=key)
        return jax.nn.log_softmax(self.head(hidden))
