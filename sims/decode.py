"""Decodes a file of LLRs, one block a row: .npy, .mat or delimited text.

python -m sims.decode llr.npy --code=rs16_8
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from semosd_jax import AWGN, Decoded, decode_text, files, messages, tables
from semosd_jax.errors import InputError
from semosd_jax.montecarlo.results import write_csv
from sims import cli, options, setup
from sims.cli import Flag

FLAGS = {
    **options.shared(*options.CODE),
    "decoders": Flag(str, None, "One decoder. Default: map, or osd if k is not whole bytes."),
    **options.shared(*options.DECODER),
    "positive_is_one": Flag(bool, False, "A positive LLR favours 1, as in Sionna, and not 0."),
    "independent": Flag(bool, False, "Rows are unrelated blocks: no context and no fill."),
    "out": Flag(str, None, "A folder for decoded.bin (the bytes) and blocks.csv."),
}

_SHOWN_BLOCKS = 40


def read_llr(path: str, n: int) -> np.ndarray:
    """The file's LLRs, checked."""
    llr = tables.read_table(path, width=n)
    if llr.dtype.kind in "bu":
        raise InputError(f"{path} holds {llr.dtype}, which has no sign: LLRs are signed numbers")
    if not len(llr):
        raise InputError(f"{path} holds no rows of numbers")
    if len(missing := np.argwhere(np.isnan(llr))):
        row, column = missing[0] + 1
        raise InputError(f"{path}, row {row}, column {column}: NaN; write 0 for an erased bit")
    if np.isin(llr, (0, 1)).all() and llr.any() and not llr.all():
        raise InputError(f"{path} holds only 0 and 1, so bits and not LLRs: map 0 to +1, 1 to -1")
    return llr.astype(float) if llr.dtype.kind == "i" else llr


def _block_table(blocks: Decoded) -> tuple[list[str], list[list[object]]]:
    found = blocks.diagnostics
    columns: dict[str, Sequence[object]] = {"row": range(1, len(blocks.message) + 1)}
    if blocks.message.shape[1] % 8:
        columns["bits"] = ["".join(map(str, bits)) for bits in blocks.message.tolist()]
    else:
        data = [row.tobytes() for row in np.packbits(blocks.message, axis=1)]
        columns["hex"] = [row.hex(" ") for row in data]
        columns["text"] = [cli.printable(row.decode(errors="surrogateescape")) for row in data]
    if found.confidence is not None:
        columns["confidence"] = [f"{value:.6f}" for value in found.confidence.tolist()]
    columns["status"] = ["failed" if failed else "decoded" for failed in found.failed.tolist()]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = cli.parse(argv, __doc__, FLAGS, "file")
    code = setup.make_code(args)
    is_text = code.k % 8 == 0
    args.decoders = args.decoders or ("map" if is_text else "osd")
    if "," in args.decoders:
        raise InputError("sims.decode takes one decoder")
    llr = read_llr(args.file, code.n) * (-1 if args.positive_is_one else 1)
    (decoder,) = setup.make_decoders(args, code, AWGN()).values()
    if is_text and not args.independent:
        _, data, blocks = decode_text(decoder, llr)
    else:
        blocks = decoder(llr)
        data = messages.message_bytes(blocks)
    blocks = jax.device_get(blocks)
    header, rows = _block_table(blocks)
    if args.out:
        out = Path(args.out).expanduser()
        files.write_bytes(out / "decoded.bin", data)
        write_csv(out / "blocks.csv", header, rows)
    if is_text:
        cli.say(cli.printable(data.decode(errors="surrogateescape")) + "\n")
    shown = rows[:_SHOWN_BLOCKS] if args.out else rows
    cli.say(cli.table(header, shown))
    if args.out:
        cli.say(f"Wrote all {len(rows):,} blocks to decoded.bin and blocks.csv in {args.out}")
    confidence = blocks.diagnostics.confidence
    if confidence is not None and np.median(confidence) < 0.5:
        print(
            "note: most blocks are doubtful: check --code, the sign and the scale", file=sys.stderr
        )


if __name__ == "__main__":
    cli.run(main)
