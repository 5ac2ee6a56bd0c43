import functools
import shutil

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from support import (
    counts,
    kill_when,
    read_csv,
    run,
    run_on_two_hosts,
    start,
    two_hosts_until_sigterm,
)

import semosd_jax as so
from semosd_jax.priors import byt5, weights
from semosd_jax.priors.causal import CausalConfig, CausalModel
from semosd_jax.priors.denoiser import Denoiser, DenoiserConfig
from semosd_jax.priors.t5 import T5Config
from semosd_jax.training import batches, plan, step
from semosd_jax.training import run as training
from sims import bler
from training import finetune

pytestmark = pytest.mark.costly

TINY = DenoiserConfig(T5Config(d_model=16, d_ff=16, d_kv=4, num_heads=2, num_layers=2))


def tensors(folder):
    return weights.tensors_of(so.load_denoiser(folder))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The flags of a short run with dropout, and where it ends."""
    root = tmp_path_factory.mktemp("training")
    weights.save_model(Denoiser(TINY, nnx.Rngs(0)), root / "init")
    flags = [
        f"--init={root / 'init'}",
        "--steps=60",
        "--checkpoint_every=10",
        "--learning_rate=3e-3",
    ]
    run("training.finetune", *flags, f"--out={root / 'done'}")
    return flags, root / "done"


@pytest.mark.parametrize(("devices", "tolerance"), [(1, 0), (4, 2e-3)])
@pytest.mark.slow
def test_a_killed_run_resumes_on_one_device(unbroken, tmp_path, devices, tolerance):
    flags, done = unbroken
    process = start("training.finetune", *flags, f"--out={tmp_path}", devices=devices)
    kill_when(process, (tmp_path / "metrics.csv").exists)
    assert not (tmp_path / "model.safetensors").exists()
    assert "Resumed after step" in run("training.finetune", *flags, f"--out={tmp_path}")
    resumed = tensors(tmp_path)
    for name, expected in tensors(done).items():
        np.testing.assert_allclose(resumed[name], expected, rtol=0, atol=tolerance)
    assert [row["step"] for row in read_csv(tmp_path / "metrics.csv")] == list(
        map(str, range(0, 61, 10))
    )


@pytest.mark.slow
def test_two_hosts_train_as_one(unbroken, tmp_path):
    flags, done = unbroken
    leader, follower = run_on_two_hosts("training.finetune", *flags, f"--out={tmp_path}")
    assert "Saved" in leader and "Saved" not in follower
    np.testing.assert_allclose(
        tensors(tmp_path)["head.kernel"], tensors(done)["head.kernel"], atol=2e-3
    )


@pytest.mark.slow
def test_sigterm_on_one_of_two_hosts_saves_and_ends_both(unbroken, tmp_path):
    flags = [unbroken[0][0], "--steps=1000000", f"--out={tmp_path}"]
    with two_hosts_until_sigterm(tmp_path / "metrics.csv", "training.finetune", *flags):
        assert not list(tmp_path.glob("checkpoints/*"))
    (saved,) = tmp_path.glob("checkpoints/*")
    assert saved.name == read_csv(tmp_path / "metrics.csv")[-1]["step"]


@pytest.mark.slow
def test_a_t5_run_resumes_where_its_head_is_drawn_differently(tmp_path, byt5_tiny, monkeypatch):
    settings = {"init": byt5_tiny, "steps": 4, "checkpoint_minutes": 0}
    seen, record = [], tmp_path / "training.json"

    def stop_at_2(step, history):
        seen.append((step, [path.name for path in tmp_path.glob("checkpoints/*")]))
        if step == 2:
            raise RuntimeError("cut off")

    with pytest.raises(RuntimeError, match="cut off"):
        so.train(tmp_path, progress=stop_at_2, **settings)
    make_plan = functools.partial(plan.TrainingPlan, tmp_path, plan.TrainingOptions(**settings))
    made = make_plan()
    # The arrays, not the files: orbax's index varies in size, and can outweigh so small a model.
    with ocp.StandardCheckpointer() as reader:
        stored = reader.restore(tmp_path / "checkpoints/2/state")
    assert made.disk_bytes[0] == sum(array.nbytes for array in stored.values())
    rngs = nnx.Rngs
    monkeypatch.setattr(nnx, "Rngs", lambda seed: rngs(seed + 1))
    assert make_plan().settings == made.settings
    assert weights.digest(make_plan().model) != weights.digest(made.model)

    # Release 0.1.0 stored the digest of the whole model. Other frozen weights are still noticed.
    record.write_text(record.read_text().replace(made.settings["init"], weights.digest(made.model)))
    other = make_plan()
    other.model.encoder.embedding[...] = -other.model.encoder.embedding[...]
    with pytest.raises(so.InputError, match="another --init"):
        training.run(other, stop_at_2)
    so.train(tmp_path, progress=stop_at_2, **settings)
    assert seen == [(step, [str(step)]) for step in (1, 2, 3, 4)]


def test_other_settings_and_damaged_checkpoints_are_refused(unbroken, tmp_path):
    flags, done = unbroken
    shutil.copytree(done, tmp_path, dirs_exist_ok=True)
    with pytest.raises(so.InputError, match="seed=0, not 1"):
        finetune.main([*flags, "--seed=1", f"--out={tmp_path}"])
    shutil.rmtree(tmp_path / "checkpoints/60/state/d")
    said = run("training.finetune", *flags, f"--out={tmp_path}", status=1)
    assert said.splitlines()[-1].startswith("error: cannot restore") and "Traceback" not in said
    (tmp_path / "training.json").unlink()
    with pytest.raises(so.InputError, match="already holds"):
        finetune.main([*flags, f"--out={tmp_path}"])


@pytest.mark.slow
def test_the_recipe_lowers_the_loss_and_leaves_frozen_blocks_alone(tmp_path, byt5_tiny):
    model, out = tmp_path / "model", tmp_path / "out"
    finetune.main([f"--init={byt5_tiny}", "--steps=40", f"--out={model}"])
    first, last = (float(row["validation_loss"]) for row in read_csv(model / "metrics.csv"))
    assert last < first - 0.05
    after = tensors(model)
    for name, before in weights.tensors_of(byt5.load_encoder(byt5_tiny)).items():
        trains = name.startswith(("blocks.4", "blocks.5", "final_norm"))
        assert np.array_equal(after[f"encoder.{name}"], before) != trains
    saved = (model / "checkpoints/40/state/_METADATA").read_text()
    assert "blocks-4" in saved and "blocks-3" not in saved
    flags = ["--decoders=semosd_bits", "--order=0", "--ebn0=2", "--max_blocks=16"]
    bler.main([*flags, f"--prior={model}", f"--out={out}"])
    assert counts(out)[0]["model_share"] == "1"


@pytest.mark.parametrize(
    "settings", [{"model": "causal"}, {"model": "general", "dtype": "bfloat16"}]
)
@pytest.mark.smoke
def test_a_causal_model_learns_and_loads(tmp_path, settings):
    model, history = so.train(
        tmp_path, width=32, steps=12, batch_size=8, learning_rate=0.03, **settings
    )
    assert weights.digest(model) == weights.digest(so.load_causal(tmp_path))
    first, last = (row.validation_loss for row in history)
    assert last < first - 1
    the, thq = so.load_causal(tmp_path).trigram.log_probs(np.array([list(b"the"), list(b"thq")]))
    assert the > thq + 3


def test_train_names_an_unknown_setting(tmp_path):
    with pytest.raises(so.InputError, match="unknown setting 'step'"):
        so.train(tmp_path, step=3)


def test_bfloat16_gradients_are_close_to_float32():
    model = CausalModel(CausalConfig(16, 8, 64), nnx.Rngs(0))
    text = np.random.default_rng(0).integers(0, 256, (4, 12))
    gradient = nnx.jit(nnx.grad(lambda m: step.measure(m, batches.Examples((text,), text))[0]))
    exact = jax.tree.leaves(gradient(model))
    model.half_products = True
    for rough, wanted in zip(jax.tree.leaves(gradient(model)), exact, strict=True):
        assert np.linalg.norm(rough - wanted) < 0.02 * np.linalg.norm(wanted)


def test_long_rows_predict_every_byte_of_an_epoch():
    sentences = [bytes(range(33, 33 + length)) for length in (20, 222, 90, 7, 150)]
    (text,), target, _ = batches.every_byte(sentences, size=64, seed=0)(0)
    assert set(target.ravel()) == {-1, 32, *range(33, 255)}
    assert ((target == text) | (target == -1)).all()
    assert ((text[:, 0] == 33) == (target[:, 0] >= 0)).all()  # Only a start is predicted blind.


def test_batches_are_the_papers_task():
    sentences = [bytes(range(start, start + 61)) for start in range(40, 104)]
    sample = batches.denoising(
        sentences, size=64, seed=0, context_bytes=56, flip_rate=0.1, aligned=True
    )
    lengths, flips = [], []
    for index in range(20):
        (context, noisy), clean, _ = sample(index)
        rows = [bytes(row[row >= 0].tolist()) for row in np.hstack([context, clean])]
        assert sorted(row[0] for row in rows) == list(range(40, 104))  # Each once an epoch.
        assert all(sentences[row[0] - 40].ljust(64).startswith(row) for row in rows)
        lengths += map(len, rows)
        flips.append(np.unpackbits((noisy ^ clean).astype(np.uint8)).mean())
    assert set(lengths) == set(range(16, 65, 8))
    assert np.mean(flips) == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_a_step_lowers_for_accelerators(optimizer):
    recipe = step.Recipe(10, 4, 1e-4, optimizer, 0.01, freeze=1)
    graph, trained, frozen = nnx.split(Denoiser(TINY, nnx.Rngs(0)), recipe.trains, ...)
    transform = step.make_optimizer(recipe)
    leaves, structure = jax.tree.flatten(
        (step.TrainState(trained, transform.init(trained)), frozen)
    )
    batch = batches.Examples((np.ones((4, 12), int), np.ones((4, 8), int)), np.ones((4, 8), int))
    update = functools.partial(step.update_program(graph, recipe), batch=batch, step=0)
    flat = jax.jit(lambda leaves: jax.tree.leaves(update(*jax.tree.unflatten(structure, leaves))))
    exported = jax.export.export(flat, platforms=("tpu", "cuda"))(leaves)
    assert exported.platforms == ("tpu", "cuda") and "dot_general" in exported.mlir_module()


@pytest.mark.slow
def test_training_from_a_bundled_model_leaves_that_model_whole(tmp_path):
    text = np.array([list(b"A dog runs in the park. ")])
    before = so.load_denoiser("quick")(text[:, :16], text[:, 16:])
    so.train(tmp_path, init="quick", steps=1, batch_size=2)
    assert (so.load_denoiser("quick")(text[:, :16], text[:, 16:]) == before).all()
