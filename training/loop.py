"""The training loop: sharded over all devices, checkpointed, and resumed by running it again."""

import functools
import math
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp
from flax import nnx

from semosd_jax import devices, files
from semosd_jax.errors import InputError, summary
from semosd_jax.montecarlo.results import write_csv
from training import step as steps
from training.batches import Batch, Sampler

TRAINING_VERSION = 1


class Metrics(NamedTuple):
    """A row of `metrics.csv`. Losses are in nats a byte."""

    step: int
    train_loss: float
    validation_loss: float
    validation_accuracy: float
    seconds: float


def claim_folder(out: Path, settings: dict[str, Any]) -> None:
    """Marks `out` as this run's, or checks that it already is."""
    record = out / "training.json"
    if record.exists():
        stored = files.read_versioned(record, "training", TRAINING_VERSION)
        files.check_same_settings(out, stored.get("settings"), settings)
    elif any((out / name).exists() for name in ("config.json", "checkpoints", "metrics.csv")):
        raise InputError(f"{out} already holds a model or run: choose another --out")
    else:
        files.write_versioned(record, "training", TRAINING_VERSION, {"settings": settings})


def train(
    model: nnx.Module,
    recipe: steps.Recipe,
    sampler: Sampler,
    validation: Sequence[Batch],
    out: Path,
    checkpoint_every: int,
    on_step: Callable[[int, list[Metrics]], None],
) -> tuple[Any, list[Metrics]]:
    """Trains `model` from the newest checkpoint in `out`; returns the result and its history."""
    parts: Any = nnx.split(model, recipe.trains, ...)
    graph, weights, frozen = parts
    optimizer = steps.make_optimizer(recipe)
    weights, frozen = devices.place((weights, frozen), devices.EVERYWHERE)
    everywhere = jax.NamedSharding(devices.mesh(), devices.EVERYWHERE)
    state = steps.TrainState(weights, jax.jit(optimizer.init, out_shardings=everywhere)(weights))

    @functools.partial(jax.jit, donate_argnums=0, out_shardings=everywhere)
    def update(state: steps.TrainState, frozen: Any, batch: Batch, step: int) -> Any:
        key = jax.random.fold_in(jax.random.key(recipe.seed), step)
        return steps.train_step(graph, optimizer, state, frozen, batch, key)

    measure = jax.jit(steps.measure, out_shardings=everywhere)

    def validate(state: steps.TrainState) -> tuple[float, float]:
        current = nnx.merge(graph, state.weights, frozen)
        sums = [np.asarray(measure(current, devices.place(b, devices.BATCH))) for b in validation]
        nats, right, count = np.sum(sums, 0, dtype=float)
        return float(nats / count), float(right / count)

    options = ocp.CheckpointManagerOptions(
        max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    with ocp.CheckpointManager((out / "checkpoints").resolve(), options=options) as manager:
        if manager.latest_step() is None:
            history = [Metrics(0, math.nan, *validate(state), 0.0)]
        else:
            state, history = _restore(manager, state)
        started, losses = time.monotonic() - history[-1].seconds, []
        for step in range(history[-1].step, recipe.steps):
            state, loss = update(state, frozen, devices.place(sampler(step), devices.BATCH), step)
            losses.append(float(loss))
            if not math.isfinite(losses[-1]):
                raise InputError(f"the loss is {loss} at step {step}: lower --learning_rate")
            done = step + 1
            if done % checkpoint_every == 0 or done == recipe.steps:
                seconds = time.monotonic() - started
                history.append(Metrics(done, float(np.mean(losses)), *validate(state), seconds))
                losses = []
                arrays, record = ocp.args.StandardSave(_named(state)), ocp.args.JsonSave(history)
                manager.save(done, args=ocp.args.Composite(state=arrays, history=record))
                _write_metrics(out, history)
            on_step(done, history)
    _write_metrics(out, history)
    return nnx.merge(graph, state.weights, frozen), history


def _named(state: steps.TrainState) -> dict[str, Any]:
    """Flat names, so that a checkpoint does not depend on flax's or optax's container classes."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="-"): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _restore(manager: Any, like: steps.TrainState) -> tuple[steps.TrainState, list[Metrics]]:
    """The newest checkpoint, laid out over today's devices."""
    named = _named(like)
    wanted = ocp.args.Composite(
        state=ocp.args.StandardRestore(named), history=ocp.args.JsonRestore()
    )
    report = sys.unraisablehook

    def ignore_late_reads(event: Any) -> None:
        """When one read fails orbax closes its event loop, and the others then trip over that."""
        if str(event.exc_value) != "Event loop is closed":
            report(event)

    sys.unraisablehook = ignore_late_reads
    try:
        saved = manager.restore(manager.latest_step(), args=wanted)
        history = [Metrics(*row) for row in saved["history"]]
    except Exception as error:  # orbax and tensorstore raise many kinds for a damaged folder.
        raise InputError(
            f"cannot restore {manager.directory} ({summary(error)}): choose another --out"
        ) from None
    sys.unraisablehook = report
    return jax.tree.unflatten(jax.tree.structure(like), [saved["state"][n] for n in named]), history


def _write_metrics(out: Path, history: list[Metrics]) -> None:
    if devices.is_leader():
        write_csv(out / "metrics.csv", Metrics._fields, history)
