"""An AX.25 receiver with a byte model of the traffic as prior, and a simulated channel."""

from semosd_jax.modes.packet.monitor import decode
from semosd_jax.modes.packet.prior.memory import Memory
from semosd_jax.modes.packet.receiver.receiver import Frame, Receiver
from semosd_jax.modes.packet.simulation.rendering import render
from semosd_jax.modes.packet.simulation.traffic import generate
from semosd_jax.modes.packet.station import Station
from semosd_jax.modes.packet.tnc2 import from_text, read_log, to_text
from semosd_jax.station.audio import Audio

__all__ = [
    "Audio",
    "Frame",
    "Memory",
    "Receiver",
    "Station",
    "decode",
    "from_text",
    "generate",
    "read_log",
    "render",
    "to_text",
]
