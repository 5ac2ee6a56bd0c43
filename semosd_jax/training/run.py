"""The training loop: sharded over all devices, checkpointed, and resumed by running it again."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from semosd_jax.errors import InputError, check_choice
from semosd_jax.io import files
from semosd_jax.priors.causal import CausalModel
from semosd_jax.priors.denoiser import Denoiser
from semosd_jax.priors.pretrained.model import Pretrained
from semosd_jax.priors.weights import save_model
from semosd_jax.runtime import devices
from semosd_jax.training import batches, run_folder
from semosd_jax.training.plan import TrainingOptions, TrainingPlan
from semosd_jax.training.run_folder import Metrics
from semosd_jax.training.step import TrainState, make_optimizer, measure, update_program

_VALIDATE_EVERY = 250  # Steps.

Progress = Callable[[int, list[Metrics]], None]


class Trained(NamedTuple):
    """The finished model, and the rows of its `metrics.csv`."""

    model: Denoiser | CausalModel | Pretrained
    history: list[Metrics]


def train(out: files.PathLike, *, progress: Progress | None = None, **settings: Any) -> Trained:
    """Trains a model and saves it. Returns `(model, history)`. The same call resumes.

    Args:
      out: The folder for the run and the finished model.
      progress: Called after each step with its number and the history so far.
      **settings: The flags of `training.finetune`, such as `model="causal"`, `corpus="my.txt"` or
        `steps=2000`. `sentence_bytes` is `(low, high)` or None.
    """
    for name in settings:
        check_choice("setting", name, TrainingOptions._fields)
    return run(TrainingPlan(out, TrainingOptions(**settings)), progress or (lambda *_: None))


def run(plan: TrainingPlan, progress: Progress) -> Trained:
    """Carries out a plan from its newest checkpoint, and saves the finished model."""
    model, history = _optimise(plan, progress)
    model = nnx.clone(jax.device_put(jax.device_get(model)))
    if isinstance(model, CausalModel):
        vars(model).pop("half_products", None)
        model.trigram.fit(batches.running_text(plan.corpus.sentences, np.random.default_rng(0)))
    if start := plan.pretrained:
        origin = start.origin._replace(is_replaced=plan.saves_all)
        model = dataclasses.replace(start, transformer=model, origin=origin)
    if devices.is_leader():
        save = Pretrained.save if start else save_model
        save(model, plan.out, plan.options.half)
        run_folder.write_held_out(plan.out, plan.validation.sentences)
    return Trained(model, history)


def _optimise(plan: TrainingPlan, progress: Progress) -> tuple[Any, list[Metrics]]:
    """Takes the steps that are left. If `progress` interrupts or exits, saves a checkpoint."""
    recipe, out, every = plan.recipe, plan.out, plan.options.checkpoint_every
    sampler, validation = plan.sampler(), plan.validation_batches()
    is_same_start = devices.from_leader(lambda: run_folder.claim(out, plan.settings))
    parts: Any = nnx.split(plan.model, recipe.trains, ...)
    graph, weights, frozen = parts
    weights, frozen = devices.place((weights, frozen), devices.EVERYWHERE)
    replicated = jax.jit(out_shardings=jax.NamedSharding(devices.mesh(), devices.EVERYWHERE))
    # A step reuses its state's buffers, and a bundled model shares its own with every decoder.
    weights = replicated(lambda own: jax.tree.map(jax.numpy.copy, own))(weights)
    state = TrainState(weights, replicated(make_optimizer(recipe).init)(weights))
    update, evaluate = update_program(graph, recipe), replicated(measure)

    def validate() -> tuple[float, float]:
        model = nnx.merge(graph, state.weights, frozen)
        sums = [np.asarray(evaluate(model, devices.place(b, devices.BATCH))) for b in validation]
        nats, right, count = np.sum(sums, 0, dtype=float)
        return float(nats / count), float(right / count)

    with run_folder.open_checkpoints(out) as manager:
        if manager.latest_step() is None:
            history = [Metrics(0, math.nan, *validate(), 0.0)]
        else:
            state, history = run_folder.restore(manager, state)
            # The checkpoint lacks the frozen weights, and with others it would do far worse.
            before = history[-1].validation_loss
            if not (is_same_start or math.isclose(validate()[0], before, rel_tol=0.01)):
                raise InputError(
                    f"{out} was started from another --init: repeat it, or choose another --out"
                )
        saved = time.monotonic()
        started, losses = saved - history[-1].seconds, list[float]()

        def record(done: int, save: bool) -> None:
            nonlocal saved
            if history[-1].step < done:
                seconds = time.monotonic() - started
                history.append(Metrics(done, float(np.mean(losses)), *validate(), seconds))
                losses.clear()
            if save and manager.latest_step() != done:
                run_folder.save(manager, state, history)
                saved = time.monotonic()
            run_folder.write_metrics(out, history)

        for step in range(history[-1].step, recipe.steps):
            state, loss = update(state, frozen, devices.place(sampler(step), devices.BATCH), step)
            losses.append(float(loss))
            if not math.isfinite(losses[-1]):
                raise InputError(f"the loss is {loss} at step {step}: lower --learning_rate")
            done, minutes = step + 1, (time.monotonic() - saved) / 60
            is_late = devices.largest(minutes >= plan.options.checkpoint_minutes)
            save = bool(is_late or done == recipe.steps or (every and not done % every))
            if save or not done % (every or _VALIDATE_EVERY):
                record(done, save)
            try:
                progress(done, history)
            except (KeyboardInterrupt, SystemExit):
                record(done, True)
                raise
    run_folder.write_metrics(out, history)
    return nnx.merge(graph, state.weights, frozen), history
