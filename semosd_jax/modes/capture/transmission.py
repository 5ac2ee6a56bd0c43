"""What `sims.send` transmits: its messages in blocks, laid out as its flags say."""

import os
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax import transmit
from semosd_jax.channels.bpsk import Channel
from semosd_jax.cli import options
from semosd_jax.codes.linear import Code
from semosd_jax.decoders import messages
from semosd_jax.errors import check_integer
from semosd_jax.io import paths
from semosd_jax.io.soft_values import llr_files
from semosd_jax.modes.capture.framing import frame
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.runtime import compiler

_MAX_OFFSET = 2**20


class Transmission(NamedTuple):
    """The blocks, as a receiver that knew the layout would cut them out.

    Attributes:
      data: Their bytes, padding included.
      words: Their codewords.
      llr: What was received of those.
      starts: The blocks that start a message, or only the first if the messages run on.
    """

    data: bytes
    words: UInt8[np.ndarray, "blocks n"]
    llr: Float[np.ndarray, "blocks n"]
    starts: list[int]


def send(args: SimpleNamespace, code: Code, channel: Channel, ebn0_db: float) -> Transmission:
    """Sends `args.text`, and writes any `--save_llr`."""
    check_integer("--offset", args.offset, 0, _MAX_OFFSET)
    layout = FrameLayout.of(code.n, *(getattr(args, name) for name in options.LAYOUT))
    size = code.message_bytes
    data, starts = frame([os.fsencode(text) for text in args.text], args.framing, size)
    message = np.unpackbits(np.frombuffer(data, np.uint8)).reshape(-1, code.k)
    words = np.asarray(compiler.jit(Code.encode, static=(0,))(code, message))
    lead = np.random.default_rng(args.seed).integers(0, 2, args.offset, np.uint8)
    bits = np.concatenate([lead, layout.to_stream(words)])
    rows = np.pad(bits, (0, -len(bits) % code.n)).reshape(-1, code.n)
    # Not under `jit`: a user's channel may be plain NumPy here.
    heard = np.asarray(transmit(jax.random.key(args.seed), code, rows, ebn0_db, channel))
    stream = heard.ravel()[: len(bits)]
    first, number = layout.blocks(np.array([args.offset]), args.offset, np.arange(len(words)))
    if args.save_llr:
        ends = [end for end in range(size, len(data), size) if messages.ends_in_padding(data[:end])]
        padding_tells = [0, *(end // size for end in ends)] == starts
        saved = heard if len(bits) == words.size else stream
        marks = first[starts, 0].tolist()
        llr_files.save_llr(paths.local(args.save_llr), saved, marks, not padding_tells)
    llr = layout.to_code_order(stream[first + np.arange(code.n)], number[:, 0])
    return Transmission(data, words, llr.astype(np.float32), starts or [0])
