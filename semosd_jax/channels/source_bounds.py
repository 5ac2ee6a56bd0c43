"""Moved to `bounds.py`."""

from semosd_jax.channels.bounds import source_bounds

__all__ = ["source_bounds"]
