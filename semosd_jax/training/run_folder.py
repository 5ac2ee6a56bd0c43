"""The files of a training run: its settings, checkpoints, metrics and held-out sentences."""

import contextlib
import json
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.runtime import devices
from semosd_jax.training.step import TrainState

TRAINING_VERSION = 1
HELD_OUT_FILE = "held_out_sentences.jsonl"  # Not lines, since a sentence may hold line breaks.
ENCODER_MARK = "encoder-"  # Starts the setting `init` where that is a digest of a T5 encoder alone.


class Metrics(NamedTuple):
    """A row of `metrics.csv`. Losses are in nats a byte."""

    step: int
    train_loss: float
    validation_loss: float
    validation_accuracy: float
    seconds: float


def claim(out: Path, settings: dict[str, Any]) -> bool:
    """Records a run's settings in the folder `out`, or checks them against those recorded there.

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


def write_metrics(out: Path, history: list[Metrics]) -> None:
    """Writes `metrics.csv`, on the leading process alone."""
    if devices.is_leader():
        files.write_csv(out / "metrics.csv", Metrics._fields, history)


def write_held_out(out: Path, sentences: Sequence[bytes]) -> None:
    """Writes the validation sentences as a corpus that a sweep can send."""
    lines = (json.dumps({"text": text.decode(errors="replace")}) + "\n" for text in sentences)
    files.write_bytes(out / HELD_OUT_FILE, "".join(lines).encode())


def open_checkpoints(out: Path) -> Any:
    """An orbax `CheckpointManager` that keeps the newest checkpoint of the run in `out`."""
    import orbax.checkpoint as ocp  # Slow to import, and most programs never train.

    options = ocp.CheckpointManagerOptions(
        max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    return ocp.CheckpointManager((out / "checkpoints").resolve(), options=options)


def save(manager: Any, state: TrainState, history: list[Metrics]) -> None:
    """Saves a checkpoint of the last step in `history`."""
    from orbax.checkpoint import args

    parts = args.Composite(state=args.StandardSave(_named(state)), history=args.JsonSave(history))
    manager.save(history[-1].step, args=parts, force=True)


def restore(manager: Any, like: TrainState) -> tuple[TrainState, list[Metrics]]:
    """The state and history of the newest checkpoint, laid out over the devices as `like` is."""
    from orbax.checkpoint import args

    named = _named(like)
    wanted = args.Composite(state=args.StandardRestore(named), history=args.JsonRestore())
    try:
        with _hiding_orbax_logs():
            saved = manager.restore(manager.latest_step(), args=wanted)
        history = [Metrics(*row) for row in saved["history"]]
    except Exception as error:  # orbax and tensorstore raise many kinds for a damaged folder.
        raise InputError(
            f"cannot restore {manager.directory} ({summary(error)}): choose another --out"
        ) from None
    return jax.tree.unflatten(jax.tree.structure(like), [saved["state"][n] for n in named]), history


def _named(state: TrainState) -> dict[str, Any]:
    """The arrays by flat names, so that no checkpoint depends on flax's or optax's classes."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="-"): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


@contextlib.contextmanager
def _hiding_orbax_logs() -> Iterator[None]:
    """Hides the tracebacks of orbax's other reads when one fails and closes their event loop.

    Some come later, or at exit, so after a failure they stay hidden.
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
