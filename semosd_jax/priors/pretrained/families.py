"""How Llama, Qwen2 and GPT-2 publish their settings, weights and tokens."""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.priors import weights
from semosd_jax.priors.checkpoints import SHARD_INDEX, Checkpoint, import_transformers, is_hub_id
from semosd_jax.priors.pretrained.transformer import ACTIVATIONS, Transformer, TransformerConfig
from semosd_jax.priors.pretrained.vocabulary import Vocabulary

ACCEPTED = "Llama, Qwen2 and GPT-2 models with byte-level BPE, such as HuggingFaceTB/SmolLM2-135M"

# For each of our weights, the published ones that it stacks, with their shapes as we lay them out.
Table = dict[str, dict[str, tuple[int, ...]]]


class _Layout(NamedTuple):
    """A family's settings and weights. `layer` starts the names of a layer's, before its number."""

    config: TransformerConfig
    outer: Table
    layer: str
    each: Table


def _require(config: Any, **settings: Any) -> None:
    for name, wanted in settings.items():
        if (found := getattr(config, name, wanted)) != wanted:
            raise ValueError(f"{name} is {found}, and only {wanted} is implemented")


def _frequencies(rope: Mapping[str, Any], size: int) -> tuple[float, ...]:
    """The rotary frequencies. Llama 3 divides the low ones, to stretch its context."""
    plain = float(rope["rope_theta"]) ** -(np.arange(0, size, 2) / size)
    if rope["rope_type"] == "llama3":
        turns = rope["original_max_position_embeddings"] * plain / (2 * np.pi)
        ends = rope["low_freq_factor"], rope["high_freq_factor"]
        plain *= np.interp(turns, ends, (1 / rope["factor"], 1))
    elif rope["rope_type"] != "default":
        raise ValueError(f"rope_type is {rope['rope_type']}, not default or llama3")
    return tuple(plain.astype(np.float32).tolist())  # Rounded, so that every machine agrees.


def _llama(config: Any) -> _Layout:
    _require(config, attention_bias=False, mlp_bias=False, use_sliding_window=False)
    width, hidden = config.hidden_size, config.intermediate_size
    heads, kv_heads = config.num_attention_heads, config.num_key_value_heads
    size = getattr(config, "head_dim", None) or width // heads
    qkv = {"q": heads * size, "k": kv_heads * size, "v": kv_heads * size}
    each: Table = {
        "norm1": {"input_layernorm.weight": (width,)},
        "qkv": {f"self_attn.{x}_proj.weight": (rows, width) for x, rows in qkv.items()},
        "output": {"self_attn.o_proj.weight": (width, heads * size)},
        "norm2": {"post_attention_layernorm.weight": (width,)},
        "gate": {"mlp.gate_proj.weight": (hidden, width)},
        "up": {"mlp.up_proj.weight": (hidden, width)},
        "down": {"mlp.down_proj.weight": (width, hidden)},
    }
    if config.model_type == "qwen2":
        each["qkv_bias"] = {f"self_attn.{x}_proj.bias": (rows,) for x, rows in qkv.items()}
    outer: Table = {
        "embedding": {"embed_tokens.weight": (config.vocab_size, width)},
        "norm": {"norm.weight": (width,)},
    }
    settings = config.rms_norm_eps, config.hidden_act, _frequencies(config.rope_parameters, size)
    return _Layout(TransformerConfig(heads, kv_heads, size, *settings), outer, "layers", each)


def _gpt2(config: Any) -> _Layout:
    _require(config, scale_attn_weights=True, scale_attn_by_inverse_layer_idx=False)
    width, heads, hidden = config.n_embd, config.n_head, config.n_inner or 4 * config.n_embd

    def biased(**layers: tuple[str, tuple[int, ...]]) -> Table:
        biases = {f"{n}_bias": {f"{own}.bias": shape[:1]} for n, (own, shape) in layers.items()}
        return {n: {f"{own}.weight": shape} for n, (own, shape) in layers.items()} | biases

    each = biased(
        norm1=("ln_1", (width,)),
        qkv=("attn.c_attn", (3 * width, width)),
        output=("attn.c_proj", (width, width)),
        norm2=("ln_2", (width,)),
        gate=("mlp.c_fc", (hidden, width)),
        down=("mlp.c_proj", (width, hidden)),
    )
    outer = biased(norm=("ln_f", (width,)))
    outer["embedding"] = {"wte.weight": (config.vocab_size, width)}
    outer["positions"] = {"wpe.weight": (config.n_positions, width)}
    settings = width // heads, config.layer_norm_epsilon, config.activation_function, None
    return _Layout(TransformerConfig(heads, heads, *settings), outer, "h", each)


