"""A simulated capture: messages in blocks, laid out in frames and sent through a channel."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax.channels.bpsk import Channel, transmit
from semosd_jax.codes.linear import Code
from semosd_jax.decoders import messages
from semosd_jax.errors import check_integer
from semosd_jax.io import files, paths
from semosd_jax.io.soft_values import llr_files
from semosd_jax.modes.capture.framing import frame
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.runtime import compiler

_MAX_OFFSET = 2**20


class SentBlocks(NamedTuple):
    """The blocks that were sent, as a receiver that knew the layout would cut them out.

    Attributes:
      data: Their bytes, padding included.
      words: Their codewords.
      llr: The received LLRs of those codewords.
      starts: The blocks that start a message, or none if the messages run on.
    """

    data: bytes
    words: UInt8[np.ndarray, "blocks n"]
    llr: Float[np.ndarray, "blocks n"]
    starts: list[int]


def send(
    texts: Sequence[bytes],
    code: Code,
    channel: Channel,
    ebn0_db: float,
    layout: FrameLayout,
    *,
    framing: str,
    offset: int,
    seed: int,
    save_llr: files.PathLike | None,
) -> SentBlocks:
    """Sends the messages after `offset` random bits, and writes the whole capture to `save_llr`."""
    check_integer("--offset", offset, 0, _MAX_OFFSET)
    size = code.message_bytes
    data, starts = frame(texts, framing, size)
    message = np.unpackbits(np.frombuffer(data, np.uint8)).reshape(-1, code.k)
    words = np.asarray(compiler.jit(Code.encode, static=(0,))(code, message))
    lead = np.random.default_rng(seed).integers(0, 2, offset, np.uint8)
    bits = np.concatenate([lead, layout.to_stream(words)])
    rows = np.pad(bits, (0, -len(bits) % code.n)).reshape(-1, code.n)
    # Not under `jit`: a user's channel may be plain NumPy here.
    heard = np.asarray(transmit(jax.random.key(seed), code, rows, ebn0_db, channel))
    stream = heard.ravel()[: len(bits)]
    first, number = layout.blocks(offset, offset, np.arange(len(words)))
    if save_llr:
        ends = [end for end in range(size, len(data), size) if messages.ends_in_padding(data[:end])]
        padding_tells = [0, *(end // size for end in ends)] == starts
        saved = heard if len(bits) == words.size else stream
        llr_files.save_llr(paths.local(save_llr), saved, first[starts].tolist(), not padding_tells)
    llr = layout.to_code_order(stream[first[:, None] + np.arange(code.n)], number)
    return SentBlocks(data, words, llr.astype(np.float32), starts)
