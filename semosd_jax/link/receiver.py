"""The earlier home of two names."""

from semosd_jax.link.link import Arrival, Decision

__all__ = ["Arrival", "Decision"]