_FAMILIES = {"llama": _llama, "qwen2": _llama, "gpt2": _gpt2}


def read_config(checkpoint: Checkpoint) -> Any:
    """transformers' configuration of a model, which must be of a known family."""
    path = checkpoint.find("config.json")
    with files.refusing(f"{path} is not a model's configuration", Exception):
        settings = json.loads(files.read_bytes(path))
        kind = str(settings["model_type"])
    if kind not in _FAMILIES:
        raise InputError(f"{checkpoint.source} is a {kind} model, and --lm takes {ACCEPTED}")
    # Its validators raise classes of their own.
    with files.refusing(f"{path} has a bad setting", Exception):
        config = import_transformers().CONFIG_MAPPING[kind].from_dict(settings)
        _require(config, quantization_config=None)
        if (activation := _FAMILIES[kind](config).config.activation) not in ACTIVATIONS:
            raise ValueError(f"the activation is {activation}, not {' or '.join(ACTIVATIONS)}")
    return config


def build(config: Any, read: Callable[[Table, str], dict[str, Any]]) -> Transformer:
    """The model whose weights `read` gives, for each table and the start of its published names."""
    layout = _FAMILIES[config.model_type](config)
    if not config.tie_word_embeddings:
        layout.outer["head"] = {"lm_head.weight": (config.vocab_size, config.hidden_size)}
    layers = [read(layout.each, f"{layout.layer}.{n}.") for n in range(config.num_hidden_layers)]
    return Transformer(layout.config, read(layout.outer, ""), layers)


def read_transformer(checkpoint: Checkpoint, config: Any) -> tuple[Transformer, str]:
    """The model in float32, and a hash of its weights as published. Model folders store that."""
    path = checkpoint.find("model.safetensors", SHARD_INDEX)
    # Some files name the body of the model, and others leave that out.
    tensors = {
        name.removeprefix("model.").removeprefix("transformer."): tensor
        for name, tensor in checkpoint.tensors(path).items()
    }

    def read(table: Table, prefix: str) -> dict[str, Any]:
        is_transposed = bool(prefix) and config.model_type == "gpt2"

        def one(name: str, shape: tuple[int, ...]) -> np.ndarray:
            wanted = jax.ShapeDtypeStruct(shape, np.float32)
            return weights.checked_tensor(tensors, prefix + name, wanted, path, is_transposed)

        stacked = ((n, np.concatenate([one(*x) for x in own.items()])) for n, own in table.items())
        return {name: jax.device_put(tensor) for name, tensor in stacked}

    past_last = f"{_FAMILIES[config.model_type](config).layer}.{config.num_hidden_layers}."
    if unused := sorted(name for name in tensors if name.startswith(past_last)):
        raise InputError(f"{path.parent / 'config.json'} has no place for the tensor {unused[0]}")
    hashed = hashlib.sha256()
    for name in sorted(tensors):
        hashed.update(tensors[name].tobytes())
    return build(config, read), hashed.hexdigest()[:16]


def read_tokenizer(checkpoint: Checkpoint) -> Any:
    """transformers' tokenizer of a model. No code that comes with the model is run."""
    if is_hub_id(checkpoint.source):  # This brings them into the folder of `config.json`.
        for name in ("tokenizer_config.json", "tokenizer.json"):
            checkpoint.find(name)
    folder = checkpoint.find("tokenizer.json", "vocab.json").parent
    with files.refusing(f"cannot read the tokenizer of {checkpoint.source}", Exception):
        return import_transformers().AutoTokenizer.from_pretrained(folder, trust_remote_code=False)


def read_vocabulary(checkpoint: Checkpoint, config: Any) -> Vocabulary:
    """The bytes of a model's tokens."""
    tokenizer = read_tokenizer(checkpoint)
    from transformers.convert_slow_tokenizer import bytes_to_unicode

    numbers, byte = tokenizer.get_vocab(), {shown: x for x, shown in bytes_to_unicode().items()}
    ordinary = {n: text for text, n in numbers.items() if n not in tokenizer.added_tokens_decoder}
    if not ordinary or not set("".join(ordinary.values())) <= byte.keys():
        raise InputError(
            f"{checkpoint.source} has another kind of tokenizer: --lm takes {ACCEPTED}"
        )
    # A model for chat names its turns' marks as its own start and end.
    separator = numbers.get("<|endoftext|>", tokenizer.eos_token_id)
    if separator is None or max(separator, *ordinary) >= config.vocab_size:
        raise InputError(f"{checkpoint.source} has no end token, or more tokens than its model has")
    spellings = {n: bytes(map(byte.__getitem__, text)) for n, text in sorted(ordinary.items())}
    return Vocabulary.of(spellings, separator, config.vocab_size)
