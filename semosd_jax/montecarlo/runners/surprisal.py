"""The blocks that a corpus can send, and how likely a decoder finds each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from semosd_jax.channels.bpsk import AWGN
from semosd_jax.decoders.base import Decoder
from semosd_jax.decoders.map import surprisal as bundled
from semosd_jax.decoders.protocols import Predicting, Scoring
from semosd_jax.errors import InputError
from semosd_jax.montecarlo.results.collection import SPECTRUM_NATS
from semosd_jax.montecarlo.trials import Trials


class CorpusBlocks(NamedTuple):
    """Every block that a trial with a clean context can send."""

    sentence: Int[np.ndarray, " blocks"]
    number: Int[np.ndarray, " blocks"]  # Its place in the sentence.
    chance: Float[np.ndarray, " blocks"]  # The probability that a trial sends it.
    surprisal: Float[np.ndarray, " blocks"]  # -log P(block | context), in nats.


def gives_bounds(trials: Trials, decoder: Decoder) -> bool:
    """Whether `source_bounds` applies to this run, and its corpus is short enough to read."""
    packed, own = trials.sentences, decoder.ungated
    is_short = packed is not None and len(packed.data) <= bundled.MAX_MODEL_BYTES
    is_plain = trials.context == "clean" and type(trials.channel) is AWGN and not trials.harq
    has_source = isinstance(own, Scoring) and isinstance(own, Predicting) and not own.scores_slowly
    return is_short and is_plain and has_source


def spectrum(blocks: CorpusBlocks) -> str:
    """The chance of each surprisal from 0 up, in steps of `SPECTRUM_NATS`, as a line of text."""
    bins = np.round(blocks.surprisal / SPECTRUM_NATS).astype(int)
    return " ".join(f"{chance:.4g}" for chance in np.bincount(bins, blocks.chance))


def of_corpus(trials: Trials, decoder: Decoder) -> CorpusBlocks:
    """The corpus's blocks, scored by the decoder's model if it has one, or by the bundled one."""
    assert trials.corpus is not None and trials.sentences is not None
    own, texts, size = decoder.ungated, trials.corpus.sentences, trials.block_bytes
    nats = own.surprisal(texts) if isinstance(own, Predicting) else bundled.of_blocks(texts, size)
    count, (sentence, number) = trials.sentences.blocks(size), trials.sentences.every_block(size)
    if np.shape(nats) != number.shape:
        raise InputError(f"surprisal gives one value a block, not the shape {np.shape(nats)}")
    sent = (number > 0) | (count[sentence] == 1)  # As `trial_block` chooses.
    chance = 1 / len(count) / np.maximum(count - 1, 1)[sentence]
    nats = np.nan_to_num(nats).clip(0, 1e4)
    return CorpusBlocks(sentence[sent], number[sent], chance[sent], nats[sent])
