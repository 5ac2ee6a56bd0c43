"""A decoder-only transformer, as in Llama, Qwen2 and GPT-2, with a key-value cache and LoRA.

Each token is told its position and which others it attends to. So one call serves a text, a tree of
texts that share their beginnings, or a row of packed sentences.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Activations = Float[Array, "batch tokens features"]
Cache = list[Float[Array, "batch slots 2*kv_heads head_size"]]  # Each layer's keys, then values.

ACTIVATIONS = {"silu": jax.nn.silu, "gelu_new": jax.nn.gelu}
PROJECTIONS = "qkv", "output", "gate", "up", "down"


@dataclasses.dataclass(frozen=True)
class TransformerConfig:
    """The settings that the shapes of a `Transformer`'s weights do not give.

    Attributes:
      heads: Query heads.
      kv_heads: Key and value heads, each of which serves a group of query heads.
      head_size: The features of a head.
      epsilon: Is added to the variance in each normalisation.
      activation: A key of `ACTIVATIONS`.
      frequencies: Of the rotary position embedding, in radians a token. None means GPT-2's design:
        learnt positions, and LayerNorm in place of RMSNorm.
    """

    heads: int
    kv_heads: int
    head_size: int
    epsilon: float
    activation: str
    frequencies: tuple[float, ...] | None


class Transformer(nnx.Module):
    """P(next token | tokens so far).

    Args:
      config: The settings.
      outer: `embedding` and `norm`; and any `norm_bias`, `positions` and untied `head`.
      layers: For each, `norm1`, `norm2` and the `PROJECTIONS` as `[outputs, inputs]`, with any
        `_bias`. GPT-2 has no `up`. The layers are apart, since a scan would copy the weights.
    """

    def __init__(
        self,
        config: TransformerConfig,
        outer: Mapping[str, Any],
        layers: Sequence[Mapping[str, Any]],
    ) -> None:
        self.config = config
        groups = [nnx.Dict({n: nnx.Param(x) for n, x in own.items()}) for own in (outer, *layers)]
        self.outer, self.layers = groups[0], nnx.List(groups[1:])

    @property
    def lora_rank(self) -> int:
        """The rank of its adapters, or 0 if it has none."""
        return self.layers[0]["qkv_a"].shape[0] if "qkv_a" in self.layers[0] else 0

    def with_lora(self, rank: int, seed: int) -> "Transformer":
        """A copy whose projections are W + B A (Hu et al., 2021), with B = 0 to begin with."""
        model, rng = nnx.clone(self), np.random.default_rng(seed)
        names = [name for name in PROJECTIONS if rank and name in self.layers[0]]
        for layer, name in itertools.product(model.layers, names):
            outputs, inputs = layer[name].shape
            factors = rng.normal(0, inputs**-0.5, (rank, inputs)), np.zeros((outputs, rank))
            for part, factor in zip("ab", factors, strict=True):
                layer[f"{name}_{part}"] = nnx.LoRAParam(jax.device_put(factor.astype(np.float32)))
        return model

    def empty_cache(self, batch: int, slots: int) -> Cache:
        """Room for the keys and values of `slots` tokens a row."""
        shape = batch, slots, 2 * self.config.kv_heads, self.config.head_size
        return [jnp.zeros(shape, jnp.float32)] * len(self.layers)

    def __call__(
        self,
        tokens: Int[Array, "batch tokens"],
        positions: Int[Array, "batch tokens"],
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, "batch tokens vocabulary"]:
        """The log probabilities of what follows each token. A text starts at each position 0."""
        del key  # There is no dropout.
        behind = np.subtract.outer(*[np.arange(tokens.shape[1], dtype=np.int32)] * 2)[None]
        sees = jnp.logical_and(behind >= 0, behind <= positions[:, :, None])
        logits, _ = self.extend(self.empty_cache(*tokens.shape), 0, tokens, positions, sees)
        return jax.nn.log_softmax(logits)

    def extend(
        self,
        cache: Cache,
        slot: Int[Array, ""] | int,
        tokens: Int[Array, "batch tokens"],
        positions: Int[Array, "batch tokens"],
        sees: Bool[Array, "batch tokens slots"],
    ) -> tuple[Float[Array, "batch tokens vocabulary"], Cache]:
        """The logits of what follows each token, and the cache with those tokens from `slot` on."""
        x = self.outer["embedding"][...][tokens]
        if "positions" in self.outer:
            x += self.outer["positions"][...][positions]
        cache, activate = list(cache), ACTIVATIONS[self.config.activation]
        for number, layer in enumerate(self.layers):
            qkv = _project(layer, "qkv", self._norm(layer, "norm1", x))
            attended, cache[number] = self._attend(qkv, cache[number], slot, positions, sees)
            x += _project(layer, "output", attended)
            normed = self._norm(layer, "norm2", x)
            hidden = activate(_project(layer, "gate", normed))
            if "up" in layer:
                hidden *= _project(layer, "up", normed)
            x += _project(layer, "down", hidden)
        head = "head" if "head" in self.outer else "embedding"
        return _project(self.outer, head, self._norm(self.outer, "norm", x)), cache

    def _norm(self, weights: nnx.Dict, name: str, x: Activations) -> Activations:
        if self.config.frequencies is None:
            x -= x.mean(-1, keepdims=True)
        x *= jax.lax.rsqrt(jnp.square(x).mean(-1, keepdims=True) + self.config.epsilon)
        return _with_bias(weights, name, x * weights[name][...][None, None])

    def _attend(
        self, qkv: Activations, past: Array, slot: Array | int, positions: Array, sees: Array
    ) -> tuple[Activations, Array]:
        """Grouped-query attention, and one layer's cache with the new keys and values in it."""
        config, (batch, count) = self.config, positions.shape
        heads = qkv.reshape(batch, count, -1, config.head_size)
        turned, value = jnp.split(heads, [config.heads + config.kv_heads], 2)
        if config.frequencies is not None:
            angle = positions[:, :, None, None] * np.array([[[config.frequencies]]], np.float32)
            (low, high), cos, sin = jnp.split(turned, 2, 3), jnp.cos(angle), jnp.sin(angle)
            turned = jnp.concatenate([low * cos - high * sin, high * cos + low * sin], 3)
        query, key = jnp.split(turned, [config.heads], 2)
        past = jax.lax.dynamic_update_slice_in_dim(past, jnp.concatenate([key, value], 2), slot, 1)
        key, value = jnp.split(past, 2, 2)
        attended = jax.nn.dot_product_attention(query, key, value, mask=sees[:, None])
        return attended.reshape(batch, count, -1), past


def _project(weights: nnx.Dict, name: str, x: Activations) -> Activations:
    y = x @ weights[name][...].T
    if f"{name}_a" in weights:
        y += x @ weights[f"{name}_a"][...].T @ weights[f"{name}_b"][...].T
    return _with_bias(weights, name, y)


def _with_bias(weights: nnx.Dict, name: str, x: Activations) -> Activations:
    bias = f"{name}_bias"
    return x + weights[bias][...][None, None] if bias in weights else x
