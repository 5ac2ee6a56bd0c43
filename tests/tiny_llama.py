"""A small Llama with random weights, in a folder laid out as the hub's are. It needs no PyTorch."""

import json

import numpy as np
import safetensors.numpy
import tokenizers

from semosd_jax.text.corpus import load_corpus

TOKENS, WIDTH = 500, 32


def write_tokenizer(folder):
    pieces = tokenizers.ByteLevelBPETokenizer()
    sentences = [sentence.decode() for sentence in load_corpus().sentences]
    pieces.train_from_iterator(sentences, TOKENS, special_tokens=["</s>"], show_progress=False)
    pieces.save(str(folder / "tokenizer.json"))
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "</s>"}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))


def write(folder, seed=0, **settings):
    folder.mkdir(exist_ok=True)
    write_tokenizer(folder)
    square, half = (WIDTH, WIDTH), (WIDTH // 2, WIDTH)
    layer = {f"mlp.{x}_proj": square for x in ("gate", "up", "down")}
    layer |= {f"self_attn.{x}_proj": half if x in "kv" else square for x in "qkvo"}
    layer |= {f"{x}_layernorm": (WIDTH,) for x in ("input", "post_attention")}
    shapes = {f"layers.{n}.{name}": shape for n in (0, 1) for name, shape in layer.items()}
    shapes |= {"embed_tokens": (TOKENS, WIDTH), "norm": (WIDTH,)}
    rng = np.random.default_rng(seed)
    tensors = {
        f"model.{name}.weight": np.float32((len(shape) == 1) + rng.normal(size=shape) / 4)
        for name, shape in shapes.items()
    }
    safetensors.numpy.save_file(tensors, folder / "model.safetensors")
    config = {"model_type": "llama", "vocab_size": TOKENS, "tie_word_embeddings": True}
    config |= {"hidden_size": WIDTH, "intermediate_size": WIDTH, "num_hidden_layers": 2}
    config |= {"num_attention_heads": 4, "num_key_value_heads": 2}
    (folder / "config.json").write_text(json.dumps(config | settings))
    return folder
