"""SBERT cosine similarity between sent and decoded text (Reimers and Gurevych, 2019)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax.errors import InputError, require
from semosd_jax.io import files, hub
from semosd_jax.runtime import torch_models

SBERT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"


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
    """An SBERT model that compares texts in pairs."""

    def __init__(self, model: str) -> None:
        require("SBERT", "sbert", "sentence_transformers")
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
        """`of_texts` for blocks, with U+FFFD for bytes that are not UTF-8."""
        texts = ([row.tobytes().decode(errors="replace") for row in x] for x in (sent, decoded))
        return self.of_texts(list(zip(*texts, strict=True)))

    def of_texts(self, pairs: Sequence[tuple[str, str]]) -> Float[np.ndarray, " count"]:
        """The cosine similarity of each pair. Equal texts get 1 without being embedded."""
        similarity = np.ones(len(pairs))
        if differ := [at for at, (sent, decoded) in enumerate(pairs) if sent != decoded]:
            texts = [pairs[at][side] for side in (0, 1) for at in differ]
            options = {"normalize_embeddings": True, "show_progress_bar": False}
            vectors = torch_models.run(self._model, lambda: self._model.encode(texts, **options))
            left, right = np.split(np.asarray(vectors), 2)
            similarity[differ] = (left * right).sum(1)
        return similarity
