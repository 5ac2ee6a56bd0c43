"""All that a receiver keeps of a link between messages, and its file."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt8

from semosd_jax.decoders.adaptive import contexts
from semosd_jax.decoders.adaptive.model import Lessons
from semosd_jax.errors import InputError, summary
from semosd_jax.io import files
from semosd_jax.io.arrays import from_npy
from semosd_jax.receivers.stream import refit as steering
from semosd_jax.receivers.stream import silence

MEMORY_VERSION = 1
_FORMAT = "semosd-jax/memory"
_MAX_BYTES = 64 * 2**20


class Memory(NamedTuple):
    """What a link has taught, in arrays of a fixed size. It fits any code and any model.

    It holds the latest 32 KiB of messages as they are, and pieces of older ones. Guard a saved
    memory as you would the messages.

    Attributes:
      lessons: The counts and the mixer's weights.
      place: Where the last message ended.
      latest: The latest bytes learnt, behind zeros.
      learnt: How many bytes were learnt in all.
      silence: The log odds that the link has lately carried noise alone.
    """

    lessons: Lessons
    place: contexts.Packed
    latest: UInt8[np.ndarray, " kept"]
    learnt: np.ndarray
    silence: np.ndarray

    @classmethod
    def empty(cls) -> "Memory":
        """The memory of a link that has carried nothing yet."""
        latest = np.zeros(steering.KEPT_BYTES, np.uint8)
        scalars = np.zeros((), np.int64), np.array(silence.START, np.float32)
        return cls(Lessons.empty(), contexts.nowhere(1), latest, *scalars)

    def save(self, path: files.PathLike) -> None:
        """Replaces the file in one step, so a kill leaves the old memory or the new one."""
        with files.replacing(Path(path).expanduser()) as partial:
            partial.touch(0o600)
            with partial.open("wb") as stream:
                header: dict[str, Any] = {"format": _FORMAT, "version": MEMORY_VERSION}
                np.savez_compressed(stream, allow_pickle=False, **header, **_named(self))

    @classmethod
    def load(cls, path: files.PathLike) -> "Memory":
        """Opens what `save` wrote."""
        like = cls.empty()
        saved = _read_arrays(path)
        if str(saved.get("format")) != _FORMAT:
            raise InputError(f"{path} is not a semosd-jax memory file")
        if str(saved.get("version")) != str(MEMORY_VERSION):
            raise InputError(
                f"{path} has format version {saved.get('version')} and this release reads "
                f"version {MEMORY_VERSION}: upgrade semosd-jax"
            )
        leaves = []
        for name, wanted in _named(like).items():
            array = saved.get(name)
            if array is None or (array.shape, array.dtype) != (wanted.shape, wanted.dtype):
                raise InputError(f"{path} is damaged: {name} is missing or misshapen")
            is_sum = name == "learnt" or "pairs" in name or "energy" in name
            if not np.isfinite(array).all() or (is_sum and (array < 0).any()):
                raise InputError(f"{path} is damaged: {name} holds values that it cannot")
            leaves.append(array if isinstance(wanted, np.ndarray) else jnp.asarray(array))
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _named(memory: Memory) -> dict[str, np.ndarray]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(memory)
    }


def _read_arrays(path: files.PathLike) -> dict[str, np.ndarray]:
    """Views each member in place, so that a header cannot make us allocate."""
    room = _MAX_BYTES
    arrays = {}
    data = files.read_bytes(path, _MAX_BYTES)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    content = files.read_stream(member, path, room)
                room -= len(content)
                arrays[name.removesuffix(".npy")] = from_npy(content, path)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise InputError(
            f"{path} is not a whole memory file ({summary(error)}): name another, or delete it"
        ) from None
    return arrays
