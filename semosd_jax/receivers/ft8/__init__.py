"""An FT8 receiver with a model of the traffic as prior, the protocol, and a simulated band."""

from semosd_jax.io.audio import Audio, read_audio
from semosd_jax.io.ft8_logs import read_log
from semosd_jax.receivers.ft8.memory import Memory
from semosd_jax.receivers.ft8.messages import pack, unpack
from semosd_jax.receivers.ft8.monitor import Monitor
from semosd_jax.receivers.ft8.picture import Waterfall
from semosd_jax.receivers.ft8.receiver import Decode, Receiver
from semosd_jax.receivers.ft8.simulation import Transmission, render
from semosd_jax.receivers.ft8.slots import Slot
from semosd_jax.receivers.ft8.traffic import generate, replay
from semosd_jax.receivers.ft8.waveform import modulate

__all__ = [
    "Audio",
    "Decode",
    "Memory",
    "Monitor",
    "Receiver",
    "Slot",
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
