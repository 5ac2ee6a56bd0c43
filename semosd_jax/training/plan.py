"""From the options of a training run to its starting model, corpora, recipe and batches."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
from flax import nnx

from semosd_jax.errors import InputError, check_choice, check_integer, check_range
from semosd_jax.io import files, paths
from semosd_jax.priors import byt5, weights
from semosd_jax.priors.causal import CausalConfig, CausalModel
from semosd_jax.priors.denoiser import Denoiser, DenoiserConfig
from semosd_jax.priors.pretrained.model import MAX_LORA_RANK, Pretrained, load_causal
from semosd_jax.priors.pretrained.transformer import Transformer
from semosd_jax.priors.t5 import T5Config
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import CONTEXT_BYTES
from semosd_jax.text.corpus import Corpus, load_corpus
from semosd_jax.training import batches, token_rows
from semosd_jax.training.run_folder import ENCODER_MARK
from semosd_jax.training.step import Recipe, make_optimizer

_VALIDATION_EXAMPLES = 4096
FINE_TUNING = Recipe(0, 32, 1e-4, "adamw", 0.01, freeze=4)  # The paper's recipe, but for its steps.
# A pretrained causal model's adapters. The rate was chosen by hand, and tried on SNLI.
LORA = Recipe(0, 8, 2e-3, "adamw_decay", 0.01, lora_rank=8)
_GENERAL = CausalConfig(table_rows=98_304, dropout_rate=0.0, feature_dropout=0.15)

# Each kind of model from scratch: the bundled model's shape and recipe, but for its steps.
_SCRATCH: dict[str, tuple[Any, Recipe]] = {
    "denoiser": (DenoiserConfig(), Recipe(0, 128, 5e-3, "muon", 0.05)),
    "causal": (CausalConfig(), Recipe(0, 64, 5e-3, "muon", 0.1)),
    "general": (_GENERAL, Recipe(0, 128, 4e-3, "muon", 0.03)),
}


class TrainingOptions(NamedTuple):
    """The flags of `training.finetune`, whose `--help` explains each."""

    model: str = "denoiser"
    init: files.PathLike = "scratch"
    corpus: files.PathLike = "demo"
    validation: files.PathLike | None = None
    sentence_bytes: tuple[int, int] | None = None
    encoding: str | None = None
    column: str | int | None = None
    epochs: float = 5.0
    steps: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    optimizer: str | None = None
    width: int | None = None
    context_bytes: int | None = None
    flip_rate: float = 0.1
    freeze: int | None = None
    dtype: str = "float32"
    half: bool = False
    checkpoint_every: int | None = None
    checkpoint_minutes: float = 10.0
    seed: int = 0
    lora_rank: int | None = None


class TrainingPlan:
    """A run, checked and ready, that has written nothing. A resumed one must repeat `settings`."""

    def __init__(self, out: files.PathLike, options: TrainingOptions) -> None:
        _check(options)
        self.options, self.out = options, paths.local(out)
        self.corpus, self.validation = _corpora(options)
        self.model, from_t5 = _initial_model(options)
        self.pretrained = self.model if isinstance(self.model, Pretrained) else None
        examples = len(self.corpus.sentences)
        if self.pretrained:
            self._rows = token_rows.Rows(self.pretrained, self.corpus.sentences, ended=True)
            self.model, examples = _adapted(self.pretrained, options), len(self._rows)
        elif options.lora_rank is not None:
            raise InputError("--lora_rank applies only when --init names a pretrained causal model")
        if options.context_bytes is not None:
            config = dataclasses.replace(self.model.config, context_bytes=options.context_bytes)
            self.model.config = config
        self.recipe = _recipe(options, self.model, from_t5, examples)
        # A new head is left out: it is drawn at random, and other hardware rounds it differently.
        start = weights.digest(self.model.encoder if from_t5 else self.model)
        self.settings = {
            "model": options.model,
            **dataclasses.asdict(self.recipe),
            "corpus": self.corpus.digest,
            "validation": self.validation.digest,
            "init": "scratch" if options.init == "scratch" else ENCODER_MARK * from_t5 + start,
            "width": options.width,
            "context_bytes": options.context_bytes,
        }

    @property
    def parameters(self) -> int:
        """The number of the model's parameters, frozen ones included."""
        return sum(leaf.size for leaf in jax.tree.leaves(nnx.state(self.model, nnx.Param)))

    @property
    def saves_all(self) -> bool:
        """Whether the finished model's folder holds all its weights, and not only adapters."""
        return not (self.pretrained and self.recipe.lora_rank) or self.pretrained.origin.is_replaced

    @property
    def disk_bytes(self) -> tuple[int, int]:
        """The sizes of a checkpoint, which leaves out frozen weights, and of the finished model."""
        trained = nnx.state(self.model, self.recipe.trains)
        state = trained, jax.eval_shape(make_optimizer(self.recipe).init, trained)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
        saved = self.parameters if self.saves_all else sum(x.size for x in jax.tree.leaves(trained))
        return size, saved * (2 if self.options.half else 4)

    def sampler(self) -> batches.Sampler:
        """The function that gives each step's training batch."""
        recipe = self.recipe
        if self.options.model == "denoiser":
            return self._denoising(self.corpus, recipe.seed, aligned=recipe.optimizer != "muon")
        if self.pretrained:
            return self._rows.shuffled(recipe.batch_size, recipe.seed)
        rows = batches.every_byte if self.options.model == "general" else batches.next_byte
        return rows(self.corpus.sentences, size=recipe.batch_size, seed=recipe.seed)

    def validation_batches(self) -> list[batches.Examples]:
        """The batches on which every validation measures the loss."""
        sentences, size = self.validation.sentences, self.recipe.batch_size
        if self.pretrained:  # The bytes on which a byte model is validated.
            starts = [text[: batches.ROW_BYTES] for text in sentences[:_VALIDATION_EXAMPLES]]
            return token_rows.Rows(self.pretrained, starts, ended=False).in_order(size)
        if self.options.model == "denoiser":
            sampler = self._denoising(self.validation, 0, aligned=True)
        else:
            sampler = batches.whole_sentences(sentences, size=size)
        count = math.ceil(min(len(sentences), _VALIDATION_EXAMPLES) / size)
        return [sampler(index) for index in range(count)]

    def _denoising(self, corpus: Corpus, seed: int, *, aligned: bool) -> batches.Sampler:
        return batches.denoising(
            corpus.sentences,
            size=self.recipe.batch_size,
            seed=seed,
            context_bytes=self.model.config.context_bytes,
            flip_rate=self.recipe.flip_rate,
            aligned=aligned,
        )


