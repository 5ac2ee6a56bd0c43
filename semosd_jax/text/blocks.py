"""Sentences as blocks, and the context that stands before a block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt8

CONTEXT_BYTES = 64  # Decoders look back this far at most.
NO_BYTE = -1  # Pads a context on the left.
SPACE = 0x20


class Sentences(NamedTuple):
    """Sentences end to end in one array."""

    data: UInt8[np.ndarray, " bytes"]
    start: Int[np.ndarray, " sentences"]
    length: Int[np.ndarray, " sentences"]

    @classmethod
    def pack(cls, sentences: Sequence[bytes]) -> "Sentences":
        """Packs sentences, none of which may be empty."""
        length = np.array([len(sentence) for sentence in sentences], np.int64)
        return cls(np.frombuffer(b"".join(sentences), np.uint8), np.cumsum(length) - length, length)

    def blocks(self, block_bytes: int) -> Int[np.ndarray, " sentences"]:
        """How many blocks each sentence takes."""
        return -(-self.length // block_bytes)

    def every_block(self, block_bytes: int) -> tuple[Int[np.ndarray, " blocks"], ...]:
        """For each block of every sentence, that sentence's index and the block's place in it."""
        count = self.blocks(block_bytes)
        sentence = np.repeat(np.arange(len(count)), count)
        return sentence, np.arange(len(sentence)) - (np.cumsum(count) - count)[sentence]

    def window(
        self, sentence: Int[np.ndarray, " batch"], offset: Int[np.ndarray, " batch"], size: int
    ) -> Int[np.ndarray, "batch size"]:
        """`size` bytes of each sentence from `offset` on: `NO_BYTE` before it, spaces after it."""
        position = offset[:, None] + np.arange(size)
        length = self.length[sentence, None]
        inside = self.data[self.start[sentence, None] + np.clip(position, 0, length - 1)]
        padded = np.where(position < length, inside, SPACE).astype(np.int32)
        return np.where(position < 0, NO_BYTE, padded)


def trial_block(
    blocks: Int[np.ndarray, " batch"], draw: Int[np.ndarray, " batch"]
) -> Int[np.ndarray, " batch"]:
    """Which of a sentence's `blocks` a trial sends, from a large random integer `draw`.

    As in the paper it is any but the first, unless that is the only one.
    """
    return np.where(blocks > 1, 1 + draw % np.maximum(blocks - 1, 1), 0)


def make_context(prefix: str | bytes) -> Int[np.ndarray, " context"]:
    """The context array for a block that follows `prefix`."""
    tail = (prefix.encode() if isinstance(prefix, str) else prefix)[-CONTEXT_BYTES:]
    return np.array([NO_BYTE] * (CONTEXT_BYTES - len(tail)) + list(tail), np.int32)
