"""The files of a model in the layout of the Hugging Face hub, from there or from a folder."""

import json
import logging
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files, hub
from semosd_jax.priors import weights

SHARD_INDEX = "model.safetensors.index.json"


def import_transformers() -> Any:
    """The library, which is slow to import, without its notice that PyTorch is missing."""
    logging.getLogger("transformers").addFilter(_is_not_about_torch)
    import transformers

    return transformers


def _is_not_about_torch(record: logging.LogRecord) -> bool:
    return "PyTorch was not found" not in str(record.msg)


def is_hub_id(source: files.PathLike) -> bool:
    """Whether `source` is a string of the form OWNER/NAME, and no file or folder."""
    is_named = isinstance(source, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source)
    return bool(is_named) and not Path(source).exists()


class Checkpoint(NamedTuple):
    """A folder or a hub repository.

    Attributes:
      source: The folder, or the hub id.
      offline: Tells a user who cannot download what to do.
      revision: The repository's commit. Default: its main branch.
    """

    source: files.PathLike
    offline: str
    revision: str | None = None

    def find(self, *names: str) -> Path:
        """The first of these files that it has."""
        if is_hub_id(self.source):
            return hub.download(str(self.source), names, "model", self.offline, self.revision)
        folder = Path(self.source).expanduser()
        if not folder.is_dir():
            raise InputError(f"{self.source} is neither a folder nor a hub id, as OWNER/NAME")
        if found := [folder / name for name in names if (folder / name).is_file()]:
            return found[0]
        why = " (pytorch_model.bin is a pickle, which is never opened)" * (SHARD_INDEX in names)
        raise InputError(f"{self.source} has no {' or '.join(names)}{why}")

    def tensors(self, path: Path, prefixes: tuple[str, ...] = ("",)) -> dict[str, np.ndarray]:
        """The tensors of a safetensors file, or of the shards that hold names with `prefixes`."""
        if path.name != SHARD_INDEX:
            return weights.read_safetensors(path)
        faults = ValueError, KeyError, TypeError, AttributeError, RecursionError
        with files.refusing(f"{path} is not an index of shards", *faults):
            places = json.loads(files.read_bytes(path))["weight_map"].items()
            names = sorted({file for name, file in places if name.startswith(prefixes)})
            if not all(re.fullmatch(r"[\w.-]+\.safetensors", name) for name in names):
                raise ValueError("a shard is not a .safetensors file beside it")
        shards = (weights.read_safetensors(self.find(name)) for name in names)
        return {name: tensor for shard in shards for name, tensor in shard.items()}
