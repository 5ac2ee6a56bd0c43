"""How surprising each block of a corpus is to a decoder."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from semosd_jax.channels.bpsk import AWGN
from semosd_jax.decoders.base import Decoder
from semosd_jax.decoders.bm import unwrapped
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.decoders.search.batching import select
from semosd_jax.decoders.semosd.decoder import SemOSD
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.priors import weights
from semosd_jax.receivers.stream.adaptive import Adaptive
from semosd_jax.text.blocks import CONTEXT_BYTES, Sentences

MAX_MODEL_BYTES = 600_000  # A longer corpus is read by the trigram alone.
SPECTRUM_NATS = 0.25
_ROWS = 128


class Blocks(NamedTuple):
    """Every block that a trial with a clean context can send.

    Attributes:
      sentence: Its sentence.
      number: Its place in that.
      chance: The probability that a trial sends it.
      surprise: -log P(block | context), in nats.
    """

    sentence: Int[np.ndarray, " blocks"]
    number: Int[np.ndarray, " blocks"]
    chance: Float[np.ndarray, " blocks"]
    surprise: Float[np.ndarray, " blocks"]


def gives_bounds(trials: Trials, decoder: Decoder) -> bool:
    """Whether `source_bounds` applies to this run, and its corpus is short enough to read."""
    is_short = trials.sentences is not None and len(trials.sentences.data) <= MAX_MODEL_BYTES
    is_plain = trials.context == "clean" and type(trials.channel) is AWGN
    return is_short and is_plain and isinstance(unwrapped(decoder), MAP)


def spectrum(blocks: Blocks) -> str:
    """The chance of each surprise from 0 up, in steps of `SPECTRUM_NATS`, as a line of text."""
    bins = np.round(blocks.surprise / SPECTRUM_NATS).astype(int)
    return " ".join(f"{chance:.4g}" for chance in np.bincount(bins, blocks.chance))


def of_corpus(trials: Trials, decoder: Decoder) -> Blocks:
    """Under the decoder's own models if it has them, and otherwise the bundled ones."""
    packed, size = trials.sentences, trials.block_bytes
    assert packed is not None
    own, count = unwrapped(decoder), packed.blocks(size)
    sentence = np.repeat(np.arange(len(count)), count)
    number = np.arange(len(sentence)) - (np.cumsum(count) - count)[sentence]
    is_short = len(packed.data) <= MAX_MODEL_BYTES
    # A full batch means a prior that is small enough to ask about every block.
    if isinstance(own, SemOSD) and is_short and own.batch_size >= 1024:
        nats = _to_denoiser(own.prior, packed, size, sentence, number)
    else:
        lm: Any = own.lm if isinstance(own, MAP | Adaptive) else weights.load_causal()
        trigram = own.trigram if isinstance(own, MAP | Adaptive) else lm.trigram
        nats = _to_mixture(lm if is_short else None, trigram, packed, size, sentence, number)
    sent = (number > 0) | (count[sentence] == 1)
    chance = 1 / len(count) / np.maximum(count - 1, 1)[sentence]
    return Blocks(
        sentence[sent], number[sent], chance[sent], np.nan_to_num(nats[sent]).clip(0, 1e4)
    )


def _to_denoiser(
    prior: Any, packed: Sentences, size: int, sentence: np.ndarray, number: np.ndarray
) -> Float[np.ndarray, " blocks"]:
    """Given a few noisy copies of each block, with most weight on the worst."""
    draws, rng = min(max(20_000 // len(sentence), 1), 8), np.random.default_rng(0)
    ask, nats = jax.jit(lambda prior, *inputs: prior(*inputs)), []
    for start in range(0, draws * len(sentence), _ROWS):
        rows = np.arange(start, start + _ROWS) % len(sentence)
        text = packed.window(
            sentence[rows], number[rows] * size - CONTEXT_BYTES, CONTEXT_BYTES + size
        )
        context, block = np.split(text, [CONTEXT_BYTES], 1)
        noisy = block ^ np.packbits(rng.random((_ROWS, 8 * size)) < 0.1, axis=1)
        log_probs = np.asarray(ask(prior, context, noisy))
        nats.append(-np.take_along_axis(log_probs, block[..., None], 2).sum((1, 2)))
    each = np.concatenate(nats)[: draws * len(sentence)].reshape(draws, -1)
    return special.logsumexp(0.3 * each, 0, 1 / draws) / 0.3


def _to_mixture(
    lm: Any, trigram: Any, packed: Sentences, size: int, sentence: np.ndarray, number: np.ndarray
) -> Float[np.ndarray, " blocks"]:
    """Blocks share a reading, so late in a long sentence they get more than 64 bytes of context."""
    count = packed.blocks(size)
    span = max(CONTEXT_BYTES // size, 1)  # Blocks in a reading.
    first = np.flatnonzero(number % span == 0)
    held = np.minimum(count[sentence[first]] - number[first], span)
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
            return select(text[:, index] >= 0, lm.step(state, byte), state), found.at[:, index].set(
                own
            )

        first = ((text >= 0).any(0).cumsum() == 0).sum()
        _, by_model = jax.lax.fori_loop(first, end, read, (lm.start(len(text)), by_trigram))
    each = jnp.stack([by_model, by_trigram, jnp.full_like(by_model, sources.LOG_UNIFORM)], 2)
    return jnp.where(text[..., None] >= 0, each, 0)
