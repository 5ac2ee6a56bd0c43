"""Batches for a model of tokens: sentences packed into rows, where none attends to another."""

from collections.abc import Sequence

import numpy as np

from semosd_jax.priors.pretrained import families
from semosd_jax.priors.pretrained.model import Pretrained
from semosd_jax.training.batches import Examples, Sampler, epoch_order

ROW_TOKENS = 64  # A decoder's context is no longer. A longer sentence is cut into several.


class Rows:
    """Sentences as rows of tokens. If they are `ended`, the end of each is to be predicted too."""

    def __init__(self, model: Pretrained, sentences: Sequence[bytes], *, ended: bool) -> None:
        tokenizer = families.read_tokenizer(model.origin.checkpoint)
        separator = int(model.vocabulary.separator)
        texts = [sentence.decode(errors="ignore") for sentence in sentences]
        own = {"add_special_tokens": False, "split_special_tokens": True, "verbose": False}
        sizes = np.zeros(len(model.vocabulary.share), np.int32)
        for text, number in tokenizer.get_vocab().items():  # It has a character for each byte.
            sizes[number : number + 1] = len(text)
        sizes[separator] = 1
        # Each row's tokens, their positions and their targets.
        rows, used = [], ROW_TOKENS
        for tokens in tokenizer(texts, return_attention_mask=False, **own).input_ids:
            tokens += [separator] * ended
            for start in range(0, len(tokens), ROW_TOKENS):
                piece = tokens[start : start + ROW_TOKENS]
                if used + len(piece) > ROW_TOKENS:
                    rows.append(np.repeat(np.array([[0], [0], [-1]], np.int32), ROW_TOKENS, 1))
                    used = 0
                at = slice(used, used := used + len(piece))
                rows[-1][:, at] = [separator, *piece[:-1]], range(len(piece)), piece
        self._rows, self._sizes = np.array(rows), sizes

    def __len__(self) -> int:
        return len(self._rows)

    def shuffled(self, size: int, seed: int) -> Sampler:
        """Training batches of `size` rows."""
        order = epoch_order(len(self), size, seed)
        return lambda step: self._examples(self._rows[order(step)])

    def in_order(self, size: int) -> list[Examples]:
        """Every row once, in batches of `size`."""
        rows = np.pad(self._rows, [(0, -len(self) % size), (0, 0), (0, 0)])
        rows[len(self) :, 2] = -1
        return [self._examples(batch) for batch in np.split(rows, len(rows) // size)]

    def _examples(self, rows: np.ndarray) -> Examples:
        tokens, positions, target = rows.swapaxes(0, 1)
        return Examples((tokens, positions), target, np.where(target >= 0, self._sizes[target], 0))
