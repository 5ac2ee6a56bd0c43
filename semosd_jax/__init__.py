"""Decodes short block codes that carry text, with a byte-level language model as prior.

The names below are the public API. Everything else may change between releases.
"""

from semosd_jax.channels.bounds import normal_approximation
from semosd_jax.channels.bpsk import AWGN, Channel, transmit
from semosd_jax.channels.gilbert_elliott import GilbertElliott
from semosd_jax.codes.linear import Code
from semosd_jax.codes.names import get_code
from semosd_jax.decoders.base import Decoded
from semosd_jax.decoders.bm import BM, BMFirst
from semosd_jax.decoders.map import MAP
from semosd_jax.decoders.osd import OSD
from semosd_jax.decoders.semosd import SemOSD
from semosd_jax.errors import InputError
from semosd_jax.messages import decode_text, encode_text
from semosd_jax.montecarlo.engine import simulate
from semosd_jax.priors.protocols import LanguageModel, Prior
from semosd_jax.priors.weights import load_causal, load_denoiser

__version__ = "0.1.0"

__all__ = [
    "AWGN",
    "BM",
    "MAP",
    "OSD",
    "BMFirst",
    "Channel",
    "Code",
    "Decoded",
    "GilbertElliott",
    "InputError",
    "LanguageModel",
    "Prior",
    "SemOSD",
    "decode_text",
    "encode_text",
    "get_code",
    "load_causal",
    "load_denoiser",
    "normal_approximation",
    "simulate",
    "transmit",
]
