"""Takes the times of `hardware.md` one after another, and prints `speed.csv`.

python -m sims.measure.speed --stream "Text messages=sms.txt" --ft8 busy/

Run it on an idle machine. With no flags it needs no files, and takes a few minutes a round.
--ft8 needs Linux and WSJT-X's jt9, and its rows count a slot as a block.

The manual's times of aicodix are taken apart from this: osd.hh of aicodix/code at 3df6fc9, built by
g++ 12.2 with -O3 -march=native -ffast-math, on the first 1,024 of the same blocks as 8 x LLR in
int8. It lost as many within 1%. Sionna is 2.2.0 and galois 0.4.13, and each gets 3 s.
"""

import csv
import itertools
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag

FLAGS = {
    "stream": Flag(str, "buoy", "[NAME=]FILE of messages for adaptive. More may follow it."),
    "ft8": Flag(str, None, "A folder of FT8 slots."),
    "rounds": Flag(int, 2, "How often each time is taken."),
}
COLUMNS = "round cores task decoder order ebn0_db blocks us_per_block latency_us compile_seconds"
CODES = {
    "bch127_64": "--decoders=bm,osd --orders=2,3,4 --blocks=8192",
    "rs16_8": "--decoders=semosd,map --blocks=16384",
}
Rows = Iterator[dict[str, Any]]


def table_of(name: str, module: str, *words: str) -> Rows:
    """Runs a command, and yields the rows of the table of that name in its `--out`."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", module, *words, f"--out={out}"]
        subprocess.run(command, check=True, stdout=sys.stderr)
        yield from csv.DictReader(Path(out, name).read_text("utf-8-sig").splitlines())


def timings(streams: list[str], ft8_folder: str | None) -> Rows:
    """One round: separate blocks of the demo corpus, `adaptive` on whole files, and FT8 slots."""
    for code, cores in itertools.product(CODES, (1, 2)):
        words = f"--code={code} --ebn0=0 --cores={cores} --peer_seconds={3 if cores == 1 else 0}"
        for row in table_of("speed.csv", "sims.speed", *words.split(), *CODES[code].split()):
            yield row | {"cores": cores, "task": code}
    for name, _, corpus in (given.rpartition("=") for given in streams):
        words = "--context=stream --decoders=adaptive --ebn0=0,3 --cores=1"
        for row in table_of("results.csv", "sims.bler", f"--corpus={corpus}", *words.split()):
            time = round(1e6 * float(row["seconds"]) / int(row["blocks"]))
            yield row | {"cores": 1, "task": name or corpus, "order": "", "us_per_block": time}
    if ft8_folder:
        command = ["taskset", "-c", "0", sys.executable, "-m", "sims.measure.ft8", "recordings"]
        print(out := subprocess.check_output([*command, ft8_folder], text=True), file=sys.stderr)
        for name, seconds in re.findall(r"(\w+): (\S+) CPU-seconds", out):
            time = int(1e6 * float(seconds))
            yield {"cores": 1, "task": "ft8", "decoder": name, "us_per_block": time}


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS, "more_streams", many=True)
    table = csv.DictWriter(sys.stdout, COLUMNS.split(), extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    for index in range(1, args.rounds + 1):
        for row in timings([args.stream, *args.more_streams], args.ft8):
            table.writerow(row | {"round": index})
            sys.stdout.flush()


if __name__ == "__main__":
    process.run(main)
