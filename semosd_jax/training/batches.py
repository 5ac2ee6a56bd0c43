"""Training batches. Each depends only on the seed and the step, so a resumed run sees the same."""

import bisect
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, UInt8

from semosd_jax.text.blocks import Sentences, trial_block

BLOCK_BYTES = 8
ROW_BYTES = 72  # A whole context and a block.
_LONG_ROW_BYTES = 96  # The rows of `every_byte`.


class Examples(NamedTuple):
    """A batch.

    Attributes:
      inputs: The model's arguments.
      target: The bytes or tokens that it should predict, and -1 where nothing counts.
      size: How many bytes each token stands for.
    """

    inputs: tuple[Int[np.ndarray, "batch _"], ...]
    target: Int[np.ndarray, "batch length"]
    size: Int[np.ndarray, "batch length"] | None = None


Sampler = Callable[[int], Examples]


def epoch_order(count: int, size: int, seed: int) -> Callable[[int], Int[np.ndarray, " size"]]:
    """A function from a step to its `size` indices. Each epoch shuffles all `count` afresh."""

    @functools.lru_cache(2)
    def shuffled(epoch: int) -> np.ndarray:
        return np.random.default_rng([seed, 0, epoch]).permutation(count)

    def indices(step: int) -> np.ndarray:
        places = range(step * size, (step + 1) * size)
        return np.array([shuffled(place // count)[place % count] for place in places])

    return indices


def denoising(
    sentences: Sequence[bytes],
    *,
    size: int,
    seed: int,
    context_bytes: int,
    flip_rate: float,
    aligned: bool,
) -> Sampler:
    """A denoiser's batches: a clean prefix and one block with flipped bits (paper, III-B2).

    `aligned` is the paper's draw: each sentence once an epoch, and any of its blocks but the
    first. Otherwise a block starts at any byte of the corpus, which gives 8 times the examples.
    """
    packed = Sentences.pack(sentences)
    blocks = packed.blocks(BLOCK_BYTES)
    order = epoch_order(len(sentences) if aligned else len(packed.data), size, seed)

    def sample(step: int) -> Examples:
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
        return Examples((context, block ^ flips), block)

    return sample


def _with_gaps(sentences: Sequence[bytes], rng: np.random.Generator) -> list[bytes]:
    """Each sentence followed by 1 to 7 spaces, as the padding of its last block would be."""
    gaps = np.maximum(rng.integers(-2, BLOCK_BYTES, len(sentences)), 1)
    return [s + b" " * gap for s, gap in zip(sentences, gaps, strict=True)]


def running_text(sentences: Sequence[bytes], rng: np.random.Generator) -> UInt8[np.ndarray, " n"]:
    """The sentences joined into one text, with a space or a block's padding after each."""
    return np.frombuffer(b"".join(_with_gaps(sentences, rng)), np.uint8)


def next_byte(sentences: Sequence[bytes], *, size: int, seed: int) -> Sampler:
    """Batches of running text. 15% of rows start inside a sentence, as a cut context does."""
    order = epoch_order(len(sentences), size, seed)

    def sample(step: int) -> Examples:
        rng = np.random.default_rng([seed, 1, step])
        rows = []
        for index in order(step):
            first = sentences[index]
            parts = [first[rng.integers(len(first)) :] if rng.random() < 0.15 else first]
            while sum(map(len, parts)) + len(parts) < ROW_BYTES:
                parts.append(sentences[int(rng.integers(len(sentences)))])
            rows.append(running_text(parts, rng)[:ROW_BYTES])
        text = np.array(rows, np.int32)
        return Examples((text,), text)

    return sample


def every_byte(sentences: Sequence[bytes], *, size: int, seed: int) -> Sampler:
    """Batches of running text that cover every byte once an epoch, however long a sentence is.

    A row starts with a sentence if one is near. Otherwise its first bytes are only context, so
    that the model's empty state always means the start of a message.
    """

    @functools.lru_cache(2)
    def rows(epoch: int) -> Int[np.ndarray, "rows 2 length"]:
        """An epoch's rows, each as the model's input and its target."""
        rng = np.random.default_rng([seed, 2, epoch])
        shuffled = [sentences[index] for index in rng.permutation(len(sentences))]
        parts = _with_gaps(shuffled, rng)
        starts = np.cumsum([0, *map(len, parts)]).tolist()
        text = np.frombuffer(b"".join(parts) + b" " * _LONG_ROW_BYTES, np.uint8)
        begins, at_start, at, is_start = [], [], 0, True
        while at < starts[-1]:
            begins.append(at)
            at_start.append(is_start)
            end = at + _LONG_ROW_BYTES
            last = starts[bisect.bisect_right(starts, end) - 1]
            is_start = end - last <= 2 * BLOCK_BYTES
            at = last if is_start else end - BLOCK_BYTES
        order = rng.permutation(len(begins))
        windows = np.lib.stride_tricks.sliding_window_view(text, _LONG_ROW_BYTES)
        both = np.repeat(windows[np.array(begins)[order], None].astype(np.int16), 2, 1)
        both[~np.array(at_start)[order], 1, :BLOCK_BYTES] = -1
        return both

    # An epoch's rows differ a little in number, so all epochs take as many as the first.
    count = len(rows(0))

    def sample(step: int) -> Examples:
        places = (divmod(index, count) for index in range(step * size, (step + 1) * size))
        both = np.array([rows(epoch)[row % len(rows(epoch))] for epoch, row in places], np.int32)
        return Examples((both[:, 0],), both[:, 1])

    return sample


def whole_sentences(sentences: Sequence[bytes], *, size: int) -> Sampler:
    """A causal model's validation batches: each row has the start of one sentence alone."""
    packed = Sentences.pack(sentences)

    def sample(step: int) -> Examples:
        index = np.arange(step * size, (step + 1) * size) % len(sentences)
        text = packed.window(index, np.zeros(size, int), ROW_BYTES)
        inside = np.arange(ROW_BYTES) < packed.length[index, None]
        return Examples((text,), np.where(inside, text, -1))

    return sample
