"""Trains a model, from scratch or from a pretrained one. Run it again to resume.

python -m training.finetune --init=google/byt5-small --corpus=snli --out=runs/byt5
python -m training.finetune --model=causal --corpus=sentences.txt --out=runs/causal
python -m training.finetune --model=causal --init=HuggingFaceTB/SmolLM2-135M --steps=500
"""

import os
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

from semosd_jax.cli import flags, hardware, options, process, stopping, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.runtime import devices
from semosd_jax.training import run
from semosd_jax.training.plan import TrainingOptions, TrainingPlan
from semosd_jax.training.run_folder import HELD_OUT_FILE, Metrics

FLAGS = {
    "model": Flag(str, "denoiser", "denoiser (for --prior); causal or general (for --lm)."),
    "init": Flag(str, "scratch", "scratch, or the hub id or folder of ByT5 or of a causal model."),
    "lora_rank": Flag(int, None, "Of a pretrained causal model's adapters (8). 0 trains it all."),
    **options.shared("corpus", "encoding", "column"),
    "sentence_bytes": Flag(str, "all", "Keep sentences of LOW:HIGH bytes, or all."),
    "validation": Flag(
        str, None, "Corpus to validate on. Default: SNLI's split, else a part of --corpus held out."
    ),
    "epochs": Flag(float, 5.0, "Passes over the sentences, unless --steps is given."),
    "steps": Flag(int, None, "Optimiser steps."),
    "batch_size": Flag(int, None, "Default: 32, or 8 rows of tokens; from scratch 128, causal 64."),
    "learning_rate": Flag(
        float, None, "Default: 1e-4, LoRA 2e-3; from scratch 5e-3, general 4e-3."
    ),
    "optimizer": Flag(str, None, "adamw, or with a rate that decays, adamw_decay or muon."),
    "context_bytes": Flag(int, None, "How much of the text before a block a denoiser reads."),
    "width": Flag(int, None, "The size of a new causal or general model's GRU. Default: 384."),
    "flip_rate": Flag(float, 0.1, "Share of a noisy block's bits that are flipped."),
    "freeze": Flag(int, None, "Bottom blocks left as loaded. Default: 4 of a T5 checkpoint."),
    "dtype": Flag(str, "float32", "A T5 checkpoint or GRU multiplies in float32 or bfloat16."),
    "half": Flag(bool, False, "Store the finished model's weights as float16."),
    "checkpoint_every": Flag(int, None, "Also validate and save after every so many steps."),
    "checkpoint_minutes": Flag(float, 10.0, "Time between checkpoints."),
    **options.shared("seed", "out", *options.HARDWARE),
}


def _show(row: Metrics) -> str:
    return f"validation {row.validation_loss:.4f} nats a byte, {row.validation_accuracy:.1%} right"


def _sweep_command(model: str, out: Path) -> str:
    """The shell command that sweeps the saved model over the sentences that were held out."""
    # A bare name might be a bundled model's.
    where = os.path.join(os.curdir, out) if str(out) == out.name else str(out)
    own = [f"--prior={where}"] if model == "denoiser" else ["--decoders=map", f"--lm={where}"]
    text = [f"--corpus={out / HELD_OUT_FILE}", "--column=text", "--sentence_bytes=all"]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["python", "-m", "sims.bler", *own, *text])


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS)
    hardware.claim(args)
    args.sentence_bytes = options.parse_sentence_bytes(args.sentence_bytes)
    given = TrainingOptions(*(getattr(args, name) for name in TrainingOptions._fields))
    plan = TrainingPlan(args.out or f"runs/{args.model}", given)
    terminal.say(f"Model: {args.model} from {args.init}, {plan.parameters:,} parameters")
    terminal.say(f"Corpus: {plan.corpus}\nValidation: {plan.validation}")
    steps, size = plan.recipe.steps, plan.recipe.batch_size
    terminal.say(f"{steps:,} steps of {size} on {len(devices.in_use())} device(s)")
    checkpoint, model = (size / 1e6 for size in plan.disk_bytes)
    terminal.say(
        f"Space: {2 * checkpoint + model:,.0f} MB, for the model and two checkpoints of "
        f"{checkpoint:,.0f} MB. One is replaced every {args.checkpoint_minutes:g} minutes"
    )
    with terminal.progress(total=steps, unit="step") as bar, stopping.between_steps() as check:

        def on_step(step: int, history: list[Metrics]) -> None:
            if not bar.n and step > 1:
                terminal.say(f"Resumed after step {step - 1:,}")
            bar.update(step - bar.n)
            if (last := history[-1]).step == step:
                terminal.say(f"step {step:,}: train {last.train_loss:.4f}, {_show(last)}")
            check()

        history = run.run(plan, on_step).history
    terminal.say(f"Before: {_show(history[0])}\nAfter:  {_show(history[-1])}")
    terminal.say(f"Saved. Try it: {_sweep_command(args.model, plan.out)}")
    seen = "" if args.init == "scratch" else f", but {args.init} may have seen them"
    terminal.say(
        f"That sweep sends the {len(plan.validation.sentences):,} validation sentences. This run "
        f"neither trained on them nor chose a checkpoint by them{seen}."
    )
    if args.corpus == "demo":
        terminal.say("The demo corpus only shows the steps; a useful model needs a larger one.")


if __name__ == "__main__":
    process.run(main)
