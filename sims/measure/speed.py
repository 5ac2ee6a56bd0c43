"""Takes the times of `performance.md` one after another, and prints `speed.csv`.

python -m sims.measure.speed --stream "Text messages=sms.txt" --ft8 busy/

Run it on an idle machine. With no flags it needs no files, and takes a few minutes a round.
--ft8 needs Linux and WSJT-X's jt9, and its rows count a slot as a block.
"""

import argparse
import csv
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Row = dict[str, Any]
COLUMNS = "round cores task decoder order ebn0_db blocks us_per_block latency_us compile_seconds"
CODES = {
    "bch127_64": "--decoders=bm,osd --orders=2,3,4 --blocks=8192",
    "rs16_8": "--decoders=semosd,map --blocks=16384",
}


def table_of(name: str, module: str, *flags: str) -> list[Row]:
    """Runs a command, and reads the table of that name from its folder."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", module, *flags, f"--out={out}"]
        subprocess.run(command, check=True, stdout=sys.stderr)
        with Path(out, name).open(encoding="utf-8-sig") as table:
            return list(csv.DictReader(table))


def blocks(code: str, cores: int) -> Iterator[Row]:
    """Separate blocks of the demo corpus. The peers run on one core only."""
    flags = [f"--code={code}", "--ebn0=0", f"--cores={cores}", *CODES[code].split()]
    for row in table_of("speed.csv", "sims.speed", *flags, f"--peer_seconds={3 * (cores == 1)}"):
        yield row | {"cores": cores, "task": code}


def stream(given: str) -> Iterator[Row]:
    """`adaptive` on a whole file of messages."""
    name, _, corpus = given.rpartition("=")
    flags = ["--context=stream", "--decoders=adaptive", "--ebn0=0,3", "--cores=1"]
    for row in table_of("results.csv", "sims.bler", f"--corpus={corpus}", *flags):
        time = 1e6 * float(row["seconds"]) / int(row["blocks"])
        yield row | {"cores": 1, "task": name or corpus, "order": "", "us_per_block": f"{time:.0f}"}


def ft8(folder: str) -> Iterator[Row]:
    """CPU time of our receiver and of `jt9`, on the same slots."""
    command = ["taskset", "-c", "0", sys.executable, "-m", "sims.measure.ft8", "recordings", folder]
    out = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(out, file=sys.stderr)
    for name, seconds in re.findall(r"(\w+): (\S+) CPU-seconds", out):
        yield {
            "cores": 1,
            "task": "ft8",
            "decoder": name,
            "us_per_block": int(1e6 * float(seconds)),
        }


def main() -> None:
    """Prints a row for each round and decoder. The commands' own output goes to standard error."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--stream", nargs="+", default=["buoy"], metavar="[NAME=]FILE")
    parser.add_argument("--ft8", nargs=1, default=[], metavar="FOLDER")
    parser.add_argument("--rounds", type=int, default=2)
    args = parser.parse_args()
    table = csv.DictWriter(sys.stdout, COLUMNS.split(), extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    for index in range(1, args.rounds + 1):
        parts = [blocks(code, cores) for code in CODES for cores in (1, 2)]
        for part in (*parts, *map(stream, args.stream), *map(ft8, args.ft8)):
            table.writerows(row | {"round": index} for row in part)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
