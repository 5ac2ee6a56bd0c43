"""What is sent. A trial's text and noise depend only on the seed, the point and its index."""

import dataclasses
import functools
import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.channels.bpsk import Channel, noise_variance
from semosd_jax.codes.linear import Code
from semosd_jax.errors import InputError, check_choice, check_integer
from semosd_jax.io import files
from semosd_jax.montecarlo.harq import Harq
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import CONTEXT_BYTES, Sentences, trial_block
from semosd_jax.text.corpus import Corpus, load_corpus
from semosd_jax.text.traffic import buoy_reports, load_traffic

MAX_STREAM_MESSAGES = 250_000  # A sweep keeps counts for each.
_RANDOM_STREAM_MESSAGES = 1024
_PAPERS_LENGTHS = (60, 64)


def open_corpus(
    corpus: files.PathLike | Iterable[str | bytes],
    context: str,
    sentence_bytes: Any = "auto",
    encoding: str | None = None,
    column: str | int | None = None,
) -> Corpus | None:
    """The text to send, or None for random bits. The arguments are those of `so.sweep`."""
    is_file = isinstance(corpus, str | os.PathLike)
    if is_file and corpus == "random":
        return None
    is_buoy = is_file and corpus == "buoy" and not Path("buoy").exists()
    if sentence_bytes == "auto":
        as_paper = is_file and not is_buoy and context != "stream"
        sentence_bytes = _PAPERS_LENGTHS if as_paper else None
    if sentence_bytes is not None and np.shape(sentence_bytes) != (2,):
        raise InputError(f"sentence_bytes is (low, high), None or 'auto', not {sentence_bytes!r}")
    if isinstance(corpus, str | os.PathLike) and not is_buoy:
        load = load_traffic if context == "stream" else load_corpus
        return load(corpus, sentence_bytes=sentence_bytes, encoding=encoding, column=column)
    whole = buoy_reports() if is_buoy else _from_messages(corpus)
    low, high = sentence_bytes or (1, np.inf)
    if not (kept := tuple(line for line in whole.sentences if low <= len(line) <= high)):
        raise InputError(f"corpus {whole.name} has no message of {low} to {high} bytes")
    return dataclasses.replace(whole, sentences=kept)


def context_for_metrics(context: str) -> str:
    """The context of a run with metrics, which need whole sentences."""
    if context != "clean":
        return context
    files.note("metrics are of whole sentences, so the context is decoded and not clean")
    return "decoded"


def _from_messages(messages: Any) -> Corpus:
    """A corpus of a user's strings or bytes, as they are."""
    texts = list(messages) if isinstance(messages, Iterable) else [messages]
    if not all(isinstance(text, str | bytes) and text for text in texts):
        raise InputError("a corpus is a name, a file, or a list of messages that are not empty")
    data = tuple(t.encode(errors="surrogateescape") if isinstance(t, str) else t for t in texts)
    return Corpus("messages", data, len(data))


class Texts(NamedTuple):
    """A batch of trials. Each sends some `blocks` of its sentence, from number `first` on."""

    sentences: Sentences
    sentence: Int[np.ndarray, " batch"]
    first: Int[np.ndarray, " batch"]
    blocks: Int[np.ndarray, " batch"]


