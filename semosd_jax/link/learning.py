"""A decoder whose state passes from each message of a stream to the next."""

import abc
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from semosd_jax.decoders.base import Decoded, Decoder
from semosd_jax.errors import InputError
from semosd_jax.io import npz

STATE_VERSION = 1


class Learning(Decoder):
    """A decoder with a state. A subclass sets `code`, and defines `init` and `update`.

    A sweep with `context="stream"` hands the state from each message to the next, and one with
    `context="decoded"` starts each message from `init`. Both methods run on the host, so they may
    be plain Python. To take separate blocks too, define `decode_batch`.
    """

    @abc.abstractmethod
    def init(self) -> Any:
        """A new state, for a link that has carried nothing yet."""

    @abc.abstractmethod
    def update(self, state: Any, llr: Float[np.ndarray, "blocks n"]) -> tuple[Any, Decoded]:
        """Decodes one message, and returns the next state too. It may change `state` in place."""

    @property
    def is_thread_safe(self) -> bool:
        """Whether `update` may run on several threads at once, each with a state of its own.

        If so, a sweep runs the decoder's points side by side.
        """
        return False

    def warm_up(self) -> None:
        """Compiles whatever `update` needs. A sweep calls it before it times `update`."""

    def save_state(self, state: Any, path: Path) -> None:
        """Saves a pytree of arrays and numbers, and no other state.

        A stream that is resumed without one decodes its earlier messages again.
        """
        if all(map(_is_numeric, jax.tree.leaves(state))):
            npz.save(path, STATE_VERSION, _named(state), private=True)

    def load_state(self, path: Path) -> Any:
        """Opens what `save_state` wrote. Raises `InputError` unless it has the form of `init`'s."""
        saved, like = npz.load(path, STATE_VERSION, "state"), self.init()
        if saved.keys() != _named(like).keys():
            raise InputError(f"{path} holds a state of another form")
        leaves = (_restored(saved[name].copy(), old) for name, old in _named(like).items())
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    def checked_update(self, state: Any, llr: Float[np.ndarray, "blocks n"]) -> tuple[Any, Decoded]:
        """`update`, with its output as NumPy arrays that have a value for each block."""
        found, shapes = self.update(state, llr), [(len(llr), self.code.k), np.shape(llr)]
        state, decoded = found if type(found) is tuple and len(found) == 2 else (None, None)
        if not isinstance(decoded, Decoded) or list(map(np.shape, decoded[:2])) != shapes:
            raise InputError(
                f"update returns the state and a Decoded, with bits of shape {shapes[0]} and "
                f"{shapes[1]} for this message"
            )
        told = jax.tree.map(lambda x: np.broadcast_to(x, len(llr)), decoded.diagnostics)
        return state, Decoded._make([*map(np.asarray, decoded[:2]), told])

    def decode_message(self, llr: Float[np.ndarray, "blocks n"]) -> Decoded:
        """See `Decoder`."""
        return jax.device_put(self.checked_update(self.init(), llr)[1])

    def decode_batch(self, llr: Float[Array, "batch n"], context: Int[Array, "batch 64"]) -> Any:
        """See `Decoder`."""
        raise InputError(
            f"{type(self).__name__} takes whole messages and has no decode_batch: use decode_text, "
            "or a sweep whose context is stream or decoded"
        )


def _named(state: Any) -> dict[str, Any]:
    """A state's leaves, by their names in its file."""
    return {f"state{jax.tree_util.keystr(at)}": x for at, x in jax.tree.leaves_with_path(state)}


def _restored(array: np.ndarray, like: Any) -> Any:
    """A saved array as the kind of value that `like` is: JAX's, NumPy's or Python's."""
    if isinstance(like, jax.Array):
        return jax.device_put(array)
    return array if isinstance(like, np.ndarray | np.generic) or array.ndim else array.item()


def _is_numeric(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return getattr(leaf.dtype, "kind", "O") in "biufc" if is_array else type(leaf) in (int, float)
