"""Fine-tuning a pretrained causal model."""

import json

import numpy as np
import pytest
import safetensors.numpy
import tiny_llama

import semosd_jax as so
from semosd_jax.priors import weights
from semosd_jax.priors.pretrained import families
from semosd_jax.text.corpus import load_corpus
from semosd_jax.training import step, token_rows
from training import finetune

pytestmark = pytest.mark.costly


@pytest.fixture
def base(tmp_path):
    return tiny_llama.write(tmp_path / "base")


def stored(folder):
    return safetensors.numpy.load_file(folder / "model.safetensors")


def assert_same(model, other):
    assert weights.digest(model.transformer) == weights.digest(other.transformer)


def test_the_loss_is_that_of_each_sentence_alone_over_its_bytes(base):
    model = so.load_causal(base)
    sentences = [*load_corpus().sentences[:5], "Straße </s>".encode()]
    tokenizer, nats = families.read_tokenizer(model.origin.checkpoint), 0.0
    for sentence in sentences:
        ids = tokenizer.encode(sentence.decode(), split_special_tokens=True)
        row = np.array([[0, *ids] + [0] * (63 - len(ids))])
        nats -= np.asarray(model.transformer(row, np.arange(64)[None]))[
            0, range(len(ids)), ids
        ].sum()
    rows = token_rows.Rows(model, sentences, ended=False)
    assert len(rows) < len(sentences)
    found, _, size = sum(step.measure(model.transformer, batch) for batch in rows.in_order(4))
    assert size == sum(map(len, sentences)) and found == pytest.approx(nats, rel=1e-5)
    (long,) = token_rows.Rows(model, [b"xq" * 100], ended=True).in_order(8)
    assert long.size.sum() == 201


@pytest.mark.slow
def test_adapters_resume_exactly_and_their_folder_holds_nothing_else(base, tmp_path, capsys):
    def stop(done, _):
        if done == 7:
            raise KeyboardInterrupt

    settings = {"model": "causal", "init": base, "steps": 30}
    whole, history = so.train(tmp_path / "whole", **settings)
    assert history[-1].validation_loss < 0.97 * history[0].validation_loss
    with pytest.raises(KeyboardInterrupt):
        so.train(tmp_path / "cut", progress=stop, **settings)
    finetune.main([*(f"--{n}={x}" for n, x in settings.items()), f"--out={tmp_path / 'cut'}"])
    assert "Resumed after step 7" in capsys.readouterr().out
    assert_same(so.load_causal(tmp_path / "cut"), whole)
    assert all(
        name[-2:] in ("_a", "_b") and 8 in x.shape for name, x in stored(tmp_path / "cut").items()
    )
    before, after = (weights.tensors_of(x.transformer) for x in (so.load_causal(base), whole))
    assert all((after[name] == x).all() for name, x in before.items())
    with pytest.raises(so.InputError, match="lora_rank"):
        so.train(tmp_path / "cut", lora_rank=4, **settings)
    with pytest.raises(so.InputError, match="has adapters of rank 8"):
        so.train(tmp_path / "more", lora_rank=4, **settings | {"init": tmp_path / "cut"})

    tiny_llama.write(base, seed=1)
    with pytest.raises(so.InputError, match="no longer has the weights"):
        so.load_causal(tmp_path / "cut")
    moved = tiny_llama.write(base).rename(tmp_path / "moved")
    with pytest.raises(so.InputError, match="which is gone"):
        so.load_causal(tmp_path / "cut")
    config = json.loads((tmp_path / "cut/config.json").read_text())
    config["origin"]["source"] = str(moved)
    (tmp_path / "cut/config.json").write_text(json.dumps(config))
    assert_same(so.load_causal(tmp_path / "cut"), whole)


@pytest.mark.slow
def test_all_weights_train_at_rank_0_and_adapters_on_those_keep_them(base, tmp_path):
    full, _ = so.train(tmp_path / "full", model="causal", init=base, steps=3, lora_rank=0)
    before = weights.tensors_of(so.load_causal(base).transformer)
    assert all((stored(tmp_path / "full")[name] != x).any() for name, x in before.items())
    assert_same(so.load_causal(tmp_path / "full"), full)
    both, _ = so.train(tmp_path / "both", model="causal", init=tmp_path / "full", steps=3)
    assert both.transformer.lora_rank == 8
    assert_same(so.load_causal(tmp_path / "both"), both)