@dataclasses.dataclass(frozen=True)
class Trials:
    """A source and a channel.

    Attributes:
      code: The code.
      channel: The channel and its receiver.
      corpus: The sentences, or None for uniform bits.
      context: `clean`: a trial is one block behind its true prefix, as in the paper.
        `decoded`: a trial is a whole sentence, and a decoder builds on its own output.
        `stream`: the same, and the trials are the corpus's lines, once each and in order.
      seed: Decides all text and noise.
      harq: When a block is sent again, or None if it never is.
    """

    code: Code
    channel: Channel
    corpus: Corpus | None
    context: str = "clean"
    seed: int = 0
    harq: Harq | None = None

    def __post_init__(self) -> None:
        check_choice("context", self.context, ("clean", "decoded", "stream"))
        check_integer("seed", self.seed, 0, 2**31 - 1)
        if self.corpus is not None or self.context != "clean":
            self.code.check_whole_bytes()
        if not callable(self.channel) or isinstance(self.channel, type):
            raise InputError("a channel is called with (key, bits, variance), as so.AWGN() is")
        if not isinstance(self.channel, Hashable):
            raise InputError("a channel must be hashable: make it a function or a frozen dataclass")
        if (self.count or 0) > MAX_STREAM_MESSAGES:
            raise InputError(f"a stream has at most {MAX_STREAM_MESSAGES:,} messages: split it")

    @property
    def count(self) -> int | None:
        """How many trials there are, or None if they never end."""
        if self.context != "stream":
            return None
        return len(self.corpus.sentences) if self.corpus else _RANDOM_STREAM_MESSAGES

    @property
    def block_bytes(self) -> int:
        """How many bytes a block's message takes."""
        return -(-self.code.k // 8)

    @functools.cached_property
    def sentences(self) -> Sentences | None:
        """The corpus's sentences in one array, or None for random bits."""
        return Sentences.pack(self.corpus.sentences) if self.corpus else None

    @property
    def _random_blocks(self) -> int:
        """The blocks in a sentence of random bits: as long as the paper's, and at least two."""
        return max(2, CONTEXT_BYTES // self.block_bytes)

    @property
    def mean_blocks(self) -> float:
        """How many blocks a trial sends on average."""
        if self.context == "clean":
            return 1
        if self.sentences is None:
            return self._random_blocks
        return float(self.sentences.blocks(self.block_bytes).mean())

    def texts(self, ebn0_db: float, start: int, size: int) -> Texts:
        """Trials `start` to `start + size`, from a generator addressed by the trial's index."""
        sentences, length = self.sentences, self.block_bytes * self._random_blocks
        counters = 1 if sentences else 1 + length // 32 + 1  # Each gives four 64-bit words.
        key = self.seed << 32 | point_number(ebn0_db)
        generator = np.random.Philox(key=key, counter=start * counters)
        words = generator.random_raw(size * counters * 4).reshape(size, -1)
        draws = (words[:, :2] >> 1).astype(np.int64)
        if sentences is None:
            data = np.ascontiguousarray(words[:, 4:], "<u8").view(np.uint8)[:, :length].ravel()
            sentence = np.arange(size)
            sentences = Sentences(data, sentence * length, np.full(size, length))
        elif self.context == "stream":
            sentence = np.arange(start, start + size) % len(sentences.start)
        else:
            sentence = draws[:, 0] % len(sentences.start)
        blocks = -(-sentences.length[sentence] // self.block_bytes)
        if self.count is not None:
            blocks = np.where(np.arange(start, start + size) < self.count, blocks, 0)
        if self.context != "clean":
            return Texts(sentences, sentence, np.zeros(size, int), blocks)
        return Texts(sentences, sentence, trial_block(blocks, draws[:, 1]), np.ones(size, int))

    def prefix(self, texts: Texts) -> Int[np.ndarray, "batch context"]:
        """The true text before each trial's first block."""
        offset = texts.first * self.block_bytes - CONTEXT_BYTES
        return texts.sentences.window(texts.sentence, offset, CONTEXT_BYTES)

    def message(self, texts: Texts, step: int) -> UInt8[np.ndarray, "batch k"]:
        """The bits of each trial's block number `step`."""
        offset = (texts.first + step) * self.block_bytes
        data = texts.sentences.window(texts.sentence, offset, self.block_bytes)
        return np.unpackbits(data.astype(np.uint8), axis=1, count=self.code.k)

    def send(
        self, ebn0_db: float, start: int, step: int, message: np.ndarray, repeat: int = 0
    ) -> tuple[UInt8[Array, "batch n"], Float[Array, "batch n"]]:
        """The codewords and LLRs of block `step` of the trials from `start`, over all devices.

        Each `repeat` has noise of its own, and the first transmission's is that without HARQ.
        """
        index = np.arange(start, start + len(message), dtype=np.uint32)
        address = np.array([self.seed, point_number(ebn0_db), repeat << 26 | step], np.uint32)
        return send_program(
            self.code,
            self.channel,
            *devices.place((address, np.float32(ebn0_db)), devices.EVERYWHERE),
            *devices.place((index, message), devices.BATCH),
        )

    def blocks(self, ebn0_db: float, start: int, size: int) -> tuple[np.ndarray, ...]:
        """The codeword, LLRs and context of each trial's first block, on the host."""
        texts = self.texts(ebn0_db, start, size + -size % jax.device_count())
        sent = devices.to_host(self.send(ebn0_db, start, 0, self.message(texts, 0)))
        return tuple(np.asarray(x[:size]) for x in (*sent, self.prefix(texts)))


def point_number(ebn0_db: float) -> int:
    """An Eb/N0 as a 32-bit number, which seeds its text and noise."""
    return round(ebn0_db * 10_000) % 2**32


@functools.partial(jax.jit, static_argnums=(0, 1))
def send_program(
    code: Code, channel: Channel, address: Array, ebn0_db: Array, index: Array, message: Array
) -> tuple[Array, Array]:
    """Codewords and their LLRs, each with the noise of its `address` and `index`."""

    def one(index: Array, word: Array) -> Array:
        key = jax.random.key(0, impl="threefry2x32")
        for part in (*address, index):
            key = jax.random.fold_in(key, part)
        llr = channel(key, word, noise_variance(ebn0_db, code.rate))
        if llr.shape != word.shape:
            raise InputError(f"the channel returned shape {llr.shape} for bits {word.shape}")
        return llr.astype(np.float32)

    words = code.encode(message)
    return words, jax.vmap(one)(index, words)
