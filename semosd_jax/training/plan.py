"""From the settings of a training run to its model, text and recipe."""

import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
from flax import nnx

from semosd_jax.errors import InputError, check_choice, check_integer, check_range
from semosd_jax.io import files, paths
from semosd_jax.priors import byt5, weights
from semosd_jax.priors.causal import CausalConfig, CausalModel
from semosd_jax.priors.denoiser import Denoiser, DenoiserConfig
from semosd_jax.priors.t5 import T5Config
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import CONTEXT_BYTES
from semosd_jax.text.corpus import Corpus, load_corpus
from semosd_jax.training import batches
from semosd_jax.training.step import Recipe, make_optimizer

VALIDATION_EXAMPLES = 4096
HELD_OUT_FILE = "held_out_sentences.jsonl"  # Not lines, since a sentence may hold line breaks.
ENCODER_MARK = "encoder-"  # Before a digest of a T5 checkpoint alone.
FINE_TUNING = Recipe(0, 32, 1e-4, "adamw", 0.01, freeze=4)  # The paper's.

# Each kind of model from scratch: its shape and its recipe, whose steps are still to be set.
_SCRATCH: dict[str, tuple[Any, Recipe]] = {
    "denoiser": (DenoiserConfig(), Recipe(0, 128, 5e-3, "muon", 0.05)),
    "causal": (CausalConfig(), Recipe(0, 64, 5e-3, "muon", 0.1)),
    "general": (CausalConfig(384, 96, 98_304, 0.0, 0.15), Recipe(0, 128, 4e-3, "muon", 0.03)),
}


class Plan(NamedTuple):
    """A training run, checked and ready. `settings` are what a resumed run must repeat."""

    model: Denoiser | CausalModel
    recipe: Recipe
    corpus: Corpus
    validation: Corpus
    settings: dict[str, Any]
    out: Path
    half: bool
    checkpoint_every: int | None
    checkpoint_minutes: float

    @property
    def parameters(self) -> int:
        """How many the model has."""
        return sum(leaf.size for leaf in jax.tree.leaves(nnx.state(self.model, nnx.Param)))

    @property
    def disk_bytes(self) -> tuple[int, int]:
        """Of a checkpoint, which leaves out frozen weights, and of the finished model."""
        trained = jax.eval_shape(lambda x: x, nnx.state(self.model, self.recipe.trains))
        state = trained, jax.eval_shape(make_optimizer(self.recipe).init, trained)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
        return size, self.parameters * (2 if self.half else 4)


def make_plan(
    out: files.PathLike,
    *,
    model: str = "denoiser",
    init: files.PathLike = "scratch",
    corpus: files.PathLike = "demo",
    validation: files.PathLike | None = None,
    sentence_bytes: tuple[int, int] | None = None,
    encoding: str | None = None,
    column: str | int | None = None,
    epochs: float = 5.0,
    steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    optimizer: str | None = None,
    width: int | None = None,
    context_bytes: int | None = None,
    flip_rate: float = 0.1,
    freeze: int | None = None,
    dtype: str = "float32",
    half: bool = False,
    checkpoint_every: int | None = None,
    checkpoint_minutes: float = 10.0,
    seed: int = 0,
) -> Plan:
    """The keywords are the flags of `training.finetune`. Nothing is written yet."""
    check_choice("--model", model, tuple(_SCRATCH))
    check_choice("--dtype", dtype, ("float32", "bfloat16"))
    check_integer("--seed", seed, 0, 2**31 - 1)
    check_integer("--steps", 1 if steps is None else steps, 1)
    check_integer("--checkpoint_every", 1 if checkpoint_every is None else checkpoint_every, 1)
    check_range("--checkpoint_minutes", checkpoint_minutes, 0, 1e7)
    check_range("--epochs", epochs, 1e-6, 1e6)
    check_range("--flip_rate", flip_rate, 0, 0.5)
    folder = paths.local(out)
    reading = {"sentence_bytes": sentence_bytes, "encoding": encoding, "column": column}
    text, held_out = _corpora(corpus, validation, reading)
    start, from_t5 = _initial_model(model, init, width, dtype, seed)
    if context_bytes is not None:
        if not isinstance(start, Denoiser):
            raise InputError("--context_bytes applies only to a denoiser")
        start.config = dataclasses.replace(start.config, context_bytes=context_bytes)
    recipe = FINE_TUNING if from_t5 else dataclasses.replace(FINE_TUNING, freeze=0)
    given: dict[str, Any] = {
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "optimizer": optimizer,
        "freeze": freeze,
    }
    recipe = dataclasses.replace(
        _SCRATCH[model][1] if init == "scratch" else recipe,
        flip_rate=flip_rate,
        seed=seed,
        **{name: value for name, value in given.items() if value is not None},
    )
    _check_recipe(recipe, start)
    steps = steps or math.ceil(epochs * len(text.sentences) / recipe.batch_size)
    recipe = dataclasses.replace(recipe, steps=steps)
    settings = {
        "model": model,
        **dataclasses.asdict(recipe),
        "corpus": text.digest,
        "validation": held_out.digest,
        "init": "scratch" if init == "scratch" else _digest(start, from_t5),
        "width": width,
        "context_bytes": context_bytes,
    }
    return Plan(
        start, recipe, text, held_out, settings, folder, half, checkpoint_every, checkpoint_minutes
    )


