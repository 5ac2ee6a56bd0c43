"""Training batches. Each depends only on the seed and the step, so a resumed run sees the same."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt8

from semosd_jax.text.blocks import Sentences, trial_block

BLOCK_BYTES = 8
_ROW_BYTES = 72  # A whole context and a block.


class Batch(NamedTuple):
    """The model's arguments, and the bytes it should predict (-1 where nothing counts)."""

    inputs: tuple[Int[np.ndarray, "batch _"], ...]
    target: Int[np.ndarray, "batch length"]


Sampler = Callable[[int], Batch]


def _epoch_order(count: int, size: int, seed: int) -> Callable[[int], Int[np.ndarray, " size"]]:
    """The indices of each step, going through all `count` in a new order every epoch."""

    @functools.lru_cache(2)
    def shuffled(epoch: int) -> np.ndarray:
        return np.random.default_rng([seed, 0, epoch]).permutation(count)

    return lambda step: np.array(
        [shuffled(i // count)[i % count] for i in range(step * size, (step + 1) * size)]
    )


def denoising(
    sentences: Sequence[bytes],
    *,
    size: int,
    seed: int,
    context_bytes: int,
    flip_rate: float,
    aligned: bool,
) -> Sampler:
    """A clean prefix and one block with flipped bits (paper, section III-B2).

    `aligned` is the paper's draw: each sentence once an epoch, and any of its blocks but the
    first. Otherwise a block starts at any byte of the corpus, which gives 8 times the examples.
    """
    packed = Sentences.pack(sentences)
    blocks = packed.blocks(BLOCK_BYTES)
    order = _epoch_order(len(sentences) if aligned else len(packed.data), size, seed)

    def sample(step: int) -> Batch:
        rng = np.random.default_rng([seed, 1, step])
        drawn = order(step)
        if aligned:
            sentence = drawn
            offset = BLOCK_BYTES * trial_block(blocks[sentence], rng.integers(2**31, size=size))
        else:
            sentence = np.searchsorted(packed.start, drawn, side="right") - 1
            offset = drawn - packed.start[sentence]
            # Blocks that are mostly padding teach little; first blocks take their place.
            offset = np.where(packed.length[sentence] - offset < 3, 0, offset)
        block = packed.window(sentence, offset, BLOCK_BYTES)
        flips = np.packbits(rng.random((size, 8 * BLOCK_BYTES)) < flip_rate, axis=1)
        context = packed.window(sentence, offset - context_bytes, context_bytes)
        return Batch((context, block ^ flips), block)

    return sample


def running_text(sentences: Sequence[bytes], rng: np.random.Generator) -> UInt8[np.ndarray, " n"]:
    """Sentences in a row, a single space or a block's padding after each."""
    gaps = np.maximum(rng.integers(-2, BLOCK_BYTES, len(sentences)), 1)
    joined = b"".join(s + b" " * gap for s, gap in zip(sentences, gaps, strict=True))
    return np.frombuffer(joined, np.uint8)


def next_byte(sentences: Sequence[bytes], *, size: int, seed: int) -> Sampler:
    """Rows of running text. Most start with a sentence; a few start inside one, as a cut
    context does."""
    order = _epoch_order(len(sentences), size, seed)

    def sample(step: int) -> Batch:
        rng = np.random.default_rng([seed, 1, step])
        rows = []
        for index in order(step):
            first = sentences[index]
            parts = [first[rng.integers(len(first)) :] if rng.random() < 0.15 else first]
            while sum(map(len, parts)) + len(parts) < _ROW_BYTES:
                parts.append(sentences[int(rng.integers(len(sentences)))])
            rows.append(running_text(parts, rng)[:_ROW_BYTES])
        text = np.array(rows, np.int32)
        return Batch((text,), text)

    return sample


def whole_sentences(sentences: Sequence[bytes], *, size: int) -> Sampler:
    """Each sentence alone from its start, for validation."""
    packed = Sentences.pack(sentences)

    def sample(step: int) -> Batch:
        index = np.arange(step * size, (step + 1) * size) % len(sentences)
        text = packed.window(index, np.zeros(size, int), _ROW_BYTES)
        return Batch(
            (text,), np.where(np.arange(_ROW_BYTES) < packed.length[index, None], text, -1)
        )

    return sample
