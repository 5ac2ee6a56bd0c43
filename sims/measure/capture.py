"""Counts the errors of `sims.decode`'s receiver on files of messages, sent with no marks.

python -m sims.measure.capture --seeds=3 sms.txt telemetry.txt
"""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import semosd_jax as so
from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag
from semosd_jax.cli.report import WARM_UP

FLAGS = {"ebn0": Flag(float, 0.0, "In dB."), "seeds": Flag(int, 1, "Runs to sum for each file.")}


def count(path: Path, ebn0_db: float, seed: int) -> list[int]:
    """After the warm-up: blocks, those wrong or missing, messages, missed starts and false ones."""
    code = so.get_code("rs16_8")
    texts = [line.strip() for line in path.read_bytes().splitlines() if line.strip()]
    each = [np.asarray(so.encode_text(code, text)) for text in texts]
    words, starts = np.concatenate(each), np.cumsum([0, *map(len, each[:-1])])
    llr = np.ravel(so.transmit(jax.random.key(seed), code, words, ebn0_db))
    blocks = list(so.decode_capture(so.Link(so.Adaptive(code)), llr))
    decoded = {block.position / code.n: block.data for block in blocks}
    counted, sent = range(starts[WARM_UP], len(words)), np.packbits(words[:, : code.k], axis=1)
    wrong = sum(decoded.get(at) != sent[at].tobytes() for at in counted)
    found = {block.position / code.n for block in blocks if block.starts} & set(counted)
    true = set(starts[WARM_UP:].tolist())
    return [len(counted), wrong, len(true), len(true - found), len(found - true)]


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS, "files", many=True)
    if not args.files:
        raise so.InputError("give one or more files of messages (--help shows how)")
    print("file,blocks,wrong,messages,missed_starts,false_starts")
    for path in args.files:
        totals = np.sum([count(Path(path), args.ebn0, seed) for seed in range(args.seeds)], 0)
        print(path, *totals, sep=",", flush=True)


if __name__ == "__main__":
    process.run(main)
