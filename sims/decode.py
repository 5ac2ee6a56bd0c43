"""Decodes a capture of soft values: .npy, .mat, text, WAV, SigMF, raw, or - for standard input.

python -m sims.decode llr.npy --code=rs16_8
demodulator | python -m sims.decode - --sample_format=int8 --memory=link.memory
"""

import contextlib
import sys
from collections.abc import Sequence
from types import SimpleNamespace

from semosd_jax import Adaptive, InputError, Link, Memory, decode_capture
from semosd_jax.cli import flags, hardware, options, out_folder, process, setup, stopping, terminal
from semosd_jax.cli.capture.transcript import Transcript
from semosd_jax.cli.flags import Flag
from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.layout import FrameLayout
from semosd_jax.modes.capture.results import FILES, DecodedFolder
from semosd_jax.station.memory_file import MemoryFile

FLAGS = {
    **options.shared(*options.CODE),
    "decoders": Flag(str, None, "One decoder. Default: adaptive, or osd if k is not whole bytes."),
    **options.shared(*options.DECODER, *options.ADAPTIVE, "cores"),
    "memory": Flag(str, None, "adaptive: read its memory here, and save it. It holds messages."),
    "sample_format": Flag(
        str,
        None,
        "Such as float32, int8, uint8 or text. Default: as the file's header or suffix says. "
        "Nothing is guessed, so a pipe of raw samples or text needs it.",
    ),
    "scale": Flag(
        str, "auto", "A factor that makes the values LLRs, estimate, or auto (estimate if needed)."
    ),
    "positive_is_one": Flag(
        bool, None, "A positive value favours 1, as in Sionna. Default: if the capture says so."
    ),
    **options.shared("offset", *options.LAYOUT, "framing"),
    "independent": Flag(bool, False, "Rows are unrelated blocks: no context and no padding."),
    "out": Flag(
        str,
        None,
        "A folder for decoded.bin (the bytes), messages.txt and blocks.csv. One that holds another "
        "capture's is refused.",
    ),
}


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS, "file")
    hardware.claim(args)
    if len(setup.decoder_names(args)) > 1:
        raise InputError("sims.decode takes one decoder")
    with contextlib.suppress(ValueError):
        args.scale = float(args.scale)
    code = setup.make_capture_code(args)
    if not args.out:
        return _decode(args, code, None, False)
    layout = FrameLayout.of(code.n, *(getattr(args, name) for name in options.LAYOUT))
    out = DecodedFolder(args.out, args.file, layout, args.sample_format)
    with out_folder.claimed(out.path, FILES, out.is_of_source) as is_rerun:
        _decode(args, code, out, is_rerun)


def _decode(args: SimpleNamespace, code: Code, out: DecodedFolder | None, is_rerun: bool) -> None:
    kept = MemoryFile(args.memory, Memory, "pieces of the messages")
    default = "osd" if code.k % 8 else "map" if args.bm_first else "adaptive"
    (decoder,) = setup.make_decoders(args, code, None, default, kept.stored).values()
    receiver = Link(decoder) if isinstance(decoder, Adaptive) else decoder
    names = ("sample_format", "scale", "positive_is_one", "independent", "offset", "framing")
    given = {name: getattr(args, name) for name in (*names, *options.LAYOUT)}
    blocks = decode_capture(receiver, args.file, **given)
    # Standard output holds the text alone until the table, so that it can go down a pipe.
    print(terminal.printable(setup.introduce(code)), file=sys.stderr)
    framing = None if code.k % 8 or args.independent else args.framing
    transcript, is_whole = Transcript(framing, args.file == "-", out), False
    try:
        with kept.following(receiver, blocks) as followed, stopping.promptly():
            for block in followed:
                transcript.add(block)
        is_whole = True
    finally:
        transcript.finish(is_whole, is_rerun)


if __name__ == "__main__":
    process.run(main)
