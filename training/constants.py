"""Fits the decoders' constants again, and prints them beside those in the source. It edits nothing.

python -m training.constants map --corpus=validation.txt --sentence_bytes=all
python -m training.constants mixer chat.txt gps.txt
"""

from collections.abc import Sequence

import numpy as np

from semosd_jax import MAP, Adaptive, InputError, load_causal
from semosd_jax.cli import flags, hardware, options, process, setup, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import check_integer
from semosd_jax.text.traffic import load_traffic
from semosd_jax.training import constants

FLAGS = {
    **options.shared(*options.CODE, *options.CHANNEL, *options.POINTS, *options.CORPUS),
    **options.shared("effort", "lm", "seed", "cores"),
    "blocks": Flag(int, 4096, "map: blocks at each point, which by default are -3.5 and -2.5 dB."),
    "messages": Flag(int, 200, "mixer: how many of each file's first messages."),
}
_BATCH = 256


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS, "words", many=True)
    what, *paths = args.words or [None]
    if (what, bool(paths)) not in (("map", False), ("mixer", True)):
        raise InputError(
            "give map, or mixer and a file for each kind of traffic (--help shows how)"
        )
    check_integer("--blocks", args.blocks, 1)
    check_integer("--messages", args.messages, 1)
    hardware.claim(args)
    code, lm = setup.make_code(args, True), None if args.lm is None else load_causal(args.lm)
    if what == "map":
        trials, size = setup.make_trials(args, code), min(args.blocks, _BATCH)
        points = options.points(args, code.rate, trials.channel, "-3.5,-2.5")
        starts = range(0, args.blocks, size)
        batches = (trials.blocks(db, start, size) for db in points for start in starts)
        with terminal.progress(iterable=batches, total=len(points) * len(starts)) as bar:
            fit = constants.fit_confidence(MAP(code, args.effort, lm), bar)
    else:
        corpora = (load_traffic(path, encoding=args.encoding, column=args.column) for path in paths)
        sources = [corpus.sentences[: args.messages] for corpus in corpora]
        fit = constants.fit_mixer(Adaptive(code, lm=lm), sources)
    rows = [
        [name, *(", ".join(f"{x:.{digits}g}" for x in np.ravel(values)) for values in pair)]
        for table, digits in ((fit.constants, 2), (fit.measures, 4))
        for name, pair in table.items()
    ]
    terminal.say(terminal.table(["", "in the source", "fitted"], rows))
    terminal.say("\nThe measures are on the data that was fitted.")


if __name__ == "__main__":
    process.run(main)
