"""Sends a text through noise and shows what each decoder makes of it.

python -m sims.send "A man is playing a guitar on the street." --ebn0=0
"""

import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import scipy.io

from semosd_jax import decode_text, encode_text, files, messages, transmit
from semosd_jax.errors import InputError, check_integer
from sims import cli, options, setup
from sims.cli import Flag

FLAGS = {
    **options.shared(*options.CODE, *options.CHANNEL, "decoders", *options.DECODER, ebn0="0"),
    **options.shared("seed"),
    "save_llr": Flag(str, None, "Write the LLRs for sims.decode: .npy, .mat, or else as text."),
}

_WIDTH = 84


def marked(data: bytes, sent: bytes) -> Iterator[tuple[str, str]]:
    """Lines of `data`, safe for a terminal, each with a line of carets under what is wrong."""
    text = marks = ""
    offset = 0
    for character in data.decode(errors="surrogateescape"):
        raw = character.encode(errors="surrogateescape")
        shown = cli.printable(character)
        if len(marks) + len(shown) > _WIDTH:
            yield text, marks.rstrip()
            text = marks = ""
        text += shown
        marks += (" " if sent[offset : offset + len(raw)] == raw else "^") * cli.width(shown)
        offset += len(raw)
    yield text.rstrip(), marks.rstrip()


def _save(path: Path, llr: np.ndarray) -> None:
    stream = io.BytesIO()
    if path.suffix.lower() == ".npy":
        np.save(stream, llr)
    elif path.suffix.lower() == ".mat":
        scipy.io.savemat(stream, {"llr": llr})
    else:
        np.savetxt(stream, llr, "%.9g", "," if path.suffix.lower() == ".csv" else "\t")
    files.write_bytes(path, stream.getvalue())


def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = cli.parse(argv, __doc__, FLAGS, "text")
    check_integer("--seed", args.seed, 0, 2**31 - 1)
    ebn0_db, *more = options.parse_ebn0(args.ebn0)
    if more:
        raise InputError("sims.send takes one --ebn0 value")
    code, channel = setup.make_code(args), setup.make_channel(args)
    data = os.fsencode(args.text)
    words, sent = encode_text(code, data), messages.fill(data, code.message_bytes)
    decoders = setup.make_decoders(args, code, channel)
    llr = np.asarray(transmit(jax.random.key(args.seed), code, words, ebn0_db, channel))
    if args.save_llr:
        _save(Path(args.save_llr).expanduser(), llr)

    def show(name: str, data: bytes, verdict: str) -> None:
        for text, marks in marked(data, sent):
            cli.say(f"{name:13}{text}" + (f"\n{'':13}{marks}" if marks else ""))
            name = ""
        cli.say(f"{'':13}({verdict})")

    hard = llr < 0
    show("sent", sent, f"{len(words)} block(s) of {code.name} on {args.channel} at {ebn0_db:g} dB")
    received = np.packbits(hard[:, code.columns[: code.k]]).tobytes()
    show("received", received, f"{int((hard != words).sum())} of {hard.size} bits flipped")
    for name, decoder in decoders.items():
        blocks = decode_text(decoder, llr).blocks
        verdict = f"{int((blocks.codeword != words).any(1).sum())} of {len(words)} blocks wrong"
        if blocks.diagnostics.confidence is not None:
            verdict += f", lowest confidence {float(blocks.diagnostics.confidence.min()):.4f}"
        show(name, messages.message_bytes(blocks), verdict)


if __name__ == "__main__":
    cli.run(main)
