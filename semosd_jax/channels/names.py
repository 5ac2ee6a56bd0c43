"""The channels and modulations that a user can name."""

from collections.abc import Callable
from typing import Any

from semosd_jax.channels.bpsk import AWGN, BSC, Channel, Rayleigh
from semosd_jax.channels.gilbert_elliott import GilbertElliott
from semosd_jax.channels.qam import QAM, BlockFading
from semosd_jax.errors import check_integer

CHANNELS: dict[str, Callable[[], Channel]] = {
    "awgn": AWGN,
    "ge": GilbertElliott,
    "rayleigh": Rayleigh,
    "bsc": BSC,
    "block_fading": BlockFading,
}
MODULATIONS: dict[str, AWGN | QAM] = {
    "bpsk": AWGN(),
    "qpsk": QAM(4),
    "16qam": QAM(16),
    "64qam": QAM(64),
    "256qam": QAM(256),
}
MEMORYLESS = (AWGN, BSC, Rayleigh)  # Their LLRs give the likelihood of a whole word.


def name_of(channel: Channel) -> str | None:
    """The name of one of our channels, whatever its modulation, or None for a user's."""
    known: dict[Any, str] = {kind: name for name, kind in CHANNELS.items()} | {QAM: "awgn"}
    return known.get(type(channel))


def modulation_of(channel: Channel) -> str | None:
    """The name of the modulation of one of our channels, or None for a user's."""
    own = channel.modulation if isinstance(channel, BlockFading) else channel
    names: dict[Any, str] = {modulation: name for name, modulation in MODULATIONS.items()}
    return name_of(channel) and names.get(own, "bpsk")


def bits_per_symbol(channel: Channel) -> int | None:
    """How many code bits a symbol carries, or None for a user's channel that does not say."""
    bits = getattr(channel, "bits_per_symbol", 1 if name_of(channel) else None)
    if bits is not None:
        check_integer("a channel's bits_per_symbol", bits, 1, 64)
    return bits and int(bits)
