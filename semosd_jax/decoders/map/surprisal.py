"""-log P(block | context) under the MAP decoder's source, for every block of a corpus."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.search.batching import select
from semosd_jax.priors import weights
from semosd_jax.text.blocks import CONTEXT_BYTES, Sentences

MAX_MODEL_BYTES = 600_000  # A longer corpus is read by the trigram alone.
_ROWS = 128


def of_blocks(
    sentences: Sequence[bytes], size: int, lm: Any = None, trigram: Any = None
) -> Float[np.ndarray, " blocks"]:
    """The surprisal in nats of every block of `size` bytes, by default under the bundled models.

    Blocks share one pass, so late in a long sentence they get more than 64 bytes of context.
    """
    if lm is None:
        lm = weights.load_byte_model()
        trigram = lm.trigram
    packed = Sentences.pack(sentences)
    lm = lm if len(packed.data) <= MAX_MODEL_BYTES else None
    sentence, number = packed.every_block(size)
    span = max(CONTEXT_BYTES // size, 1)  # Blocks in a pass.
    first = np.flatnonzero(number % span == 0)
    held = np.minimum(packed.blocks(size)[sentence[first]] - number[first], span)
    order, nats = np.lexsort((held, number[first] > 0)), np.empty(len(sentence))
    for start in range(0, len(order), _ROWS):
        rows = order[np.minimum(np.arange(start, start + _ROWS), len(order) - 1)]
        at, offset = first[rows], number[first[rows]] * size - CONTEXT_BYTES
        text = packed.window(sentence[at], offset, CONTEXT_BYTES + span * size)
        each = np.asarray(_read(lm, trigram, text, CONTEXT_BYTES + held[rows].max() * size), float)
        sums = np.pad(each.cumsum(1), [(0, 0), (1, 0), (0, 0)])
        row, place = np.nonzero(np.arange(span) < held[rows, None])
        begin = CONTEXT_BYTES + place * size
        fit = sums[row, begin] - sums[row, begin - sources.JUDGED_BYTES]
        mixed = sources.log_weights(fit, np) + sums[row, begin + size] - sums[row, begin]
        nats[at[row] + place] = -special.logsumexp(mixed, 1)
    return nats


@jax.jit
def _read(
    lm: Any, trigram: Any, text: Int[Array, "rows length"], end: Int[Array, ""]
) -> Float[Array, "rows length 3"]:
    """The log probability of each byte before `end`, under each of the three sources."""
    by_model = by_trigram = jnp.pad(trigram.log_probs(text), [(0, 0), (2, 0)])
    if lm is not None:

        def read(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            (state, found), byte = carry, jnp.maximum(text[:, index], 0)
            own = sources.next_log_probs(lm, state)[jnp.arange(len(text)), byte]
            state = select(text[:, index] >= 0, lm.step(state, byte), state)
            return state, found.at[:, index].set(own)

        first = ((text >= 0).any(0).cumsum() == 0).sum()
        _, by_model = jax.lax.fori_loop(first, end, read, (lm.start(len(text)), by_trigram))
    each = jnp.stack([by_model, by_trigram, jnp.full_like(by_model, sources.LOG_UNIFORM)], 2)
    return jnp.where(text[..., None] >= 0, each, 0)
