"""The optimiser and one step of training, as pure functions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from semosd_jax.runtime import devices
from semosd_jax.training.batches import Examples

Path = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The hyperparameters of a training run.

    Attributes:
      steps: Optimiser steps.
      batch_size: Examples a step, over all devices.
      learning_rate: The peak rate.
      optimizer: `adamw` at a constant rate; `adamw_decay` or `muon` with warm-up and linear decay.
      weight_decay: The decoupled decay of matrices and embedding tables.
      freeze: How many of the encoder's bottom blocks stay as loaded. The embedding and the
        position bias, which feed them, stay too.
      flip_rate: The probability that a bit of a denoiser's noisy block is flipped.
      seed: The seed of the initial weights, batches and dropout.
      lora_rank: If it is not 0, only a pretrained causal model's adapters, of this rank, train.
    """

    steps: int
    batch_size: int
    learning_rate: float
    optimizer: str
    weight_decay: float
    freeze: int = 0
    flip_rate: float = 0.1
    seed: int = 0
    lora_rank: int | None = None

    def trains(self, path: Path, variable: nnx.Variable) -> bool:
        """Whether the variable at `path` gets gradients and optimiser state."""
        if not isinstance(variable, nnx.LoRAParam if self.lora_rank else nnx.Param):
            return False
        if path[:2] == ("encoder", "blocks"):
            return int(path[2]) >= self.freeze
        below = path[:2] in (("encoder", "embedding"), ("encoder", "position_bias"))
        return not (self.freeze and (below or path[0] == "features"))


class TrainState(NamedTuple):
    """The trained weights and the optimiser's state. Frozen weights are kept apart."""

    weights: Any
    optimizer: optax.OptState


def make_optimizer(recipe: Recipe) -> optax.GradientTransformation:
    """AdamW for fine-tuning; from scratch, Muon on hidden matrices and AdamW on the rest."""

    def adamw(
        rate: optax.ScalarOrSchedule, decay: float, b2: float
    ) -> optax.GradientTransformation:
        matrices = lambda weights: jax.tree.map(lambda w: w.ndim == 2, weights)  # noqa: E731
        return optax.adamw(rate, b2=b2, weight_decay=decay, mask=matrices)

    def rate(step: Any) -> Array:
        warm, left = (step + 1) / (1 + recipe.steps // 50), 1 - step / recipe.steps
        return recipe.learning_rate * jnp.minimum(jnp.minimum(warm, 1.0), left / 0.8)

    clip = optax.clip_by_global_norm(1.0)
    if recipe.optimizer != "muon":
        own = recipe.learning_rate if recipe.optimizer == "adamw" else rate
        return optax.chain(clip, adamw(own, recipe.weight_decay, 0.999))

    def label(path: Path, _: Array) -> str:
        name = jax.tree_util.keystr(path)
        hidden = "kernel" in name and not ("head" in name or "features" in name)
        return "hidden" if hidden else "head" if "head" in name else "lookup"

    groups = {
        "hidden": optax.contrib.muon(rate, weight_decay=recipe.weight_decay, consistent_rms=0.2),
        "head": adamw(rate, recipe.weight_decay, 0.99),
        # A row of a table is updated only when its byte or word turns up.
        "lookup": adamw(lambda step: 3 * rate(step), recipe.weight_decay, 0.99),
    }
    return optax.chain(clip, optax.partition(groups, lambda w: jax.tree.map_with_path(label, w)))


def measure(model: Any, batch: Examples, key: PRNGKeyArray | None = None) -> Float[Array, " 3"]:
    """Summed cross-entropy in nats, bytes predicted right, and bytes counted."""
    log_probs = model(*batch.inputs, key)
    counted = jnp.asarray(batch.target) >= 0
    chosen = jnp.take_along_axis(log_probs, jnp.maximum(batch.target, 0)[..., None], -1)[..., 0]
    right = counted & (log_probs.argmax(-1) == batch.target)
    size = counted if batch.size is None else batch.size
    return jnp.stack([-jnp.where(counted, chosen, 0).sum(), (right * size).sum(), size.sum()])


def update_program(graph: nnx.GraphDef, recipe: Recipe) -> Any:
    """One jitted step on all devices. It returns the new state, and the loss a byte before it."""
    optimizer = make_optimizer(recipe)

    def update(
        state: TrainState, frozen: Any, batch: Examples, step: int
    ) -> tuple[TrainState, Array]:
        key = jax.random.fold_in(jax.random.key(recipe.seed), step)

        def loss(weights: Any) -> Array:
            nats, _, count = measure(nnx.merge(graph, weights, frozen), batch, key)
            return nats / count

        value, gradient = jax.value_and_grad(loss)(state.weights)
        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights)
        return TrainState(optax.apply_updates(state.weights, updates), optimizer_state), value

    everywhere = jax.NamedSharding(devices.mesh(), devices.EVERYWHERE)
    return jax.jit(update, donate_argnums=0, out_shardings=everywhere)
