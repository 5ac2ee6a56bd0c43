import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
import transformers
from flax import nnx, serialization
from support import ROOT, run, shared

import semosd_jax as so
from semosd_jax.priors import byt5, weights
from semosd_jax.priors.t5 import BYTE_OFFSET, T5Config, T5Encoder


def encode(encoder, ids, mask, **options):
    hidden = jax.jit(lambda model: model(jnp.asarray(ids), jnp.asarray(mask, bool), **options))(
        encoder
    )
    return np.asarray(hidden) * mask[:, -hidden.shape[1] :, None]


def test_matches_the_recorded_output_of_transformers():
    saved = np.load(shared("byt5-tiny/expected.npz"))
    inputs = saved["input_ids"], saved["attention_mask"]
    expected = saved["last_hidden_state"]
    np.testing.assert_allclose(
        encode(byt5.load_encoder(shared("byt5-tiny")), *inputs), expected, atol=1e-4
    )


def test_a_denoiser_says_the_same_of_many_blocks_as_of_few():
    rng, ask = np.random.default_rng(0), jax.jit(lambda model, *inputs: model(*inputs))
    context, noisy = rng.integers(0, 256, (64, 64)), rng.integers(0, 256, (64, 8))
    context[0], context[1, :-2] = -1, -1
    many, few = (ask(so.load_denoiser(), context[:rows], noisy[:rows]) for rows in (64, 4))
    np.testing.assert_allclose(many[:4], few, atol=1e-3)


def test_bfloat16_is_close_to_float32(byt5_tiny):
    inputs = np.arange(3, 83).reshape(2, 40), np.ones((2, 40), int)
    fine, coarse = (
        encode(byt5.load_encoder(byt5_tiny, t), *inputs) for t in ("float32", "bfloat16")
    )
    assert 1e-4 < np.abs(coarse - fine).mean() < 0.05


def test_matches_pytorch(tmp_path):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    shape = {"d_model": 48, "d_ff": 80, "d_kv": 8, "num_heads": 4, "num_layers": 3}
    config = transformers.T5Config(vocab_size=384, feed_forward_proj="gated-gelu", **shape)
    theirs = transformers.T5EncoderModel(config).eval()
    for name, value in theirs.named_parameters():
        if "layer_norm" in name or "relative" in name:
            value.data += torch.randn_like(value) / 2
    theirs.save_pretrained(tmp_path)
    mask = np.ones((3, 300), int)
    mask[1, 40:] = mask[2, :170] = 0
    ids = (np.random.default_rng(0).integers(0, 256, mask.shape) + BYTE_OFFSET) * mask
    expected = theirs(torch.tensor(ids), torch.tensor(mask))[0].detach().numpy() * mask[..., None]
    ours = byt5.load_encoder(tmp_path)
    np.testing.assert_allclose(encode(ours, ids, mask), expected, atol=1e-4)
    np.testing.assert_allclose(encode(ours, ids, mask, last=8), expected[:, -8:], atol=1e-4)
    theirs.save_pretrained(tmp_path / "shards", max_shard_size="100KB")
    assert len(list(tmp_path.glob("shards/*.safetensors"))) > 1
    assert weights.digest(byt5.load_encoder(tmp_path / "shards")) == weights.digest(ours)


def test_byt5_small_has_its_published_size_and_ids():
    state = nnx.state(nnx.eval_shape(lambda: T5Encoder(T5Config(), nnx.Rngs(0))))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) == 217_657_472
    text = "".join(map(chr, range(33, 2000)))
    ids = transformers.ByT5Tokenizer()(text, add_special_tokens=False)["input_ids"]
    assert ids == [byte + BYTE_OFFSET for byte in text.encode()]
    with pytest.raises(so.InputError, match="overflows float16"):
        T5Config(dtype="float16")


def test_a_bad_checkpoint_names_the_tensor(tmp_path, byt5_tiny):
    shutil.copy(byt5_tiny / "config.json", tmp_path)
    data = (byt5_tiny / "flax_model.msgpack").read_bytes()
    lacking, misshapen = serialization.msgpack_restore(data), serialization.msgpack_restore(data)
    del lacking["encoder"]["block"]["3"]["layer"]["0"]["SelfAttention"]["k"]
    misshapen["shared"]["embedding"] = np.zeros((384, 7), np.float32)
    with pytest.raises(so.InputError, match="pickle"):
        byt5.load_encoder(tmp_path)
    for content, message in (
        (serialization.msgpack_serialize(lacking), r"lacks .*block\.3\.layer\.0\.SelfAttention\.k"),
        (serialization.msgpack_serialize(misshapen), r"shared\.embedding has shape \(384, 7\)"),
        (data[:5000], "cut short"),
    ):
        (tmp_path / "flax_model.msgpack").write_bytes(content)
        with pytest.raises(so.InputError, match=message):
            byt5.load_encoder(tmp_path)


