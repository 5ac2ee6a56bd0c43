"""Moved to `bpsk.py`."""

from semosd_jax.channels.bpsk import BSC

__all__ = ["BSC"]
