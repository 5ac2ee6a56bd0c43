"""One mesh over every device of every host, with the batch as its only axis."""

import contextlib
import json
import platform
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from semosd_jax.errors import InputError
from semosd_jax.runtime import cores

Tree = TypeVar("Tree")

BATCH = PartitionSpec("batch")
EVERYWHERE = PartitionSpec()
_BATCH_FACTOR = 16  # An accelerator's batch over a CPU's. An estimate, which was not timed.
# A TPU's compiler unrolls each operation over its chunk, so larger ones take minutes to compile.
_CHUNK_FACTOR = {"cpu": 1, "tpu": 2}
_target: Sequence[Any] = ()


@contextlib.contextmanager
def compiling_for(absent: Sequence[Any]) -> Iterator[None]:
    """A context that traces programs for devices of which only a description is at hand."""
    global _target
    before, _target = _target, absent
    jax.clear_caches()  # A trace is kept whatever sizes it was made with.
    try:
        yield
    finally:
        _target = before
        jax.clear_caches()


def in_use() -> Sequence[Any]:
    """The devices that programs are traced for: all, unless `jax.default_device` names some."""
    chosen = jax.default_device.value
    if len(_target):
        return _target
    if chosen is None or jax.process_count() > 1:
        return jax.devices()
    return jax.devices(chosen) if isinstance(chosen, str) else [chosen]


def backend() -> str:
    """The platform that programs are traced for."""
    return in_use()[0].platform


def for_backend(blocks: int) -> int:
    """The batch size for this platform, given the number of `blocks` that suits a CPU."""
    return max(blocks, 1) * (1 if backend() == "cpu" else _BATCH_FACTOR)


def chunk_size(rows: int) -> int:
    """How many rows a program works on at once here, given the `rows` that suit a CPU's cache."""
    return max(rows, 1) * _CHUNK_FACTOR.get(backend(), _BATCH_FACTOR)


def mesh() -> Mesh:
    """The devices in use, as a mesh with the one axis `batch`."""
    return Mesh(np.array(in_use()), ("batch",))


def place(tree: Tree, spec: PartitionSpec) -> Tree:
    """Shards or replicates over the mesh arrays of which every host holds a whole copy."""
    sharding = NamedSharding(mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__),
        tree,
    )


def zeros(shape: int | tuple[int, ...], dtype: Any = np.float32) -> jax.Array:
    """`jnp.zeros`, without the program that it would compile for each new shape."""
    return jax.device_put(np.zeros(shape, dtype))


def to_host(tree: Tree) -> Tree:
    """Whole NumPy copies, on every host, of arrays laid out over the mesh."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


def is_leader() -> bool:
    """Whether this is the one process that prints and writes."""
    return jax.process_index() == 0


def largest(value: int) -> int:
    """The largest `value` over all processes, each of which must make this call."""
    if jax.process_count() == 1:
        return value
    return int(np.max(multihost_utils.process_allgather(np.int32(value))))


def from_leader(action: Callable[[], Any]) -> Any:
    """Runs `action` on the leader alone. Every process gets its JSON result or its refusal."""
    if jax.process_count() == 1:
        return action()
    reply = b""
    if is_leader():
        try:
            reply = json.dumps({"result": action()}).encode()
        except (InputError, OSError) as error:
            reply = json.dumps({"error": str(error)}).encode()
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(reply))))
    padded = np.frombuffer(reply.ljust(1 << size.bit_length()), np.uint8)  # Few shapes to compile.
    received = np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8)
    answer = json.loads(received.tobytes())
    if "error" in answer:
        raise InputError(answer["error"])
    return answer["result"]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or "cpu"


def describe() -> dict[str, Any]:
    """The kind and number of the devices, cores and processes in use, for a run's record."""
    first = in_use()[0]
    return {
        "platform": first.platform,
        "kind": _processor() if first.platform == "cpu" else first.device_kind,
        "cores": cores.usable(),
        "devices": len(in_use()),
        "processes": jax.process_count(),
    }
