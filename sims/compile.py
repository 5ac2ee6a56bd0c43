"""Compiles the programs for a TPU or GPU that is not at hand, and checks that they fit its memory.

python -m sims.compile --programs=osd
python -m sims.compile --targets=t4
"""

from collections.abc import Sequence

import jax

from semosd_jax.benchmarks.accelerators import check
from semosd_jax.benchmarks.accelerators.programs import PROGRAMS
from semosd_jax.cli import flags, process, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import InputError
from semosd_jax.io import files, paths

FLAGS = {
    "targets": Flag(str, "v5e,v5e-4", "Comma list: v5e (one TPU), v5e-4 (four), t4 (a GPU)."),
    "programs": Flag(str, ",".join(PROGRAMS), "Comma list."),
    "out": Flag(str, None, "A folder for the text of each compiled program."),
}
_LINE = "{:7}{:26}{:>6}{:>11}{:>7}{:>7}{:>11}{:>11}  {}"
_HEADER = "target", "program", "CPU/s", "memory/MB", "loops", "sorts", "gathered", "scattered", ""


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS)
    out = args.out and paths.local(args.out)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    failed = 0
    for number, row in enumerate(check.check(args.targets.split(","), args.programs.split(","))):
        if not number:
            terminal.say(_LINE.format(*_HEADER).rstrip())
        counts = (f"{count:,}" for count in (round(row.memory / 1e6), *check.operations(row.text)))
        name, verdict = f"{row.program}: {row.part}", row.fault or "ok"
        terminal.say(_LINE.format(row.target, name, f"{row.seconds:.1f}", *counts, verdict))
        failed += bool(row.fault)
        if out:
            part = "".join(c if c.isalnum() else "_" for c in row.part)
            files.write_bytes(out / row.target / f"{row.program}_{part}.hlo", row.text.encode())
    if failed:
        raise InputError(f"{failed} program(s) failed")


if __name__ == "__main__":
    process.run(main)
