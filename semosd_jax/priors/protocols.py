"""What a model must offer to serve a decoder. Its methods must be traceable by JAX."""

from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from semosd_jax.errors import InputError


class Prior(Protocol):
    """Sem-OSD's prior: a denoiser, which predicts a block's bytes from their hard decisions."""

    def __call__(
        self, context: Int[Array, "batch 64"], noisy: Int[Array, "batch bytes"], /
    ) -> Float[Array, "batch bytes 256"]:
        """log P(byte | context, hard decision). A context is padded with -1 on the left."""


class LanguageModel(Protocol):
    """The MAP decoder's causal model. A state is any pytree of arrays with the batch first."""

    def start(self, batch: int, /) -> Any:
        """The state before any byte."""

    def step(self, state: Any, byte: Int[Array, " batch"], /) -> Any:
        """The state after one more byte."""

    def log_probs(self, state: Any, /) -> Float[Array, "batch 256"]:
        """The next byte's normalised log probabilities."""


@jax.tree_util.register_static
class Opaque:
    """Carries a plain function or object into a compiled program, with its arrays as constants."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def __call__(self, *arguments: Any) -> Any:
        """Calls the wrapped model."""
        return self.model(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and other.model is self.model

    def __hash__(self) -> int:
        return id(self.model)


def as_pytree(model: Any, methods: tuple[str, ...]) -> Any:
    """`model` in a form that `jit` accepts as an argument. It must have these `methods`."""
    if not all(callable(getattr(model, method, None)) for method in methods):
        raise InputError(
            f"the model is a {type(model).__name__} and needs {', '.join(methods)}: "
            "open a folder with load_denoiser or load_causal"
        )
    arrays = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(model))
    return model if arrays else Opaque(model)


def checked_log_probs(log_probs: Array, shape: tuple[int, ...]) -> Array:
    """A model's output as finite float32, so that an impossible byte cannot make a NaN."""
    if log_probs.shape != shape:
        raise InputError(f"the model returned shape {log_probs.shape}, not {shape}")
    return jax.numpy.maximum(log_probs.astype(np.float32), -1e4)
