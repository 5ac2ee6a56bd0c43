"""An FT8 receiver with a model of the traffic as prior, the protocol, and a simulated band."""

from semosd_jax.modes.ft8.history.memory import Memory
from semosd_jax.modes.ft8.interop.logs import read_log
from semosd_jax.modes.ft8.interop.recordings import read_audio
from semosd_jax.modes.ft8.messages.packing import pack, unpack
from semosd_jax.modes.ft8.modem.waveform import modulate
from semosd_jax.modes.ft8.monitor.monitor import Monitor
from semosd_jax.modes.ft8.monitor.picture import Waterfall
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.modes.ft8.receiver.receiver import Decode, Receiver
from semosd_jax.modes.ft8.simulation.rendering import Transmission, render
from semosd_jax.modes.ft8.simulation.traffic import generate, replay
from semosd_jax.modes.ft8.station.station import Station
from semosd_jax.station.audio import Audio

__all__ = [
    "Audio",
    "Decode",
    "Memory",
    "Monitor",
    "Receiver",
    "Slot",
    "Station",
    "Transmission",
    "Waterfall",
    "generate",
    "modulate",
    "pack",
    "read_audio",
    "read_log",
    "render",
    "replay",
    "unpack",
]
