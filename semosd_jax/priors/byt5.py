"""Reads a T5 or ByT5 checkpoint in the layout of the Hugging Face hub."""

from pathlib import Path
from typing import Any

import numpy as np
from flax import nnx, serialization, traverse_util

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.priors import weights
from semosd_jax.priors.checkpoints import SHARD_INDEX, Checkpoint, import_transformers
from semosd_jax.priors.t5 import BYTE_OFFSET, T5Config, T5Encoder

_WEIGHT_FILES = ("model.safetensors", "flax_model.msgpack", SHARD_INDEX)
_OFFLINE = "offline, use --init=FOLDER (config.json and flax_model.msgpack) or --init=scratch"
_MAX_WEIGHT_BYTES = 16 * 2**30

# From our name for a layer to the checkpoint's.
_ENCODER_NAMES = {
    "embedding": "shared",
    "position_bias": "encoder.block.0.layer.0.SelfAttention.relative_attention_bias",
    "final_norm": "encoder.final_layer_norm",
}
_BLOCK_NAMES = {
    "attention_norm": "layer.0.layer_norm",
    "query": "layer.0.SelfAttention.q",
    "key": "layer.0.SelfAttention.k",
    "value": "layer.0.SelfAttention.v",
    "output": "layer.0.SelfAttention.o",
    "feed_norm": "layer.1.layer_norm",
    "gate": "layer.1.DenseReluDense.wi_0",
    "up": "layer.1.DenseReluDense.wi_1",
    "down": "layer.1.DenseReluDense.wo",
}


def load_encoder(source: files.PathLike, dtype: str = "float32") -> T5Encoder:
    """The encoder of a local folder or of a hub repository such as `google/byt5-small`."""
    checkpoint = Checkpoint(source, _OFFLINE)
    config = _read_config(checkpoint.find("config.json"), source, dtype)
    path = checkpoint.find(*_WEIGHT_FILES)
    is_flax = path.suffix == ".msgpack"
    tensors = _read_msgpack(path) if is_flax else checkpoint.tensors(path, ("encoder.", "shared."))

    def locate(name: str) -> tuple[str, bool]:
        """The checkpoint's name for one of our arrays, and whether it is transposed there."""
        parts = name.split(".")
        if parts[0] == "blocks":
            layer = f"encoder.block.{parts[1]}.{_BLOCK_NAMES[parts[2]]}"
        else:
            layer = _ENCODER_NAMES[parts[0]]
        if is_flax:
            leaf = {"kernel": "kernel", "scale": "weight"}.get(parts[-1], "embedding")
            return f"{layer}.{leaf}", False
        if layer == "shared" and "encoder.embed_tokens.weight" in tensors:
            layer = "encoder.embed_tokens"  # safetensors keeps one name of a tied pair.
        return f"{layer}.weight", parts[-1] == "kernel"

    return weights.from_tensors(lambda: T5Encoder(config, nnx.Rngs(0)), tensors, path, locate)


def _read_config(path: Path, source: files.PathLike, dtype: str) -> T5Config:
    # Its validators raise classes of their own.
    with files.refusing(f"{path} is not a T5 configuration", Exception):
        config: Any = import_transformers().T5Config.from_json_file(path)
    if "t5" not in config.model_type:
        raise InputError(
            f"{source} is a {config.model_type} model, and a denoiser starts from ByT5: for a "
            "causal model give --model=causal"
        )
    if config.vocab_size > 1024:
        raise InputError(
            f"{source} has {config.vocab_size:,} tokens, so it is not a byte-level model with ids "
            f"of byte + {BYTE_OFFSET}, as google/byt5-small is"
        )
    if (kind := config.feed_forward_proj) != "gated-gelu":
        raise InputError(f"{source}: feed_forward_proj is {kind}, not gated-gelu")
    return T5Config(
        d_model=config.d_model,
        d_ff=config.d_ff,
        d_kv=config.d_kv,
        num_heads=config.num_heads,
        num_layers=config.num_layers,
        num_buckets=config.relative_attention_num_buckets,
        max_distance=config.relative_attention_max_distance,
        vocab_size=config.vocab_size,
        epsilon=config.layer_norm_epsilon,
        dropout_rate=config.dropout_rate,
        dtype=dtype,
    )


def _read_msgpack(path: Path) -> dict[str, np.ndarray]:
    data = files.read_bytes(path, _MAX_WEIGHT_BYTES)
    faults = ValueError, TypeError, KeyError, AssertionError
    with files.refusing(f"{path} is cut short or damaged", *faults):
        return traverse_util.flatten_dict(serialization.msgpack_restore(data), sep=".")
