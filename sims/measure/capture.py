"""Counts the errors of `sims.decode` on files of messages, sent as raw samples with no marks.

python -m sims.measure.capture --seeds=3 sms.txt telemetry.txt
"""

import argparse
import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import semosd_jax as so
from semosd_jax.cli.report import WARM_UP

CODE = so.get_code("rs16_8")


def count(path: Path, ebn0_db: float, seed: int) -> list[int]:
    """Blocks, those wrong or missing, messages, starts that were missed, and false starts."""
    texts = [line.strip() for line in path.read_bytes().splitlines() if line.strip()]
    each = [np.asarray(so.encode_text(CODE, text)) for text in texts]
    words, starts = np.concatenate(each), np.cumsum([0, *map(len, each[:-1])])
    llr = np.asarray(so.transmit(jax.random.key(seed), CODE, words, ebn0_db), "<f4")
    with tempfile.TemporaryDirectory() as folder:
        llr.tofile(soft := Path(folder, "soft.f32"))
        command = [sys.executable, "-m", "sims.decode", str(soft), f"--out={folder}"]
        subprocess.run(command, check=True, capture_output=True)
        with Path(folder, "blocks.csv").open(encoding="utf-8-sig") as table:
            rows = {int(row["position"]) / CODE.n: row for row in csv.DictReader(table)}
    counted, sent = range(starts[WARM_UP], len(words)), np.packbits(words[:, : CODE.k], axis=1)
    wrong = sum(rows.get(at, {}).get("hex") != sent[at].tobytes().hex(" ") for at in counted)
    firsts = {row["message"]: at for at, row in reversed(rows.items())}
    found, true = set(firsts.values()) & set(counted), set(starts[WARM_UP:].tolist())
    return [len(counted), wrong, len(true), len(true - found), len(found - true)]


def main() -> None:
    """Prints a line for each file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--ebn0", type=float, default=0.0)
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    print("file,blocks,wrong,messages,missed_starts,false_starts")
    for path in args.files:
        totals = np.sum([count(path, args.ebn0, seed) for seed in range(args.seeds)], 0)
        print(path, *totals, sep=",", flush=True)


if __name__ == "__main__":
    main()
