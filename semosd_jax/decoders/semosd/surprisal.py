"""How hard each block of a corpus is for a denoiser."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from semosd_jax.decoders.map import surprisal as mixture
from semosd_jax.priors.protocols import Prior
from semosd_jax.text.blocks import CONTEXT_BYTES, Sentences

FLIP_RATE = 0.1  # The paper trains its denoiser at this rate of bit errors.
_ROWS = 128


def of_blocks(
    sentences: Sequence[bytes], size: int, prior: Prior | None
) -> Float[np.ndarray, " blocks"]:
    """The denoiser's surprisal of each block, as a soft maximum over a few noisy copies of it.

    With no `prior`, or a corpus too long to ask it about, the bundled causal model stands in.
    """
    packed = Sentences.pack(sentences)
    if prior is None or len(packed.data) > mixture.MAX_MODEL_BYTES:
        return mixture.of_blocks(sentences, size)
    sentence, number = packed.every_block(size)
    draws, rng = min(max(20_000 // len(sentence), 1), 8), np.random.default_rng(0)
    ask, nats = jax.jit(lambda prior, *inputs: prior(*inputs)), []
    for start in range(0, draws * len(sentence), _ROWS):
        rows = np.arange(start, start + _ROWS) % len(sentence)
        offset = number[rows] * size - CONTEXT_BYTES
        text = packed.window(sentence[rows], offset, CONTEXT_BYTES + size)
        context, block = np.split(text, [CONTEXT_BYTES], 1)
        noisy = block ^ np.packbits(rng.random((_ROWS, 8 * size)) < FLIP_RATE, axis=1)
        log_probs = np.asarray(ask(prior, context, noisy))
        nats.append(-np.take_along_axis(log_probs, block[..., None], 2).sum((1, 2)))
    each = np.concatenate(nats)[: draws * len(sentence)].reshape(draws, -1)
    return special.logsumexp(0.3 * each, 0, 1 / draws) / 0.3
