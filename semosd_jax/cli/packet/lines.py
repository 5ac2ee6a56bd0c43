"""A TNC2 line for each frame."""

from semosd_jax.cli import terminal
from semosd_jax.modes import packet
from semosd_jax.modes.packet.station import rounded_down


def show(frame: packet.Frame) -> None:
    """Prints a frame. A repaired one has a mark in front, where it cannot be taken for text."""
    terminal.say(f"[repaired {rounded_down(frame.confidence, 4)}] " * frame.repaired + frame.text)
