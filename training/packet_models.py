"""Trains the packet receiver's models: a demodulator on simulated radios, or the prior on a log.

python -m training.packet_models --model=afsk1200 --steps=8000 --out=packet
python -m training.packet_models --model=prior --log=world.tnc2 --steps=3000 --out=packet

The receiver reads its models from semosd_jax/data/packet.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from semosd_jax.cli import flags, hardware, options, process, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import InputError, check_choice, check_integer
from semosd_jax.modes.packet import protocol, tnc2
from semosd_jax.modes.packet.fitting import demodulator, loop, prior

FLAGS = {
    "model": Flag(str, "prior", "afsk1200, g3ruh9600 or prior."),
    "log": Flag(str, None, "The prior's TNC2 lines."),
    "steps": Flag(int, 3000, "Optimiser steps."),
    "out": Flag(str, None, "The folder to write."),
    **options.shared("seed", "cores"),
}


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS)
    check_choice("model", args.model, ("afsk1200", "g3ruh9600", "prior"))
    check_integer("--steps", args.steps, 1)
    if not args.out or (args.model == "prior") != bool(args.log):
        raise InputError("give --out, and --log for the prior alone")
    hardware.claim(args)
    folder = Path(args.out).expanduser()
    target = folder / f"{'mixer' if args.log else args.model}.safetensors"
    if target.exists():
        raise InputError(f"{target} exists already: choose another --out")
    folder.mkdir(parents=True, exist_ok=True)

    def report(step: int, losses: np.ndarray) -> None:
        terminal.say(f"step {step}: loss {' + '.join(f'{own:.4f}' for own in losses)}")

    if args.log:
        prior.save(prior.fit(tnc2.read_log(args.log), args.steps, args.seed, report), folder)
    else:
        modem = protocol.get_modem(args.model)
        loop.save(demodulator.fit(modem, args.steps, args.seed, report), target)


if __name__ == "__main__":
    process.run(main)
