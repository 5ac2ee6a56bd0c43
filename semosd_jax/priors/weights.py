"""Model folders: `config.json` and `model.safetensors`. Neither can hold code."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from flax import nnx

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.priors.causal import CausalConfig, CausalModel
from semosd_jax.priors.denoiser import Denoiser, DenoiserConfig
from semosd_jax.priors.t5 import T5Config
from semosd_jax.priors.trigram import CLASSES

MODEL_VERSION = 1

_DATA = Path(__file__).parents[1] / "data"
# For each kind of model, the bundled ones' names and their folders in `_DATA`.
BUNDLED = {
    "denoiser": {"quick": "quick", "paper": "denoiser"},
    "causal": {"snli": "causal", "general": "general"},
}
_ACCEPTED = {
    "denoiser": "a folder that training.finetune wrote. Sem-OSD's prior is a denoiser, which "
    "--init=google/byt5-small trains from ByT5; a causal model is for map and adaptive, as --lm",
    "causal": "a byte model's folder that training.finetune wrote",
}

Module = TypeVar("Module", bound=nnx.Module)


def _name(path: tuple[Any, ...]) -> str:
    return ".".join(map(str, path))


def tensors_of(model: nnx.Module, kind: Any = ...) -> dict[str, np.ndarray]:
    """A model's arrays, or its variables of one `kind`, by dotted name."""
    state = nnx.to_flat_state(nnx.state(model, kind))
    return {_name(path): np.asarray(variable.get_value()) for path, variable in state}


def digest(model: Any) -> str:
    """A hash of a model's settings and weights, which is the same wherever its folder is."""
    hashed = hashlib.sha256(repr(model.config).encode())
    for tensor in tensors_of(model).values():
        hashed.update(np.ascontiguousarray(tensor).data)
    return hashed.hexdigest()[:16]


def read_safetensors(path: Path) -> dict[str, np.ndarray]:
    """Every tensor in a safetensors file, by name."""
    files.existing_file(path)
    faults = safetensors.SafetensorError, TypeError, AttributeError, ValueError
    with files.refusing(f"{path} is cut short or damaged", *faults):
        return safetensors.numpy.load_file(path)


def checked_tensor(
    tensors: Mapping[str, np.ndarray], name: str, wanted: Any, source: Path, transposed: bool
) -> np.ndarray:
    """A finite tensor with the shape and type of `wanted`, which may be stored `transposed`."""
    if not isinstance(tensor := tensors.get(name), np.ndarray):
        raise InputError(f"{source} lacks the tensor {name}")
    shape = wanted.shape[::-1] if transposed else wanted.shape
    if tensor.shape != shape:
        raise InputError(f"{source}: tensor {name} has shape {tensor.shape}, not {shape}")
    if jnp.issubdtype(tensor.dtype, jnp.floating) != jnp.issubdtype(wanted.dtype, jnp.floating):
        raise InputError(f"{source}: tensor {name} has type {tensor.dtype}, not {wanted.dtype}")
    tensor = (tensor.T if transposed else tensor).astype(wanted.dtype, copy=False)
    if not np.isfinite(tensor).all():
        raise InputError(f"{source}: tensor {name} holds NaN or infinity")
    return tensor


def from_tensors(
    build: Callable[[], Module],
    tensors: Mapping[str, np.ndarray],
    source: Path,
    locate: Callable[[str], tuple[str, bool]] = lambda name: (name, False),
) -> Module:
    """The model that `build` makes, every array taken from `tensors` and none left random.

    `locate` gives an array's name in the file, and whether it is transposed there.
    """
    graph, state = nnx.split(nnx.eval_shape(build))
    loaded = []
    for path, variable in nnx.to_flat_state(state):
        name, transposed = locate(_name(path))
        tensor = checked_tensor(tensors, name, variable.get_value(), source, transposed)
        with jax.ensure_compile_time_eval():  # A model may be loaded, and cached, inside a trace.
            loaded.append((path, variable.replace(jax.device_put(tensor))))
    return nnx.merge(graph, nnx.from_flat_state(loaded))