@pytest.mark.slow
def test_a_hub_id_is_downloaded_and_cached(hub, byt5_tiny):
    served, variables = hub
    for name in ("config.json", "flax_model.msgpack"):
        served[f"/google/byt5-small/resolve/main/{name}"] = (byt5_tiny / name).read_bytes()
    script = (
        "from semosd_jax.priors import byt5, weights\n"
        "print(weights.digest(byt5.load_encoder('google/byt5-small')))"
    )
    expected = weights.digest(byt5.load_encoder(byt5_tiny)) + "\n"
    assert run(script, **variables) == expected
    served.clear()
    assert run(script, **variables) == expected


@pytest.mark.parametrize("load", [so.load_denoiser, so.load_causal])
def test_a_saved_model_opens_unchanged(tmp_path, load):
    weights.save_model(load(), tmp_path)
    assert weights.digest(load(tmp_path)) == weights.digest(load())


@pytest.mark.parametrize("load", [so.load_denoiser, so.load_causal])
def test_the_first_load_may_be_inside_a_trace(load):
    expected = weights.digest(load())
    weights._read_cached.cache_clear()
    with jax.checking_leaks():
        jax.eval_shape(lambda: jax.tree.leaves(load()))
    model = load()
    assert weights.digest(model) == expected
    model.head.bias[...] += 1
    assert weights.digest(load()) == expected


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda config, tensors: config.update(version=2), "version 2"),
        (lambda config, tensors: config.update(model="causal"), "causal model, not a denoiser"),
        (lambda config, tensors: config["config"].pop("context_bytes"), "context_bytes"),
        (lambda config, tensors: config["config"]["encoder"].update(d_ff=7), "has shape"),
        (lambda config, tensors: config["config"]["encoder"].update(num_layers=2), "no place"),
        (lambda config, tensors: tensors.pop("head.bias"), "lacks the tensor head.bias"),
        (lambda config, tensors: tensors["head.bias"].fill(np.nan), "head.bias holds NaN"),
    ],
)
def test_an_inconsistent_model_is_refused(tmp_path, damage, message):
    bundled = ROOT / "semosd_jax/data/denoiser"
    config = json.loads((bundled / "config.json").read_text())
    tensors = safetensors.numpy.load_file(bundled / "model.safetensors")
    damage(config, tensors)
    (tmp_path / "config.json").write_text(json.dumps(config))
    safetensors.numpy.save_file(tensors, tmp_path / "model.safetensors")
    with pytest.raises(so.InputError, match=message):
        so.load_denoiser(tmp_path)


@pytest.mark.parametrize("name", ["config.json", "model.safetensors"])
def test_a_truncated_model_is_refused(tmp_path, name):
    shutil.copytree(ROOT / "semosd_jax/data/denoiser", tmp_path, dirs_exist_ok=True)
    content = (tmp_path / name).read_bytes()
    for size in (0, 5, len(content) // 2, len(content) - 3):
        (tmp_path / name).write_bytes(content[:size])
        with pytest.raises(so.InputError, match="cut short"):
            so.load_denoiser(tmp_path)


@pytest.mark.filterwarnings("error::semosd_jax.errors.InputWarning")
@pytest.mark.parametrize(
    ("load", "kind", "name"),
    [(so.load_causal, "causal", "snli"), (so.load_denoiser, "denoiser", "quick")],
)
def test_a_folder_with_a_bundled_name(tmp_path, monkeypatch, load, kind, name):
    monkeypatch.chdir(tmp_path)
    bundled = weights.digest(load(name))
    shutil.copytree(ROOT / "tests/released" / kind, name)
    own = weights.digest(load(f"./{name}"))
    assert weights.digest(load()) == bundled != own == weights.digest(load(Path(name)))
    with pytest.warns(so.InputWarning, match=rf"bundled model was taken.* give \./{name}$"):
        assert weights.digest(load(name)) == bundled


def test_bundled_models_by_name():
    snli, general = so.load_causal("snli"), so.load_causal("general")
    assert weights.digest(snli) == weights.digest(so.load_causal())
    text = jnp.array([list(b"Das ist nicht so einfach, wie es aussieht.")])
    surprisal = [-jnp.take_along_axis(m(text), text[..., None], 2).mean() for m in (snli, general)]
    assert surprisal[1] < 2 < surprisal[0]
    shipped = (ROOT / "semosd_jax/data").rglob("*.safetensors")
    assert sum(path.stat().st_size for path in shipped) < 32e6
