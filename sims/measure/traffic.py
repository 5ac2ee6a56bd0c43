"""Counts the block errors of three decoders on files of messages, and prints `traffic.csv`.

python -m sims.measure.traffic --seeds=5 "Text messages=sms.txt" "GPS log=nmea.txt"

Each file is one stream, and each seed starts from an empty memory. OSD and Sem-OSD lose thousands
of blocks, so they get one seed. The same command resumes the sweeps in --out.
"""

import argparse
import csv
import sys
from pathlib import Path

import numpy as np

import semosd_jax as so
from semosd_jax.cli.report import WARM_UP

CODE = so.get_code("rs16_8")
COUNTS = ("block_errors", "blocks", "early_errors", "early_blocks", "expected_errors")


def counts(tally: so.Tally) -> list[float]:
    """One stream's `COUNTS`."""
    early = sum(tally.message_errors[:WARM_UP]), sum(tally.message_blocks[:WARM_UP])
    return [tally.block_errors, tally.blocks, *early, tally.expected_errors]


def main() -> None:
    """Prints a row for each file and decoder."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="+", metavar="[NAME=]FILE")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--out", type=Path, default="runs/traffic")
    args = parser.parse_args()
    decoders = {"osd": so.OSD(CODE, 3), "semosd": so.SemOSD(CODE, 3), "adaptive": so.Adaptive(CODE)}
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["traffic", "decoder", "seeds", *COUNTS])
    for given in args.files:
        traffic, _, path = given.rpartition("=")
        traffic = traffic or Path(path).stem
        for name, decoder in decoders.items():
            seeds, tallies = args.seeds if name == "adaptive" else 1, []
            for seed in range(seeds):
                out = args.out / traffic / str(seed)
                run = so.sweep(
                    {name: decoder}, 0, corpus=path, context="stream", seed=seed, out=out
                )
                tallies.append(run[name, 0])
            *whole, expected = np.sum([counts(tally) for tally in tallies], 0)
            expected = f"{expected:.1f}" if tallies[0].has_confidence else ""
            table.writerow([traffic, name, seeds, *map(int, whole), expected])
            sys.stdout.flush()


if __name__ == "__main__":
    main()
