"""The `semosd` command. It finds our commands whatever else is named `sims` or `training`."""

import importlib
import sys
from pathlib import Path

from semosd_jax.cli import process
from semosd_jax.version import __version__

_COMMANDS = {
    "decode": ("sims.decode", "decode a capture"),
    "ft8": ("sims.ft8", "decode FT8, recorded or live"),
    "packet": ("sims.packet", "decode AX.25 and APRS, recorded or live"),
    "send": ("sims.send", "send a text through noise"),
    "bler": ("sims.bler", "measure block error rates"),
    "paper": ("sims.paper", "reproduce the paper's figures"),
    "speed": ("sims.speed", "time the decoders"),
    "compile": ("sims.compile", "compile for a TPU or GPU that is not at hand"),
    "finetune": ("training.finetune", "train a byte model"),
}


def main() -> None:
    """Runs the command that the first argument names."""
    name, *argv = sys.argv[1:] or ["--help"]
    if name == "--version":
        print(__version__)
    elif name in ("-h", "--help"):
        print("usage: semosd COMMAND [--flag=value ...]; semosd COMMAND --help lists its flags\n")
        print("\n".join(f"  {command:10}{what}" for command, (_, what) in _COMMANDS.items()))
    elif name not in _COMMANDS:
        sys.exit(f"error: unknown command {name!r}: choose from {', '.join(_COMMANDS)}")
    else:
        sys.path.insert(0, str(Path(__file__).parents[1]))
        command = importlib.import_module(_COMMANDS[name][0])
        del sys.path[0]
        # A plug-in may live in the user's own package of either name.
        for module in [m for m in sys.modules if m.partition(".")[0] in ("sims", "training")]:
            del sys.modules[module]
        process.run(command.main, argv)


if __name__ == "__main__":
    main()
