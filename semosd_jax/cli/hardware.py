"""The cores and hosts that a command's flags name."""

import os
import re
from types import SimpleNamespace

import jax

from semosd_jax.errors import InputError, summary
from semosd_jax.runtime import cores


def claim(args: SimpleNamespace) -> None:
    """Keeps to `--cores`, and joins the other hosts if there are any. JAX must not have started."""
    count = cores.use_cores(args.cores)
    if args.cores is not None:
        os.environ["PJRT_NPROC"] = str(count)  # XLA's own threads, which compile and train.
    if hasattr(args, "coordinator"):
        _join_hosts(args)


def _join_hosts(args: SimpleNamespace) -> None:
    """Starts JAX's distributed runtime, if `--coordinator` is given."""
    if args.coordinator is None:
        if args.num_processes is not None or args.process_id is not None:
            raise InputError("--num_processes and --process_id need --coordinator=HOST:PORT")
        return
    address = None if args.coordinator == "auto" else args.coordinator
    if address is not None and not re.fullmatch(r".+:\d{1,5}", address):
        raise InputError(f"--coordinator={address} has no port: write HOST:PORT, or auto")
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    try:
        jax.distributed.initialize(address, args.num_processes, args.process_id)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join the other hosts ({summary(error)}): give --coordinator=HOST:PORT, "
            "--num_processes and --process_id"
        ) from None
