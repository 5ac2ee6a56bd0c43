"""Sends one or more messages through noise and shows what each decoder makes of them.

python -m sims.send "A man is playing a guitar on the street." --ebn0=0
"""

import os
from collections.abc import Sequence

import jax
import numpy as np

from semosd_jax import decode_text
from semosd_jax.cli import flags, hardware, options, process, setup, terminal
from semosd_jax.cli.capture import comparison
from semosd_jax.cli.flags import Flag
from semosd_jax.decoders import messages
from semosd_jax.errors import InputError, check_integer
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.sync.evidence import message_bytes
from semosd_jax.modes.capture.transmission import send
from semosd_jax.runtime import compiler

FLAGS = {
    **options.shared(*options.CODE, *options.CHANNEL, "decoders", *options.POINTS),
    **options.shared(*options.DECODER, *options.ADAPTIVE, "seed", "cores"),
    **options.shared("offset", *options.LAYOUT, "framing"),
    "save_llr": Flag(str, None, "Write the LLRs for sims.decode: .npy, .mat, .f32, else text."),
}
_FEW_BLOCKS = 64  # For which compiling takes far longer than decoding.


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS, "text", many=True)
    if not args.text:
        raise InputError("give the text as the first argument (--help shows how)")
    hardware.claim(args)
    check_integer("--seed", args.seed, 0, 2**31 - 1)
    code = setup.make_code(args, for_text=True)
    channel = setup.make_channel(args, code)
    ebn0_db, *more = options.points(args, code.rate, channel, "0")
    if more:
        raise InputError("sims.send takes one --ebn0 value")
    decoders = setup.make_decoders(args, code, channel, "bm,osd,semosd,adaptive")
    layout = FrameLayout.of(code.n, *(getattr(args, name) for name in options.LAYOUT))
    texts = [os.fsencode(text) for text in args.text]
    given = {name: getattr(args, name) for name in ("framing", "offset", "seed", "save_llr")}
    with compiler.unoptimised():
        sent, words, llr, starts = send(texts, code, channel, ebn0_db, layout, **given)

    terminal.say(setup.introduce(code))
    setting = f"{len(words)} block(s) of {code.name} on {args.channel} at {ebn0_db:g} dB"
    comparison.show("sent", sent, sent, setting)
    hard = (llr < 0).astype(np.uint8)
    flipped = f"{int((hard != words).sum())} of {hard.size} bits flipped"
    comparison.show("received", message_bytes(code, hard).tobytes(), sent, flipped)
    for name, decoder in decoders.items():
        with compiler.unoptimised(len(words) <= _FEW_BLOCKS):
            parts = [decode_text(decoder, part).blocks for part in np.split(llr, starts[1:])]
        blocks = jax.tree.map(lambda *own: np.concatenate(own), *parts)
        verdict = f"{int((blocks.codeword != words).any(1).sum())} of {len(words)} blocks wrong"
        if blocks.diagnostics.confidence is not None:
            verdict += f", lowest confidence {float(blocks.diagnostics.confidence.min()):.4f}"
        comparison.show(name, messages.message_bytes(blocks), sent, verdict)


if __name__ == "__main__":
    process.run(main)
