"""A pretrained model's shapes, from which its programs are compiled with no download."""

from typing import Any

import numpy as np

from semosd_jax.priors import weights
from semosd_jax.priors.checkpoints import import_transformers
from semosd_jax.priors.pretrained import families
from semosd_jax.priors.pretrained.model import Origin, Pretrained
from semosd_jax.priors.pretrained.vocabulary import Vocabulary

_SMOLLM2 = {
    "vocab_size": 49_152,
    "hidden_size": 576,
    "intermediate_size": 1536,
    "num_hidden_layers": 30,
    "num_attention_heads": 9,
    "num_key_value_heads": 3,
    "tie_word_embeddings": True,
}
_PLACES, _PAIRS = 101_000, 341_000  # Of its vocabulary, rounded.


def _zeros(*shape: int, dtype: Any = np.float32) -> Any:
    """An array that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def smollm2() -> Pretrained:
    """SmolLM2-135M, with zeros for its weights and its vocabulary."""

    def read(table: families.Table, _: str) -> dict[str, Any]:
        stacks = {name: list(parts.values()) for name, parts in table.items()}
        return {name: _zeros(sum(s[0] for s in own), *own[0][1:]) for name, own in stacks.items()}

    config = import_transformers().LlamaConfig(**_SMOLLM2)
    child, token, pairs, separator = (
        _zeros(*shape, dtype=np.int32) for shape in ((_PLACES, 256), (_PLACES,), (2, _PAIRS), ())
    )
    vocabulary = Vocabulary(child, token, _zeros(config.vocab_size), pairs, separator)
    small = weights.load_byte_model("general")
    return Pretrained(families.build(config, read), vocabulary, small, Origin("", None, ""))
