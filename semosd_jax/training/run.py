"""Training in one call."""

import inspect
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from semosd_jax.errors import check_choice
from semosd_jax.io import files
from semosd_jax.priors import weights
from semosd_jax.priors.causal import CausalModel
from semosd_jax.priors.denoiser import Denoiser
from semosd_jax.runtime import devices
from semosd_jax.text.corpus import Corpus
from semosd_jax.training import batches, loop
from semosd_jax.training.plan import HELD_OUT_FILE, VALIDATION_EXAMPLES, Plan, make_plan

Progress = Callable[[int, list[loop.Metrics]], None]


class Trained(NamedTuple):
    """The finished model, and the rows of its `metrics.csv`."""

    model: Denoiser | CausalModel
    history: list[loop.Metrics]


def train(out: files.PathLike, *, progress: Progress | None = None, **settings: Any) -> Trained:
    """Trains a byte model and saves it. Returns `(model, history)`. The same call resumes.

    Args:
      out: The folder for the run and the finished model.
      progress: Called after each step with its number and the history so far.
      **settings: The flags of `training.finetune`, such as `model="causal"`, `corpus="my.txt"` or
        `steps=2000`. `sentence_bytes` is `(low, high)` or None.
    """
    for name in settings:
        check_choice("setting", name, tuple(inspect.signature(make_plan).parameters)[1:])
    return run(make_plan(out, **settings), progress or (lambda *_: None))


def run(plan: Plan, progress: Progress) -> Trained:
    """Carries out a plan from its newest checkpoint."""
    recipe, held_out = plan.recipe, plan.validation
    sampler = _sampler(plan, plan.corpus, recipe.seed, aligned=recipe.optimizer == "adamw")
    if isinstance(plan.model, CausalModel):
        probe = batches.whole_sentences(held_out.sentences, size=recipe.batch_size)
    else:
        probe = _sampler(plan, held_out, 0, aligned=True)
    count = math.ceil(min(len(held_out.sentences), VALIDATION_EXAMPLES) / recipe.batch_size)
    validation = [probe(index) for index in range(count)]
    model, history = loop.train(plan, sampler, validation, progress)
    model = nnx.clone(jax.device_put(jax.device_get(model)))
    if isinstance(model, CausalModel):
        vars(model).pop("half_products", None)
        model.trigram.fit(batches.running_text(plan.corpus.sentences, np.random.default_rng(0)))
    if devices.is_leader():
        weights.save_model(model, plan.out, plan.half)
        texts = (own.decode(errors="replace") for own in held_out.sentences)
        lines = (json.dumps({"text": text}) + "\n" for text in texts)
        files.write_bytes(plan.out / HELD_OUT_FILE, "".join(lines).encode())
    return Trained(model, history)


def _sampler(plan: Plan, corpus: Corpus, seed: int, *, aligned: bool) -> batches.Sampler:
    size = plan.recipe.batch_size
    if isinstance(plan.model, CausalModel):
        rows = batches.every_byte if plan.settings["model"] == "general" else batches.next_byte
        return rows(corpus.sentences, size=size, seed=seed)
    return batches.denoising(
        corpus.sentences,
        size=size,
        seed=seed,
        context_bytes=plan.model.config.context_bytes,
        flip_rate=plan.recipe.flip_rate,
        aligned=aligned,
    )
