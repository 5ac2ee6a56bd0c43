"""What a packet receiver keeps from run to run, and its file."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files, npz
from semosd_jax.modes.packet.prior.model import LEARNT_BYTES

VERSION = 1
FRAMES = 1000  # Half an hour of a busy channel. The prior learns them again in a few seconds.


@dataclasses.dataclass(frozen=True)
class Memory:
    """The latest 1,000 frames that were heard, oldest first. They are as private as a log."""

    frames: tuple[bytes, ...] = ()

    def after(self, frames: Iterable[bytes]) -> "Memory":
        """The memory once these frames are heard too."""
        return Memory((*self.frames, *(own[:LEARNT_BYTES] for own in frames))[-FRAMES:])

    def before(self, earlier: Iterable[bytes]) -> "Memory":
        """The memory with older frames too, less those that it holds already."""
        held = set(self.frames)
        return Memory().after(
            [*(own for own in earlier if own[:LEARNT_BYTES] not in held), *self.frames]
        )

    def arrays(self) -> npz.Arrays:
        """The frames end to end, and their lengths."""
        lengths = np.array([len(frame) for frame in self.frames], np.int32)
        return {"frames": np.frombuffer(b"".join(self.frames), np.uint8), "lengths": lengths}

    @classmethod
    def from_arrays(cls, arrays: npz.Arrays) -> "Memory":
        """The memory that gave these `arrays`. Raises `ValueError` or `KeyError` if none did."""
        data, lengths = arrays["frames"].tobytes(), arrays["lengths"]
        if lengths.dtype != np.int32 or (lengths < 0).any() or lengths.sum() != len(data):
            raise ValueError("its lengths do not add up")
        ends = np.cumsum(lengths)
        return cls().after(data[a:b] for a, b in zip(ends - lengths.ravel(), ends, strict=True))

    def save(self, path: files.PathLike) -> None:
        """Replaces the file in one step. Only its owner can read it."""
        arrays = self.arrays() | {"format": np.array("semosd-jax/packet-memory")}
        npz.save(Path(path).expanduser(), VERSION, arrays, private=True)

    @classmethod
    def load(cls, path: files.PathLike) -> "Memory":
        """Opens what `save` wrote."""
        arrays = npz.load(path, VERSION, "packet memory", 2**20)
        if str(arrays.get("format")) != "semosd-jax/packet-memory":
            raise InputError(f"{path} is not a semosd-jax packet memory file")
        with files.refusing(f"{path} is damaged", KeyError, ValueError):
            return cls.from_arrays(arrays)
