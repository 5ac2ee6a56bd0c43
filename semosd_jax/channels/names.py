"""The channels that a user can name."""

from collections.abc import Callable

from semosd_jax.channels.bpsk import AWGN, BSC, Channel, Rayleigh
from semosd_jax.channels.gilbert_elliott import GilbertElliott

CHANNELS: dict[str, Callable[[], Channel]] = {
    "awgn": AWGN,
    "ge": GilbertElliott,
    "rayleigh": Rayleigh,
    "bsc": BSC,
}
MEMORYLESS = (AWGN, BSC, Rayleigh)  # Their LLRs give the likelihood of a whole word.
