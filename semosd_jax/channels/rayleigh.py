"""Moved to `bpsk.py`."""

from semosd_jax.channels.bpsk import Rayleigh

__all__ = ["Rayleigh"]
