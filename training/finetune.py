"""Trains a byte model, from scratch or from ByT5. Run it again to resume.

python -m training.finetune --init=google/byt5-small --corpus=snli --out=runs/byt5
python -m training.finetune --model=causal --corpus=sentences.txt --out=runs/causal
"""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from flax import nnx

from semosd_jax import devices
from semosd_jax.errors import InputError, check_choice, check_integer, check_range
from semosd_jax.priors import byt5, weights
from semosd_jax.priors.causal import CausalConfig, CausalModel
from semosd_jax.priors.denoiser import Denoiser, DenoiserConfig
from semosd_jax.text.blocks import CONTEXT_BYTES
from semosd_jax.text.corpus import Corpus, load_corpus
from sims import cli, options
from sims.cli import Flag
from training import batches, loop
from training.step import Recipe

FLAGS = {
    "model": Flag(str, "denoiser", "denoiser (for --prior) or causal (for --lm)."),
    "init": Flag(
        str, "scratch", "scratch, a hub id such as google/byt5-small, or a folder of either kind."
    ),
    **options.shared("corpus", "encoding", sentence_bytes="all"),
    "validation": Flag(
        str, None, "Corpus to validate on. Default: SNLI's split, else a part of --corpus held out."
    ),
    "epochs": Flag(float, 5.0, "Passes over the sentences, unless --steps is given."),
    "steps": Flag(int, None, "Optimiser steps."),
    "batch_size": Flag(int, None, "Default: 32 pretrained; from scratch 128, or 64 for causal."),
    "learning_rate": Flag(float, None, "Default: 1e-4 pretrained, 5e-3 from scratch."),
    "flip_rate": Flag(float, 0.1, "Share of a noisy block's bits that are flipped."),
    "freeze": Flag(int, None, "Bottom blocks left as loaded. Default: 4 of a T5 checkpoint."),
    "dtype": Flag(str, "float32", "Of a T5 checkpoint's matrix products: float32 or bfloat16."),
    "half": Flag(bool, False, "Store the finished model's weights as float16."),
    "checkpoint_every": Flag(int, 250, "Steps between validations and checkpoints."),
    **options.shared("seed", "out", *options.HOSTS),
}

_VALIDATION_EXAMPLES = 4096


def _initial_model(args: SimpleNamespace) -> tuple[Denoiser | CausalModel, bool]:
    """The model to start from, and whether it came from a T5 checkpoint."""
    rngs, causal = nnx.Rngs(args.seed), args.model == "causal"
    if args.init == "scratch":
        model = CausalModel(CausalConfig(), rngs) if causal else Denoiser(DenoiserConfig(), rngs)
        return model, False
    if causal or weights.is_model_folder(args.init):
        return (weights.load_causal if causal else weights.load_denoiser)(args.init), False
    encoder = byt5.load_encoder(args.init, args.dtype)
    config = DenoiserConfig(encoder.config, CONTEXT_BYTES - batches.BLOCK_BYTES, bit_features=False)
    denoiser = nnx.eval_shape(lambda: Denoiser(config, nnx.Rngs(0)))
    denoiser.encoder = encoder
    denoiser.head = nnx.Linear(encoder.config.d_model, 256, rngs=rngs)
    return denoiser, True