def save_model(model: Denoiser | CausalModel, folder: files.PathLike, half: bool = False) -> None:
    """Writes a byte model's folder."""
    kind = "denoiser" if isinstance(model, Denoiser) else "causal"
    content = {"config": dataclasses.asdict(model.config)}
    write_folder(folder, kind, content, tensors_of(model), half)


def write_folder(
    folder: files.PathLike,
    kind: str,
    content: dict[str, Any],
    tensors: Mapping[str, np.ndarray],
    half: bool,
) -> None:
    """Writes a model folder. `half` stores float16, which loading widens again."""
    stored = {
        name: np.ascontiguousarray(t, np.float16 if half and t.dtype == np.float32 else t.dtype)
        for name, t in tensors.items()
    }
    files.write_bytes(Path(folder) / "model.safetensors", safetensors.numpy.save(stored))
    content = {"model": kind, **content}
    files.write_versioned(Path(folder) / "config.json", "model", MODEL_VERSION, content)


def is_model_folder(folder: files.PathLike) -> bool:
    """Whether `folder` is one of ours, and not a hub checkpoint with files of the same names."""
    config = Path(folder).expanduser() / "config.json"
    return config.is_file() and b'"semosd-jax/model"' in files.read_bytes(config)


def load_denoiser(folder: files.PathLike | None = None) -> Denoiser:
    """The denoiser in `folder`, or a bundled one by name: `quick` (default), `paper`.

    A folder with one of those names is given as `./quick`, or as a `Path`.
    """
    return _load("denoiser", folder, "quick")


def load_byte_model(folder: files.PathLike | None = None) -> CausalModel:
    """The causal byte model in `folder`, or a bundled one by name: `snli` (default), `general`.

    A folder with one of those names is given as `./general`, or as a `Path`.
    """
    return _load("causal", folder, "snli")


def _load(kind: str, source: files.PathLike | None, default: str) -> Any:
    """A model by folder or name. A bundled name means the same in any working folder."""
    if source is not None and source not in BUNDLED[kind]:
        return _read(kind, source)
    if source and is_model_folder(source):
        files.note(
            f"{source} names both a bundled model and a folder here: the bundled model was taken; "
            f"for the folder, give ./{source}"
        )
    return nnx.clone(_read_cached(kind, _DATA / BUNDLED[kind][str(source or default)]))


def _read(kind: str, folder: files.PathLike) -> Any:
    """The model in a folder. Its tensors and its settings must match one for one."""
    root = Path(folder).expanduser()
    config, weight_file = root / "config.json", root / "model.safetensors"
    if not config.is_file() or b'"model_type"' in files.read_bytes(config):
        raise InputError(f"{folder} is neither {', '.join(BUNDLED[kind])} nor {_ACCEPTED[kind]}")
    document = files.read_versioned(config, "model", MODEL_VERSION)
    if document.get("model") != kind:
        raise InputError(f"{folder} holds a {document.get('model')} model, not a {kind} one")
    tensors = read_safetensors(weight_file)
    with files.refusing(f"{config} has a bad setting", KeyError, TypeError):
        model = from_tensors(lambda: _build(kind, document["config"]), tensors, weight_file)
    if unused := sorted(tensors.keys() - tensors_of(model).keys()):
        raise InputError(f"{config} has no place for the tensor {unused[0]}")
    if kind == "causal" and not np.isin(tensors["trigram.classes"], np.arange(CLASSES)).all():
        raise InputError(f"{folder}: tensor trigram.classes is not within 0 to {CLASSES - 1}")
    return model


_read_cached = functools.cache(_read)


def _build(kind: str, settings: dict[str, Any]) -> Denoiser | CausalModel:
    """A model with these settings. A default for a missing one would change it in silence."""

    def complete(config: Any, values: dict[str, Any]) -> Any:
        return config(**{field.name: values[field.name] for field in dataclasses.fields(config)})

    if kind == "causal":
        return CausalModel(complete(CausalConfig, settings), nnx.Rngs(0))
    encoder = complete(T5Config, settings["encoder"])
    return Denoiser(complete(DenoiserConfig, {**settings, "encoder": encoder}), nnx.Rngs(0))
