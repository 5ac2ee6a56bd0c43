"""A byte-level BPE vocabulary as a trie, and tokenisation inside a compiled program."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from semosd_jax.runtime.indexing import argmin, pick
from semosd_jax.text.blocks import CONTEXT_BYTES, NO_BYTE, SPACE

NOWHERE, ROOT = 0, 1  # Places in the trie: bytes that start no token, and no bytes at all.
NO_TOKEN = -1
_LONGEST = 32  # `tokenise` makes no token of more bytes.
_PADDING = b" " * CONTEXT_BYTES


class Vocabulary(NamedTuple):
    """The bytes that each token stands for. A *place* is a string that some token starts with.

    A message ends in spaces, which pad its last block, where a model expects a line break or the
    end of a text. So the end token stands for padding, and a line break does half of the time.

    Attributes:
      child: The place that each byte leads to from each place.
      token: The token that ends at each place, or `NO_TOKEN`.
      share: What counts of a token's probability in each of its spellings. 0 for a control token.
      starts_with: Every pair of a token and a place that it starts with.
      separator: The token that stands before and after a text.
    """

    child: Int[Array, "places 256"]
    token: Int[Array, " places"]
    share: Float[Array, " tokens"]
    starts_with: Int[Array, "2 pairs"]
    separator: Int[Array, ""]

    @classmethod
    def of(cls, spellings: Mapping[int, bytes], separator: int, size: int) -> "Vocabulary":
        """The vocabulary of a model with `size` outputs, from the bytes of its ordinary tokens."""
        share, spelt = np.zeros(size, np.float32), [*spellings.items(), (separator, _PADDING)]
        share[[*spellings, separator]] = 1
        for token, text in spellings.items():
            if line_break := re.search(b"[\r\n]", text):
                spelt.append((token, text[: line_break.start()] + _PADDING))
                share[token] = 0.5
        pairs = [(token, text[:end]) for token, text in spelt for end in range(1, len(text) + 1)]
        prefixes = sorted({text for _, text in pairs})
        place = {text: number for number, text in enumerate([b"", *prefixes], ROOT)}
        child = np.zeros((ROOT + len(place), 256), np.int32)
        for text in prefixes:
            child[place[text[:-1]], text[-1]] = place[text]
        ends = np.full(len(child), NO_TOKEN, np.int32)
        ends[[place[text] for text in spellings.values()]] = list(spellings)
        starts_with = np.array([(token, place[text]) for token, text in pairs], np.int32).T
        return cls._make(jax.device_put([child, ends, share, starts_with, np.int32(separator)]))

    def after(self, place: Int[Array, "..."] | int, byte: Int[Array, "..."]) -> Int[Array, "..."]:
        """The place one byte on. `NO_BYTE` leads nowhere."""
        return jnp.where(byte == NO_BYTE, NOWHERE, self.child[place, byte])

    def tokenise(self, text: Int[Array, "texts length"]) -> Int[Array, "texts length"]:
        """For each byte, the token that ends just before it, or `NO_TOKEN`.

        So the separator is at a text's first byte, and its last token is left out. It also takes
        the place of a byte that has no token. `NO_BYTE` may pad a text on both sides.

        This is byte-pair encoding, with merges in the order of the tokens' numbers. Of a
        tokenizer's rules for splitting text beforehand it has one: a word takes the space before
        it. It needs no valid UTF-8.
        """
        (count, length), is_text = text.shape, text != NO_BYTE
        at = jnp.broadcast_to(jnp.arange(length, dtype=jnp.int32)[None], text.shape)
        padded = jnp.pad(text, [(0, 0), (0, _LONGEST + 1)], constant_values=NO_BYTE)
        joinable = jnp.where((padded == SPACE) & (jnp.roll(padded, -1, 1) > SPACE), NO_BYTE, padded)

        def longer(place: Array, offset: Array) -> tuple[Array, Array]:
            byte = jax.lax.dynamic_slice_in_dim(joinable, offset, length, 1)
            return self.after(place, byte), self.token[place]

        _, spans = jax.lax.scan(longer, self.after(ROOT, text), jnp.arange(1, _LONGEST + 1))

        def token_of(start: Array, end: Array) -> Array:
            found = spans[end - start - 1, jnp.arange(count)[:, None], start]
            return jnp.where((start < end) & (end <= start + _LONGEST), found, NO_TOKEN)

        # `end` is where the token that starts at each byte ends, or 0 inside a token.
        def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
            end, none = state[0], len(self.share)
            both = jnp.where((end > 0) & (end < length), pick(end, end), 0)
            rank = jnp.where((merged := token_of(at, both)) == NO_TOKEN, none, merged)
            first, merges = argmin(rank)[:, None], rank.min(1, keepdims=True) < none
            new = jnp.where(at == first, both, jnp.where(at == pick(end, first), 0, end))
            return jnp.where(merges, new, end), merges.any()

        end, _ = jax.lax.while_loop(lambda state: state[1], merge, (at + 1, jnp.array(True)))
        earlier = jnp.roll(jax.lax.cummax(jnp.where(end > 0, at, 0), 1), 1, 1)
        token = jnp.where((ended := token_of(earlier, at)) == NO_TOKEN, self.separator, ended)
        return jnp.where(is_text & (end > 0), token, NO_TOKEN)
