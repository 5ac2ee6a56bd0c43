"""The training loop: sharded over all devices, checkpointed, and resumed by running it again."""

import contextlib
import logging
import math
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.runtime import devices
from semosd_jax.training import step as steps
from semosd_jax.training.batches import Batch, Sampler
from semosd_jax.training.plan import ENCODER_MARK, HELD_OUT_FILE, Plan

TRAINING_VERSION = 1
_VALIDATE_EVERY = 250  # Steps.


class Metrics(NamedTuple):
    """A row of `metrics.csv`. Losses are in nats a byte."""

    step: int
    train_loss: float
    validation_loss: float
    validation_accuracy: float
    seconds: float


def claim_folder(out: Path, settings: dict[str, Any]) -> bool:
    """Marks `out` as this run's, or checks that it already is.

    Returns whether the starting model is known to be the same. Release 0.1.0 took a digest of a T5
    checkpoint with its random head, which other hardware cannot repeat.
    """
    record = out / "training.json"
    if record.exists():
        stored = files.read_versioned(record, "training", TRAINING_VERSION).get("settings")
        old = str(stored.get("init")) if isinstance(stored, dict) else ""
        is_old_digest = bool(re.fullmatch("[0-9a-f]{16}", old))
        unknown = is_old_digest and settings["init"].startswith(ENCODER_MARK)
        files.check_same_settings(out, stored, settings | {"init": old} if unknown else settings)
        return not unknown
    written = "config.json", "checkpoints", "metrics.csv", HELD_OUT_FILE
    if any((out / name).exists() for name in written):
        raise InputError(f"{out} already holds a model or run: choose another --out")
    files.write_versioned(record, "training", TRAINING_VERSION, {"settings": settings})
    return True


def update_program(graph: nnx.GraphDef, recipe: steps.Recipe) -> Any:
    """One step on all devices: `(state, frozen, batch, step) -> (state, loss)`."""
    optimizer = steps.make_optimizer(recipe)

    def update(state: steps.TrainState, frozen: Any, batch: Batch, step: int) -> Any:
        key = jax.random.fold_in(jax.random.key(recipe.seed), step)
        return steps.train_step(graph, optimizer, state, frozen, batch, key)

    everywhere = jax.NamedSharding(devices.mesh(), devices.EVERYWHERE)
    return jax.jit(update, donate_argnums=0, out_shardings=everywhere)


def train(
    plan: Plan,
    sampler: Sampler,
    validation: Sequence[Batch],
    on_step: Callable[[int, list[Metrics]], None],
) -> tuple[Any, list[Metrics]]:
    """Trains from the newest checkpoint; returns the model and its history.

    If `on_step` raises KeyboardInterrupt or SystemExit, a checkpoint is saved first.
    """
    import orbax.checkpoint as ocp  # Slow to import, and most programs never train.

    recipe, out, every = plan.recipe, plan.out, plan.checkpoint_every
    is_same_start = devices.from_leader(lambda: claim_folder(out, plan.settings))
    parts: Any = nnx.split(plan.model, recipe.trains, ...)
    graph, weights, frozen = parts
    optimizer = steps.make_optimizer(recipe)
    weights, frozen = devices.place((weights, frozen), devices.EVERYWHERE)
    everywhere = jax.NamedSharding(devices.mesh(), devices.EVERYWHERE)
    state = steps.TrainState(weights, jax.jit(optimizer.init, out_shardings=everywhere)(weights))

    update = update_program(graph, recipe)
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
            # The checkpoint lacks the frozen weights, and with others it would do far worse.
            before = history[-1].validation_loss
            if not (is_same_start or math.isclose(validate(state)[0], before, rel_tol=0.01)):
                raise InputError(
                    f"{out} was started from another --init: repeat it, or choose another --out"
                )
        saved = time.monotonic()
        started, losses = saved - history[-1].seconds, list[float]()

        def record(done: int, save: bool) -> None:
            nonlocal saved
            if history[-1].step < done:
                seconds = time.monotonic() - started
                history.append(Metrics(done, float(np.mean(losses)), *validate(state), seconds))
                losses.clear()
            if save and manager.latest_step() != done:
                arrays, rows = ocp.args.StandardSave(_named(state)), ocp.args.JsonSave(history)
                manager.save(done, args=ocp.args.Composite(state=arrays, history=rows), force=True)
                saved = time.monotonic()
            _write_metrics(out, history)

        for step in range(history[-1].step, recipe.steps):
            state, loss = update(state, frozen, devices.place(sampler(step), devices.BATCH), step)
            losses.append(float(loss))
            if not math.isfinite(losses[-1]):
                raise InputError(f"the loss is {loss} at step {step}: lower --learning_rate")
            done = step + 1
            is_late = devices.largest(time.monotonic() - saved >= 60 * plan.checkpoint_minutes)
            save = bool(is_late or done == recipe.steps or (every and not done % every))
            if save or not done % (every or _VALIDATE_EVERY):
                record(done, save)
            try:
                on_step(done, history)
            except (KeyboardInterrupt, SystemExit):
                record(done, True)
                raise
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
    import orbax.checkpoint as ocp

    named = _named(like)
    arrays, rows = ocp.args.StandardRestore(named), ocp.args.JsonRestore()
    wanted = ocp.args.Composite(state=arrays, history=rows)
    try:
        with _late_reads_hushed():
            saved = manager.restore(manager.latest_step(), args=wanted)
        history = [Metrics(*row) for row in saved["history"]]
    except Exception as error:  # orbax and tensorstore raise many kinds for a damaged folder.
        raise InputError(
            f"cannot restore {manager.directory} ({summary(error)}): choose another --out"
        ) from None
    return jax.tree.unflatten(jax.tree.structure(like), [saved["state"][n] for n in named]), history


@contextlib.contextmanager
def _late_reads_hushed() -> Iterator[None]:
    """When one read fails orbax closes its event loop, and the others report later, or at exit.

    So after a failure the hush stays.
    """
    report, logger = sys.unraisablehook, logging.getLogger("asyncio")

    def report_others(event: Any) -> None:
        if str(event.exc_value) != "Event loop is closed":
            report(event)

    def is_other(record: logging.LogRecord) -> bool:
        return not re.search("orbax|tensorstore|driver: ", f"{record.msg} {record.exc_info}")

    sys.unraisablehook = report_others
    logger.addFilter(is_other)
    try:
        yield
    except Exception:
        warnings.filterwarnings("ignore", "coroutine .* was never awaited", RuntimeWarning)
        raise
    sys.unraisablehook = report
    logger.removeFilter(is_other)


def _write_metrics(out: Path, history: list[Metrics]) -> None:
    if devices.is_leader():
        files.write_csv(out / "metrics.csv", Metrics._fields, history)
