"""SBERT cosine similarity between sent and decoded blocks (Reimers and Gurevych, 2019)."""

import importlib.util
from pathlib import Path

import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax.errors import InputError
from semosd_jax.io import files, hub
from semosd_jax.runtime import torch_models


def _on_the_hub(name: str) -> str:
    """The repository that sentence-transformers takes for `name`, or a refusal in one line.

    A bare name is one of its own models, or else one of the hub's oldest, which have no owner. It
    also takes an encoder that has no `modules.json`.
    """
    refusals = []
    for repository in [name] if "/" in name else [f"sentence-transformers/{name}", name]:
        try:
            hint = "offline, use --sbert_model=FOLDER"
            hub.download(repository, ("modules.json", "config.json"), "model", hint)
            return repository
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


class Sbert:
    """An SBERT model that compares blocks one by one, with U+FFFD for bytes that are not UTF-8."""

    def __init__(self, model: str) -> None:
        if importlib.util.find_spec("sentence_transformers") is None:
            raise InputError("--sbert needs sentence-transformers: install the extra named sbert")
        if not Path(model).is_dir():
            model = _on_the_hub(model)
        import sentence_transformers
        import transformers

        transformers.logging.disable_progress_bar()
        # It raises many kinds for a folder that is no model.
        with files.refusing(f"cannot load the SBERT model {model}", Exception):
            self._model = sentence_transformers.SentenceTransformer(
                model, device="cpu", model_kwargs={"use_safetensors": True}
            )
        torch_models.place(self._model)

    def __call__(
        self, sent: UInt8[np.ndarray, "count bytes"], decoded: UInt8[np.ndarray, "count bytes"]
    ) -> Float[np.ndarray, " count"]:
        """The cosine similarity of each pair of blocks. Equal ones get 1 without being embedded."""
        similarity, differ = np.ones(len(sent)), (sent != decoded).any(1)
        if differ.any():
            rows = np.concatenate([sent[differ], decoded[differ]])
            texts = [row.tobytes().decode(errors="replace") for row in rows]
            options = {"normalize_embeddings": True, "show_progress_bar": False}
            vectors = torch_models.run(self._model, lambda: self._model.encode(texts, **options))
            left, right = np.split(np.asarray(vectors), 2)
            similarity[differ] = (left * right).sum(1)
        return similarity
