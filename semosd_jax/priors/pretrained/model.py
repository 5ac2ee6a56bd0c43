"""A pretrained model as a decoder takes it, and the folder that keeps what fine-tuning changed."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import jax
from flax import nnx

from semosd_jax.errors import InputError, check_integer
from semosd_jax.io import files
from semosd_jax.priors import weights
from semosd_jax.priors.causal import CausalModel
from semosd_jax.priors.checkpoints import Checkpoint, is_hub_id
from semosd_jax.priors.pretrained import families
from semosd_jax.priors.pretrained.transformer import Transformer
from semosd_jax.priors.pretrained.vocabulary import Vocabulary
from semosd_jax.priors.protocols import LanguageModel

MAX_LORA_RANK = 1024
_OFFLINE = "offline, give a folder with the model's files, or use the bundled snli or general"


class Origin(NamedTuple):
    """The published model that a `Pretrained` is, or was fine-tuned from.

    Attributes:
      source: Its hub id, or its folder's absolute path.
      revision: The hub's commit, so that a later one cannot take its place.
      digest: A hash of its weights.
      is_replaced: All those weights have since been trained.
    """

    source: str
    revision: str | None
    digest: str
    is_replaced: bool = False

    @property
    def checkpoint(self) -> Checkpoint:
        """Its files."""
        return Checkpoint(self.source, _OFFLINE, self.revision)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Pretrained:
    """A large model of tokens for the blocks in doubt, and a `small` one of bytes for all."""

    transformer: Transformer = dataclasses.field(repr=False)
    vocabulary: Vocabulary = dataclasses.field(repr=False)
    small: LanguageModel = dataclasses.field(repr=False)
    origin: Origin = dataclasses.field(compare=False, metadata={"static": True})

    def save(self, folder: files.PathLike, half: bool = False) -> None:
        """Writes a model folder with the weights that are not the `origin`'s."""
        own = nnx.Param if self.origin.is_replaced else nnx.LoRAParam
        content = {"origin": self.origin._asdict(), "lora_rank": self.transformer.lora_rank}
        tensors = weights.tensors_of(self.transformer, own)
        weights.write_folder(folder, "pretrained", content, tensors, half)


def small_part(lm: Any) -> Any:
    """The `LanguageModel` that searches for `lm`: itself, unless it is `Pretrained`."""
    return lm.small if isinstance(lm, Pretrained) else lm


def load_causal(folder: files.PathLike | None = None) -> CausalModel | Pretrained:
    """A causal model for the `lm` of `MAP` or `Adaptive`.

    Args:
      folder: A bundled model's name, `snli` (default) or `general`; a folder that `train` wrote; or
        the hub id or folder of a pretrained Llama, Qwen2 or GPT-2 model. That is asked about the
        blocks in doubt, and `general` decodes the others. A folder with a bundled model's name is
        given as `./general`, or as a `Path`.
    """
    if folder is None or folder in weights.BUNDLED["causal"]:
        return weights.load_byte_model(folder)
    root = Path(folder).expanduser()
    # A mistyped folder, such as runs/mnie, should not be sought on the hub.
    if not (root.is_dir() or (is_hub_id(folder) and not root.parent.is_dir())):
        raise InputError(
            f"no causal model {folder}: give snli, general, a folder that training.finetune wrote, "
            f"or the hub id or folder of one of the {families.ACCEPTED}"
        )
    with jax.ensure_compile_time_eval():  # A model may be loaded inside a trace.
        if not weights.is_model_folder(root):
            return _published(Checkpoint(folder, _OFFLINE))
        document = files.read_versioned(root / "config.json", "model", weights.MODEL_VERSION)
        is_tuned = document.get("model") == "pretrained"
        return _tuned(root, document) if is_tuned else weights.load_byte_model(folder)


def _published(checkpoint: Checkpoint) -> Pretrained:
    config = families.read_config(checkpoint)
    folder = checkpoint.find("config.json").parent
    source, revision = str(folder.resolve()), None
    if is_hub_id(checkpoint.source):  # The hub's cache names each folder by its commit.
        source, revision = str(checkpoint.source), folder.name
        checkpoint = checkpoint._replace(revision=revision)
    vocabulary = families.read_vocabulary(checkpoint, config)
    transformer, digest = families.read_transformer(checkpoint, config)
    origin = Origin(source, revision, digest)
    return Pretrained(transformer, vocabulary, weights.load_byte_model("general"), origin)


def _tuned(root: Path, document: dict[str, Any]) -> Pretrained:
    """The published model that a folder names, with the folder's weights put in."""
    with files.refusing(f"{root / 'config.json'} has a bad setting", KeyError, TypeError):
        origin, rank = Origin(**document["origin"]), document["lora_rank"]
        check_integer("lora_rank", rank, 0, MAX_LORA_RANK)
        is_there = is_hub_id(origin.source) or Path(origin.source).is_dir()
    if not is_there:
        raise InputError(
            f"{root} was fine-tuned from {origin.source}, which is gone: put its new folder or hub "
            f"id as the source in {root / 'config.json'}"
        )
    tensors = weights.read_safetensors(path := root / "model.safetensors")
    model = _published(origin.checkpoint)
    if model.origin.digest != origin.digest:
        raise InputError(
            f"{origin.source} no longer has the weights that {root} was fine-tuned from"
        )
    kept = {} if origin.is_replaced else weights.tensors_of(model.transformer)
    transformer = weights.from_tensors(
        lambda: model.transformer.with_lora(rank, 0), kept | tensors, path
    )
    if unused := sorted(tensors.keys() - weights.tensors_of(transformer).keys()):
        raise InputError(f"{root / 'config.json'} has no place for the tensor {unused[0]}")
    return dataclasses.replace(model, transformer=transformer, origin=origin)