def _corpora(args: SimpleNamespace) -> tuple[Corpus, Corpus]:
    """Training and validation sentences, with none in both."""
    lengths = options.parse_sentence_bytes(args.sentence_bytes)

    def load(source: str, split: str) -> Corpus:
        return load_corpus(source, split=split, sentence_bytes=lengths, encoding=args.encoding)

    corpus = load(args.corpus, "train")
    if args.validation or args.corpus == "snli":
        validation = load(args.validation or "snli", "validation")
    else:
        every = max(10, len(corpus.sentences) // _VALIDATION_EXAMPLES)
        validation = Corpus("held out", corpus.sentences[::every], len(corpus.sentences))
    held = set(validation.sentences)
    kept = tuple(sentence for sentence in corpus.sentences if sentence not in held)
    if not kept:
        raise InputError(f"no sentence of {corpus.name} is left once validation has its own")
    return dataclasses.replace(corpus, sentences=kept), validation


def _recipe(
    args: SimpleNamespace, model: Denoiser | CausalModel, from_t5: bool, sentences: int
) -> Recipe:
    causal = isinstance(model, CausalModel)
    if args.init == "scratch":
        recipe = Recipe(0, 64 if causal else 128, 5e-3, "muon", 0.1 if causal else 0.05)
    else:
        recipe = Recipe(0, 32, 1e-4, "adamw", 0.01, freeze=4 if from_t5 else 0)
    names = ("batch_size", "learning_rate", "freeze", "flip_rate", "seed")
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    recipe = dataclasses.replace(recipe, **given)
    check_integer("--batch_size", recipe.batch_size, 1, 2**16)
    if recipe.batch_size % jax.device_count():
        raise InputError(f"--batch_size must be a multiple of the {jax.device_count()} devices")
    check_range("--learning_rate", recipe.learning_rate, 1e-12, 1)
    layers = model.config.encoder.num_layers if isinstance(model, Denoiser) else 0
    check_integer("--freeze", recipe.freeze, 0, layers)
    if args.dtype != "float32" and not from_t5:
        raise InputError("--dtype applies only when --init names a T5 checkpoint")
    steps = args.steps or math.ceil(args.epochs * sentences / recipe.batch_size)
    return dataclasses.replace(recipe, steps=steps)


def _sampler(
    model: Denoiser | CausalModel, corpus: Corpus, recipe: Recipe, *, seed: int, aligned: bool
) -> batches.Sampler:
    if isinstance(model, CausalModel):
        return batches.next_byte(corpus.sentences, size=recipe.batch_size, seed=seed)
    return batches.denoising(
        corpus.sentences,
        size=recipe.batch_size,
        seed=seed,
        context_bytes=model.config.context_bytes,
        flip_rate=recipe.flip_rate,
        aligned=aligned,
    )


def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = cli.parse(argv, __doc__, FLAGS)
    check_choice("--model", args.model, ("denoiser", "causal"))
    check_integer("--seed", args.seed, 0, 2**31 - 1)
    check_integer("--steps", 1 if args.steps is None else args.steps, 1)
    check_integer("--checkpoint_every", args.checkpoint_every, 1)
    check_range("--epochs", args.epochs, 1e-6, 1e6)
    check_range("--flip_rate", args.flip_rate, 0, 0.5)
    cli.join_hosts(args)
    corpus, held_out = _corpora(args)
    model, from_t5 = _initial_model(args)
    recipe = _recipe(args, model, from_t5, len(corpus.sentences))
    out = Path(args.out or f"runs/{args.model}").expanduser()
    settings = {
        "model": args.model,
        **dataclasses.asdict(recipe),
        "corpus": corpus.digest,
        "validation": held_out.digest,
        "init": "scratch" if args.init == "scratch" else weights.digest(model),
    }
    devices.from_leader(lambda: loop.claim_folder(out, settings))

    size = sum(leaf.size for leaf in jax.tree.leaves(nnx.state(model, nnx.Param)))
    cli.say(f"Model: {args.model} from {args.init}, {size:,} parameters")
    cli.say(f"Corpus: {corpus}\nValidation: {held_out}")
    cli.say(f"{recipe.steps:,} steps of {recipe.batch_size} on {jax.device_count()} device(s)")
    sampler = _sampler(model, corpus, recipe, seed=recipe.seed, aligned=args.init != "scratch")
    if isinstance(model, CausalModel):
        probe = batches.whole_sentences(held_out.sentences, size=recipe.batch_size)
    else:
        probe = _sampler(model, held_out, recipe, seed=0, aligned=True)
    count = math.ceil(min(len(held_out.sentences), _VALIDATION_EXAMPLES) / recipe.batch_size)

    with cli.progress(total=recipe.steps, unit="step") as bar:

        def on_step(step: int, history: list[loop.Metrics]) -> None:
            if not bar.n and step > 1:
                cli.say(f"Resumed after step {step - 1:,}")
            bar.update(step - bar.n)
            if history[-1].step == step:
                cli.say(f"step {step:,}: train {history[-1].train_loss:.4f}, {_show(history[-1])}")

        validation = [probe(index) for index in range(count)]
        model, history = loop.train(
            model, recipe, sampler, validation, out, args.checkpoint_every, on_step
        )
    if devices.is_leader():
        model = nnx.clone(jax.device_get(model))
        if isinstance(model, CausalModel):
            model.trigram.fit(batches.running_text(corpus.sentences, np.random.default_rng(0)))
        weights.save_model(model, out, args.half)
    cli.say(f"Before: {_show(history[0])}\nAfter:  {_show(history[-1])}")
    flag = "--decoders=map --lm" if args.model == "causal" else "--prior"
    cli.say(f"Saved. Try it: python -m sims.bler {flag}={out}")
    if args.corpus == "demo":
        cli.say("The demo corpus only shows the steps; a useful model needs --corpus=snli or FILE.")


def _show(row: loop.Metrics) -> str:
    return f"validation {row.validation_loss:.4f} nats a byte, {row.validation_accuracy:.1%} right"


if __name__ == "__main__":
    cli.run(main)
