"""All that a receiver keeps of a link between messages, and its file."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt8

from semosd_jax.decoders.adaptive import contexts
from semosd_jax.decoders.adaptive.model import LearntState
from semosd_jax.errors import InputError
from semosd_jax.io import files, npz
from semosd_jax.link import refit, silence

MEMORY_VERSION = 1
_FORMAT = "semosd-jax/memory"
_MAX_BYTES = 64 * 2**20
# An array's name in the file is its path in a `Memory`, but for these fields. Names never change.
_STORED_AS = {"state": "lessons", "second_moment": "energy", "surprisal": "surprise"}
_NEVER_NEGATIVE = ("learnt", "lessons.counts.pairs", "lessons.mixer.energy")


def _stored_name(path: tuple[Any, ...]) -> str:
    return ".".join(_STORED_AS.get(key.name, key.name) for key in path)


class Memory(NamedTuple):
    """What has been learnt of a link, in arrays of a fixed size. It fits any code and any model.

    It holds the latest 32 KiB of messages as they are, and pieces of older ones. Guard a saved
    memory as you would the messages.

    Attributes:
      state: The learnt state: the counts and the mixer's weights.
      place: Where the last message ended.
      latest: The latest bytes learnt, padded with zeros in front.
      learnt: How many bytes were learnt in all.
      silence: The log odds that the link has lately carried noise alone.
    """

    state: LearntState
    place: contexts.Place
    latest: UInt8[np.ndarray, " kept"]
    learnt: np.ndarray
    silence: np.ndarray

    @classmethod
    def empty(cls) -> "Memory":
        """The memory of a link that has carried nothing yet."""
        latest = np.zeros(refit.KEPT_BYTES, np.uint8)
        scalars = np.zeros((), np.int64), np.array(silence.START, np.float32)
        return cls(LearntState.empty(), contexts.first(1), latest, *scalars)

    def save(self, path: files.PathLike) -> None:
        """Replaces the file in one step, so a kill leaves the old memory or the new one."""
        arrays = {_stored_name(at): x for at, x in jax.tree.leaves_with_path(self)}
        arrays["format"] = _FORMAT
        npz.save(Path(path).expanduser(), MEMORY_VERSION, arrays, private=True)

    @classmethod
    def load(cls, path: files.PathLike) -> "Memory":
        """Opens what `save` wrote."""
        saved = npz.load(path, MEMORY_VERSION, "memory", _MAX_BYTES)
        if str(saved.get("format")) != _FORMAT:
            raise InputError(f"{path} is not a semosd-jax memory file")

        def checked(at: Any, like: Any) -> Any:
            array = saved.get(name := _stored_name(at))
            if array is None or (array.shape, array.dtype) != (like.shape, like.dtype):
                raise InputError(f"{path} is damaged: {name} is missing or misshapen")
            is_negative = name.startswith(_NEVER_NEGATIVE) and array.min() < 0
            if is_negative or not np.isfinite(array).all():
                raise InputError(f"{path} is damaged: {name} holds values that it cannot")
            return array if isinstance(like, np.ndarray) else jnp.asarray(array)

        return jax.tree.map_with_path(checked, cls.empty())


def check_memory(memory: object) -> Memory:
    """`memory` itself. Refuses a path, or anything else that is no `Memory`."""
    if not isinstance(memory, Memory):
        raise InputError(f"a memory is a Memory, not {type(memory).__name__}: see Memory.load")
    return memory
