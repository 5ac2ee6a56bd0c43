"""Pretrained causal models, against PyTorch's, and what is refused."""

import json

import jax
import numpy as np
import pytest
import safetensors.numpy
import tiny_llama
import tokenizers
import transformers
from support import on_the_hub, run

import semosd_jax as so
from semosd_jax.montecarlo import identity

SHAPE = {"vocab_size": 512, "hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2}
SHAPE |= {"num_attention_heads": 4, "num_key_value_heads": 2}
LLAMA3 = {"rope_type": "llama3", "rope_theta": 100.0, "original_max_position_embeddings": 32}
LLAMA3 |= {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}


def largest_difference(folder, tokens):
    torch = pytest.importorskip("torch", reason="needs PyTorch")
    theirs = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    expected = theirs(torch.tensor([tokens])).logits.log_softmax(-1).detach().numpy()
    inputs = np.array([tokens]), np.arange(len(tokens))[None]
    found = jax.jit(lambda model: model(*inputs))(so.load_causal(folder).transformer)
    return np.abs(found - expected).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HuggingFaceTB/SmolLM2-135M", "openai-community/gpt2"])
def test_real_weights_give_pytorchs_log_probabilities(name):
    folder = on_the_hub(name)
    text = "<|endoftext|>A man plays the harmonica at Straße 5.\nIn 1923, x[i] += 1  # 日本語"
    tokens = transformers.AutoTokenizer.from_pretrained(folder).encode(text)
    assert largest_difference(folder, tokens) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("llama", SHAPE | {"head_dim": 16, "rope_parameters": LLAMA3}),
        ("qwen2", SHAPE | {"tie_word_embeddings": True}),
        ("gpt2", {"vocab_size": 512, "n_embd": 32, "n_head": 4, "n_layer": 2, "n_inner": 40}),
    ],
)
def test_each_family_in_shards_gives_pytorchs_log_probabilities(tmp_path, kind, settings):
    torch = pytest.importorskip("torch", reason="needs PyTorch")
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **settings)
    model = transformers.AutoModelForCausalLM.from_config(config)
    for weight in model.parameters():  # Biases start at 0, and would not be tested.
        weight.data += torch.randn_like(weight) / 4
    model.to(torch.bfloat16).save_pretrained(tmp_path, max_shard_size="30KB")
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    tiny_llama.write_tokenizer(tmp_path)
    assert (
        largest_difference(tmp_path, np.random.default_rng(0).integers(0, 512, 40).tolist()) < 1e-4
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model_type": "gemma"}, "is a gemma model, and --lm takes Llama, Qwen2 and GPT-2"),
        ({"model_type": "t5"}, "is a t5 model"),
        ({"rope_scaling": {"rope_type": "linear", "factor": 2.0}}, "rope_type is linear"),
        ({"attention_bias": True}, "attention_bias is True"),
        ({"hidden_act": "relu"}, "the activation is relu"),
        ({"quantization_config": {"quant_method": "gptq"}}, "quantization_config is"),
        ({"hidden_size": "wide"}, "has a bad setting: .*hidden_size.*expected int"),
        ({"num_hidden_layers": 3}, r"lacks the tensor layers\.2\."),
        ({"num_hidden_layers": 1}, r"no place for the tensor layers\.1\."),
        ({"tie_word_embeddings": False}, "lacks the tensor lm_head"),
        ({"intermediate_size": 64}, "has shape"),
        ({"vocab_size": 400}, "more tokens than its model"),
    ],
)
def test_a_model_that_would_be_run_wrongly_is_refused_in_one_line(tmp_path, settings, message):
    with pytest.raises(so.InputError, match=message) as refusal:
        so.load_causal(tiny_llama.write(tmp_path, **settings))
    assert "\n" not in str(refusal.value)


def test_missing_or_foreign_files_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tiny_llama.write(tmp_path / "runs")
    for name in ("genral", "gpt2", "runs/mnie", "runs/config.json"):
        with pytest.raises(so.InputError, match=r"no causal model .*SmolLM2"):
            so.load_causal(name)
    with pytest.raises(so.InputError, match="a causal model is for map and adaptive"):
        so.load_denoiser(folder)
    with pytest.raises(so.InputError, match=r"is a llama model.*--model=causal"):
        so.train("out", init=folder)

    tensors = safetensors.numpy.load_file(folder / "model.safetensors")
    tensors["model.norm.weight"][3] = np.nan
    safetensors.numpy.save_file(tensors, folder / "model.safetensors")
    with pytest.raises(so.InputError, match="holds NaN"):
        so.load_causal(folder)
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    with pytest.raises(so.InputError, match="is a pickle"):
        so.load_causal(folder)
    pieces = tokenizers.SentencePieceBPETokenizer()
    pieces.train_from_iterator(["a man", "a dog"], 20, show_progress=False)
    pieces.save(str(folder / "tokenizer.json"))
    with pytest.raises(so.InputError, match="another kind of tokenizer"):
        so.load_causal(folder)


def test_a_sweep_knows_a_model_by_its_weights_and_tokens_and_not_its_folder(tmp_path):
    def described(folder):
        return identity.describe(so.MAP(so.get_code("rs16_8"), lm=so.load_causal(folder)))

    first, second = (tiny_llama.write(tmp_path / name) for name in "ab")
    assert described(first) == described(second) and "your own" not in described(first)
    assert described(first) != described(tiny_llama.write(tmp_path / "c", seed=1))
    pieces = json.loads((second / "tokenizer.json").read_text("utf-8"))
    numbers = pieces["model"]["vocab"]
    numbers["a"], numbers["b"] = numbers["b"], numbers["a"]
    (second / "tokenizer.json").write_text(json.dumps(pieces))
    assert described(first) != described(second)


@pytest.mark.slow
def test_a_hub_id_is_read_at_one_commit_with_no_pytorch_and_then_offline(tmp_path, hub):
    served, variables = hub
    for path in tiny_llama.write(tmp_path / "files").iterdir():
        revision = "main" if path.name == "config.json" else "a" * 40
        served[f"/owner/tiny/resolve/{revision}/{path.name}"] = path.read_bytes()
    source = (
        "import sys; sys.modules['torch'] = None; import semosd_jax as so\n"
        "print(so.load_causal('owner/tiny').origin[:2])"
    )
    for offline in "01":
        out = run(source, **variables | {"HF_HUB_OFFLINE": offline})
        assert out.strip() == repr(("owner/tiny", "a" * 40))
