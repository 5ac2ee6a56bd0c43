"""The receiver's jitted programs, for `sims.compile`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from semosd_jax.modes.packet.modem import demodulator, network
from semosd_jax.modes.packet.prior import model
from semosd_jax.modes.packet.protocol import AFSK, SYMBOLS
from semosd_jax.modes.packet.receiver import search
from semosd_jax.modes.packet.receiver.attempts import Heard


def lowered(on_device: Callable[[Any], Any]) -> Iterator[tuple[str, jax.stages.Lowered]]:
    """Each program's name and lowering. `on_device` turns example arguments into placed shapes."""
    rows = np.zeros((demodulator.BLOCK + 2 * demodulator.HALO, AFSK.samples), np.float32)
    prior, window = model.pretrained(), Heard.of(np.ones(256), 1, SYMBOLS).window(0, 0, 0.5)
    for name, function, static, arguments in (
        ("clock", demodulator.clock, (), (network.load(AFSK), rows)),
        ("symbols", demodulator.posterior, (), (network.load(AFSK), rows)),
        ("search", search.search, (AFSK, search.WIDTHS[AFSK.name]), (prior, window)),
        ("learn", model.learn, (), (*prior, np.zeros(model.LEARNT_BYTES, np.int32))),
    ):
        program = jax.jit(function, static_argnums=range(len(static)))  # type: ignore[call-overload]
        yield name, program.lower(*static, *on_device(arguments))