def _check(options: TrainingOptions) -> None:
    """Refuses the options that are wrong whatever the corpus and the starting model hold."""
    check_choice("--model", options.model, tuple(_SCRATCH))
    check_choice("--dtype", options.dtype, ("float32", "bfloat16"))
    check_integer("--seed", options.seed, 0, 2**31 - 1)
    for name in ("steps", "checkpoint_every"):
        if (value := getattr(options, name)) is not None:
            check_integer(f"--{name}", value, 1)
    check_range("--checkpoint_minutes", options.checkpoint_minutes, 0, 1e7)
    check_range("--epochs", options.epochs, 1e-6, 1e6)
    check_range("--flip_rate", options.flip_rate, 0, 0.5)
    if options.width is not None and (options.model == "denoiser" or options.init != "scratch"):
        raise InputError("--width applies only to a causal or general model from scratch")
    if options.context_bytes is not None and options.model != "denoiser":
        raise InputError("--context_bytes applies only to a denoiser")


def _corpora(options: TrainingOptions) -> tuple[Corpus, Corpus]:
    """Training and validation sentences, with none in both."""
    reading = {name: getattr(options, name) for name in ("sentence_bytes", "encoding", "column")}
    corpus = load_corpus(options.corpus, split="train", **reading)
    if options.validation or options.corpus == "snli":
        held_out = load_corpus(options.validation or "snli", split="validation", **reading)
    else:
        every = max(10, len(corpus.sentences) // _VALIDATION_EXAMPLES)
        held_out = Corpus("held out", corpus.sentences[::every], len(corpus.sentences))
    held = set(held_out.sentences)
    kept = tuple(sentence for sentence in corpus.sentences if sentence not in held)
    if not kept:
        raise InputError(f"no sentence of {corpus.name} is left once validation has its own")
    return dataclasses.replace(corpus, sentences=kept), held_out


def _initial_model(options: TrainingOptions) -> tuple[Any, bool]:
    """The denoiser or causal model to start from, and whether it came from a T5 checkpoint."""
    init, rngs, config = options.init, nnx.Rngs(options.seed), _SCRATCH[options.model][0]
    if options.model != "denoiser":
        if options.width is not None:
            config = dataclasses.replace(config, width=options.width)
        causal = CausalModel(config, rngs) if init == "scratch" else load_causal(init)
        if options.dtype == "bfloat16":
            if isinstance(causal, Pretrained):
                raise InputError("a pretrained causal model trains in float32: leave out --dtype")
            causal.half_products = True
        return causal, False
    if init in ("scratch", *weights.BUNDLED["denoiser"]) or weights.is_model_folder(init):
        if options.dtype != "float32":
            raise InputError("--dtype applies to a denoiser only when --init names a T5 checkpoint")
        return Denoiser(config, rngs) if init == "scratch" else weights.load_denoiser(init), False
    encoder = byt5.load_encoder(init, options.dtype)
    denoiser = unfilled_denoiser(encoder.config)
    denoiser.encoder = encoder
    denoiser.head = nnx.Linear(encoder.config.d_model, 256, rngs=rngs)
    return denoiser, True


def _adapted(model: Pretrained, options: TrainingOptions) -> Transformer:
    """The transformer with the adapters that are to be trained: those it has, or else new ones."""
    own, rank = model.transformer.lora_rank, options.lora_rank
    if rank is not None:
        check_integer("--lora_rank", rank, 0, MAX_LORA_RANK)
    if own and rank and rank != own:
        raise InputError(f"{options.init} has adapters of rank {own}, so --lora_rank is that or 0")
    rank = LORA.lora_rank if rank is None else rank
    return model.transformer.with_lora(rank if rank and not own else 0, options.seed)


def unfilled_denoiser(encoder: T5Config) -> Denoiser:
    """The denoiser around a pretrained encoder, with shapes in place of its arrays."""
    config = DenoiserConfig(encoder, CONTEXT_BYTES - batches.BLOCK_BYTES, bit_features=False)
    return nnx.eval_shape(lambda: Denoiser(config, nnx.Rngs(0)))


def _recipe(options: TrainingOptions, model: Any, from_t5: bool, examples: int) -> Recipe:
    """The default recipe for this start, with the options that were given in its place."""
    recipe = FINE_TUNING if from_t5 else dataclasses.replace(FINE_TUNING, freeze=0)
    if options.init == "scratch":
        recipe = _SCRATCH[options.model][1]
    elif isinstance(model, Transformer):
        rate = FINE_TUNING.learning_rate if options.lora_rank == 0 else LORA.learning_rate
        recipe = dataclasses.replace(LORA, learning_rate=rate, lora_rank=model.lora_rank)
    given = {n: x for n, x in options._asdict().items() if n in vars(recipe) and x is not None}
    recipe = dataclasses.replace(recipe, **given)
    check_integer("--batch_size", recipe.batch_size, 1, 2**16)
    if recipe.batch_size % (count := len(devices.in_use())):
        raise InputError(f"--batch_size must be a multiple of the {count} devices")
    check_choice("--optimizer", recipe.optimizer, ("adamw", "adamw_decay", "muon"))
    check_range("--learning_rate", recipe.learning_rate, 1e-12, 1)
    layers = model.config.encoder.num_layers if isinstance(model, Denoiser) else 0
    check_integer("--freeze", recipe.freeze, 0, layers)
    steps = options.steps or math.ceil(options.epochs * examples / recipe.batch_size)
    return dataclasses.replace(recipe, steps=steps)
