"""Decodes short block codes that carry text, with a byte-level language model as prior.

The names below are the public API. Everything else may change between releases.
"""

import importlib as _importlib
import typing as _typing

from semosd_jax import reference
from semosd_jax.channels.bounds import normal_approximation
from semosd_jax.channels.bpsk import AWGN, BSC, Channel, Rayleigh, transmit
from semosd_jax.channels.gilbert_elliott import GilbertElliott
from semosd_jax.channels.qam import QAM, BlockFading
from semosd_jax.codes.linear import Code
from semosd_jax.codes.names import get_code
from semosd_jax.decoders.base import Decoded, Decoder, Diagnostics
from semosd_jax.decoders.bm import BM, BMFirst
from semosd_jax.decoders.crc_check import CRCCheck
from semosd_jax.decoders.custom import as_decoder
from semosd_jax.decoders.fields import FieldMAP, FieldPrior, Proposals
from semosd_jax.decoders.lists import Listed, SoftOutput
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.decoders.messages import decode_text, encode_text
from semosd_jax.decoders.osd import OSD
from semosd_jax.decoders.protocols import Predicting, Scoring
from semosd_jax.decoders.semosd.decoder import SemOSD
from semosd_jax.decoders.sionna import baseline
from semosd_jax.errors import InputError, InputWarning
from semosd_jax.link.adaptive import Adaptive
from semosd_jax.link.learning import Learning
from semosd_jax.link.link import Link
from semosd_jax.link.memory import Memory
from semosd_jax.montecarlo.api import simulate, sweep
from semosd_jax.montecarlo.results.collection import Results
from semosd_jax.montecarlo.results.plots import plot
from semosd_jax.montecarlo.results.run_file import load_results
from semosd_jax.montecarlo.results.tally import Tally
from semosd_jax.priors.pretrained.model import load_causal
from semosd_jax.priors.protocols import LanguageModel, Prior
from semosd_jax.priors.weights import load_denoiser
from semosd_jax.runtime.cores import use_cores
from semosd_jax.training.run import train
from semosd_jax.version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from semosd_jax.modes import ft8, packet
    from semosd_jax.modes.capture.receiver import decode_capture

__all__ = [
    "AWGN",
    "BM",
    "BSC",
    "MAP",
    "OSD",
    "QAM",
    "Adaptive",
    "BMFirst",
    "BlockFading",
    "CRCCheck",
    "Channel",
    "Code",
    "Decoded",
    "Decoder",
    "Diagnostics",
    "FieldMAP",
    "FieldPrior",
    "GilbertElliott",
    "InputError",
    "InputWarning",
    "LanguageModel",
    "Learning",
    "Link",
    "Listed",
    "Memory",
    "Predicting",
    "Prior",
    "Proposals",
    "Rayleigh",
    "Results",
    "Scoring",
    "SemOSD",
    "SoftOutput",
    "Tally",
    "as_decoder",
    "baseline",
    "decode_capture",
    "decode_text",
    "encode_text",
    "ft8",
    "get_code",
    "load_causal",
    "load_denoiser",
    "load_results",
    "normal_approximation",
    "packet",
    "plot",
    "reference",
    "simulate",
    "sweep",
    "train",
    "transmit",
    "use_cores",
]


def __getattr__(name: str) -> object:
    """Imports a mode when it is first asked for, so that nothing else depends on it."""
    if name in ("ft8", "packet"):
        return _importlib.import_module(f"semosd_jax.modes.{name}")
    if name == "decode_capture":
        return _importlib.import_module("semosd_jax.modes.capture.receiver").decode_capture
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
