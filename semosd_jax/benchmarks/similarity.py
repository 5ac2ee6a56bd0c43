"""SBERT cosine similarity between sent and decoded blocks (Reimers and Gurevych, 2019)."""

import importlib.util
from pathlib import Path

import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax.errors import InputError, summary
from semosd_jax.io import hub


class Sbert:
    """Compares each block alone, read as UTF-8 with U+FFFD for bytes that are not."""

    def __init__(self, model: str) -> None:
        if importlib.util.find_spec("sentence_transformers") is None:
            raise InputError("--sbert needs sentence-transformers: install the extra named sbert")
        if not Path(model).is_dir():
            hub.download(model, ("modules.json",), "model", "offline, use --sbert_model=FOLDER")
        import sentence_transformers
        import transformers

        transformers.logging.disable_progress_bar()
        try:
            self._model = sentence_transformers.SentenceTransformer(
                model, model_kwargs={"use_safetensors": True}
            )
        except Exception as error:  # It raises many kinds for a folder that is no model.
            raise InputError(f"cannot load the SBERT model {model}: {summary(error)}") from None

    def __call__(
        self, sent: UInt8[np.ndarray, "count bytes"], decoded: UInt8[np.ndarray, "count bytes"]
    ) -> Float[np.ndarray, " count"]:
        """1 for blocks that are the same, which are not embedded."""
        similarity, differ = np.ones(len(sent)), (sent != decoded).any(1)
        if differ.any():
            rows = np.concatenate([sent[differ], decoded[differ]])
            texts = [row.tobytes().decode(errors="replace") for row in rows]
            vectors = self._model.encode(texts, normalize_embeddings=True, show_progress_bar=False)
            left, right = np.split(np.asarray(vectors), 2)
            similarity[differ] = (left * right).sum(1)
        return similarity
