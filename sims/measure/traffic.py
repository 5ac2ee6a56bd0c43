"""Counts the block errors of three decoders on files of messages, and prints `traffic.csv`.

python -m sims.measure.traffic --seeds=5 "Text messages=sms.txt" "GPS log=nmea.txt"

Each file is one stream, and each seed starts from an empty memory. OSD and Sem-OSD lose thousands
of blocks, so they get one seed. The same command resumes the sweeps in --out.

The manual's files are cut from these GitHub repositories. Take the messages in order, make each run
of white space one space, drop repeats and those under 16 or over 300 bytes, and keep this range:

Chat: alexa/Topical-Chat at 7c93922, conversations/test_rare.json, 4,014 to 6,018.
Parliament: ufal/europarlmin at 7e8a0dd, 1,905 sentences of dev/ from ep-2006-11-14-ch018-00.
Wikipedia: JohanMadsen/02807_Project at acb54d6, up to 25 opening sentences of each article in
  AA/wiki_23 and wiki_24, from "Geography of Botswana" to "Sacrifice fly".
Text messages: maze-runnar/SMS-spam-detection at fc58dd2, the ham from line 3,674 on.
German: UniversalDependencies' test files. UD_German-GSD at 297fcf3, 32 to 299 and 637 to 953, then
  UD_German-PUD at ff80846, 665 to 996.
GPS log: AeroRust/nmea at f5b77fd, tests/data/nmea1.log, 4,001 to 6,000.
Sensor CSV: LuisM78/Occupancy-detection-data at ba2b1d7, the rows of datatraining.txt without their
  first column, 4,001 to 6,000.
AIS ships: ntpsec/gpsd at 46977fa, the lines of test/daemon/ais-nmea-type6-fid55.log that start with
  "!", 927 to 1,389.

Parliament, Wikipedia, text messages and German will differ a little from ours, which had sentences
split, quotation marks mended, some lines left out, and phone numbers and addresses replaced.
"""

import csv
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import semosd_jax as so
from semosd_jax.cli import flags, process
from semosd_jax.cli.flags import Flag
from semosd_jax.cli.report import WARM_UP

FLAGS = {
    "seeds": Flag(int, 1, "Runs of adaptive to sum for each file."),
    "out": Flag(str, "runs/traffic", "A folder for the sweeps."),
}
COUNTS = ("block_errors", "blocks", "early_errors", "early_blocks", "expected_errors")


def counts(name: str, decoder: so.Decoder, corpus: str, seed: int, out: Path) -> list[float]:
    """The `COUNTS` of one run through a file at 0 dB. Early blocks are those of the warm-up."""
    run = so.sweep({name: decoder}, 0, corpus=corpus, context="stream", seed=seed, out=out)
    tally = run[name, 0]
    early = sum(tally.message_errors[:WARM_UP]), sum(tally.message_blocks[:WARM_UP])
    return [tally.block_errors, tally.blocks, *early, tally.expected_errors]


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args, code = flags.parse(argv, __doc__, FLAGS, "files", many=True), so.get_code("rs16_8")
    if not args.files:
        raise so.InputError("give one or more files of messages (--help shows how)")
    decoders = {"osd": so.OSD(code, 3), "semosd": so.SemOSD(code, 3), "adaptive": so.Adaptive(code)}
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["traffic", "decoder", "seeds", *COUNTS])
    for traffic, _, path in (given.rpartition("=") for given in args.files):
        traffic = traffic or Path(path).stem
        for name, decoder in decoders.items():
            seeds, out = args.seeds if name == "adaptive" else 1, Path(args.out, traffic)
            runs = [counts(name, decoder, path, seed, out / str(seed)) for seed in range(seeds)]
            *whole, expected = np.sum(runs, 0)
            expected = f"{expected:.1f}" if decoder.gives_confidence else ""
            table.writerow([traffic, name, seeds, *map(int, whole), expected])
            sys.stdout.flush()


if __name__ == "__main__":
    process.run(main)
