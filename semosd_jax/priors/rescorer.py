"""A pretrained causal model from transformers, which rescores a decoder's few best texts."""

import bisect
import codecs
import dataclasses
import hashlib
import importlib.util
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from semosd_jax.errors import InputError
from semosd_jax.io import files, hub
from semosd_jax.runtime import torch_models

# Added for each byte that is not UTF-8, since the model sees them all as U+FFFD.
_STRAY_BYTE = -math.log(256)


@dataclasses.dataclass(frozen=True, eq=False)
class Pretrained:
    """A causal model and its tokenizer, which score whole texts. `digest` hashes the weights."""

    digest: str
    model: Any = dataclasses.field(compare=False, repr=False)
    tokenizer: Any = dataclasses.field(compare=False, repr=False)
    vocabulary: list[tuple[str, int]] = dataclasses.field(compare=False, repr=False)

    def __call__(self, texts: list[bytes], ended: bool) -> Float[np.ndarray, " texts"]:
        """The log probability of a message that starts with each text, or, if `ended`, is it."""
        import torch

        rows, strays, cut = zip(*(self._tokens(text, ended) for text in texts), strict=True)
        length = max(map(len, rows))
        ids = torch.tensor([row + row[-1:] * (length - len(row)) for row in rows])
        # The model is causal, so what pads a row on the right changes nothing before it.
        shared = min(int((ids == ids[:1]).all(0).cumprod(0).sum()), *(len(r) - 1 for r in rows))
        shared = max(shared, 1)

        @torch.no_grad()
        def predict() -> Any:
            logits = self.model(ids[:, :-1].to(self.model.device)).logits
            return logits[:, shared - 1 :].float().log_softmax(-1).cpu()

        scores, log_probs = [], torch_models.run(self.model, predict)
        for row, own, is_cut in zip(rows, log_probs, cut, strict=True):
            *middle, last = row[shared:]
            endings = self._longer(last) if is_cut else [last]
            known = own[torch.arange(len(middle)), torch.tensor(middle, dtype=torch.long)].sum()
            scores.append(float(known + own[len(middle), endings].logsumexp(0)))
        return np.array(scores) + _STRAY_BYTE * np.array(strays)

    def _tokens(self, data: bytes, ended: bool) -> tuple[list[int], int, bool]:
        """A text's tokens, how many of its bytes are not UTF-8, and whether it ends in mid-word."""
        ended = ended or data.endswith(b"  ")
        text = codecs.getincrementaldecoder("utf-8")("replace").decode(data, ended)
        # A last space belongs to the next word's token, so it only shows that this word is whole.
        cut = not ended and not text.endswith(" ")
        text = text.rstrip(" ") + "\n" * ended
        start = self.tokenizer.bos_token_id
        ids = [] if start is None else [start]
        for part in ("\n", text):
            ids += self.tokenizer.encode(part, add_special_tokens=False, split_special_tokens=True)
        ids = ids[-getattr(self.model.config, "max_position_embeddings", len(ids)) :]
        return ids + ids[-1:] * (len(ids) < 2), text.count("\ufffd"), cut

    def _longer(self, token: int) -> list[int]:
        """The tokens whose text starts with that of `token`, itself included."""
        text = self.tokenizer.convert_ids_to_tokens(token)
        low, high = (bisect.bisect_left(self.vocabulary, (s,)) for s in (text, text + "\U0010ffff"))
        return [index for _, index in self.vocabulary[low:high]] or [token]


def load_rescorer(source: files.PathLike) -> Pretrained:
    """A Hugging Face causal model for `Adaptive(rescore=...)`. Needs the extra named `rescore`.

    Args:
      source: A hub id, a folder with safetensors weights, or a `.gguf` file. No code that comes
        with a model is run, and no pickle is opened.
    """
    path, name = Path(source).expanduser(), str(source)
    is_gguf = path.suffix.lower() == ".gguf"
    options: dict[str, Any] = {"trust_remote_code": False}
    if is_gguf:
        name, options["gguf_file"] = str(files.existing_file(source).parent), path.name
    elif path.is_dir():
        name = str(files.existing_file(path / "config.json").parent)
    elif path.exists() or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name):
        raise InputError(f"{source} is not a folder, a .gguf file or a hub id")
    for package in ("torch", *(("gguf", "accelerate") if is_gguf else ())):
        if importlib.util.find_spec(package) is None:
            raise InputError(f"--rescore needs {package}: install the extra named rescore")
    if not path.exists():
        hub.download(name, ("config.json",), "model", "offline, use --rescore=FOLDER or FILE.gguf")
    import torch
    import transformers

    transformers.logging.disable_progress_bar()
    # transformers raises many kinds for what is no causal model.
    with files.refusing(f"cannot load the causal model {source}", Exception):
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
        model, loaded = transformers.AutoModelForCausalLM.from_pretrained(
            name,
            dtype=torch.float32,
            use_safetensors=None if is_gguf else True,
            output_loading_info=True,
            **options,
        )
    if missing := sorted(loaded["missing_keys"]):
        raise InputError(f"{source} lacks the tensor {missing[0]}")
    if not tokenizer.encode("text", add_special_tokens=False):
        raise InputError(f"{source} has no tokenizer")
    hashed = hashlib.sha256()
    for tensor in model.state_dict().values():
        hashed.update(tensor.flatten()[:: max(tensor.numel() // 4096, 1)].numpy().tobytes())
    size = model.get_input_embeddings().num_embeddings
    vocabulary = sorted(item for item in tokenizer.get_vocab().items() if item[1] < size)
    torch_models.place(model.eval())
    return Pretrained(hashed.hexdigest()[:16], model, tokenizer, vocabulary)