def _digest(start: Any, from_t5: bool) -> str:
    """A new head is left out: it is drawn at random, and other hardware rounds it differently."""
    return ENCODER_MARK + weights.digest(start.encoder) if from_t5 else weights.digest(start)


def _initial_model(
    kind: str, init: files.PathLike, width: int | None, dtype: str, seed: int
) -> tuple[Denoiser | CausalModel, bool]:
    """The model to start from, and whether it came from a T5 checkpoint."""
    rngs, config = nnx.Rngs(seed), _SCRATCH[kind][0]
    if width is not None and (kind == "denoiser" or init != "scratch"):
        raise InputError("--width applies only to a causal or general model from scratch")
    if kind != "denoiser":
        config = config if width is None else dataclasses.replace(config, width=width)
        causal = CausalModel(config, rngs) if init == "scratch" else weights.load_causal(init)
        if dtype == "bfloat16":
            causal.half_products = True
        return causal, False
    if init in ("scratch", *weights.BUNDLED["denoiser"]) or weights.is_model_folder(init):
        if dtype != "float32":
            raise InputError("--dtype applies to a denoiser only when --init names a T5 checkpoint")
        return Denoiser(config, rngs) if init == "scratch" else weights.load_denoiser(init), False
    encoder = byt5.load_encoder(init, dtype)
    denoiser = unfilled_denoiser(encoder.config)
    denoiser.encoder = encoder
    denoiser.head = nnx.Linear(encoder.config.d_model, 256, rngs=rngs)
    return denoiser, True


def unfilled_denoiser(encoder: T5Config) -> Denoiser:
    """The denoiser around a pretrained encoder, with shapes in place of its arrays."""
    config = DenoiserConfig(encoder, CONTEXT_BYTES - batches.BLOCK_BYTES, bit_features=False)
    return nnx.eval_shape(lambda: Denoiser(config, nnx.Rngs(0)))


def _corpora(
    source: files.PathLike, validation: files.PathLike | None, reading: dict[str, Any]
) -> tuple[Corpus, Corpus]:
    """Training and validation sentences, with none in both."""
    corpus = load_corpus(source, split="train", **reading)
    if validation or source == "snli":
        held_out = load_corpus(validation or "snli", split="validation", **reading)
    else:
        every = max(10, len(corpus.sentences) // VALIDATION_EXAMPLES)
        held_out = Corpus("held out", corpus.sentences[::every], len(corpus.sentences))
    held = set(held_out.sentences)
    kept = tuple(sentence for sentence in corpus.sentences if sentence not in held)
    if not kept:
        raise InputError(f"no sentence of {corpus.name} is left once validation has its own")
    return dataclasses.replace(corpus, sentences=kept), held_out


def _check_recipe(recipe: Recipe, model: Denoiser | CausalModel) -> None:
    check_integer("--batch_size", recipe.batch_size, 1, 2**16)
    if recipe.batch_size % (count := len(devices.in_use())):
        raise InputError(f"--batch_size must be a multiple of the {count} devices")
    check_choice("--optimizer", recipe.optimizer, ("adamw", "muon"))
    check_range("--learning_rate", recipe.learning_rate, 1e-12, 1)
    layers = model.config.encoder.num_layers if isinstance(model, Denoiser) else 0
    check_integer("--freeze", recipe.freeze, 0, layers)
