"""The decoders that a user can name. A new one needs its own file and one entry here."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import Decoder
from semosd_jax.decoders.bm import BM
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.decoders.osd import OSD
from semosd_jax.decoders.semosd.decoder import SemOSD
from semosd_jax.priors.protocols import LanguageModel, Prior
from semosd_jax.receivers.stream.adaptive import Adaptive
from semosd_jax.receivers.stream.candidates import Rescorer
from semosd_jax.receivers.stream.memory import Memory


class Options(NamedTuple):
    """Every setting that a named decoder takes. None is the decoder's own default."""

    order: int
    search: str
    alpha: float
    omega: int
    top_t: int
    effort: int
    prior: Prior | None
    lm: LanguageModel | None
    lookahead: bool
    memory: Memory | None
    sample: tuple[bytes, ...]
    rescore: Rescorer | None


class Entry(NamedTuple):
    """A named decoder.

    Attributes:
      build: Its constructor.
      label: For a legend.
      color: One of Okabe and Ito's, which colour-blind readers can tell apart.
      marker: matplotlib's.
      needs_text: Its code must carry whole bytes.
      takes_gate: `--bm_first` applies to it.
    """

    build: Callable[[Code, Options], Decoder]
    label: str
    color: str
    marker: str
    needs_text: bool = True
    takes_gate: bool = True


def _semosd(families: str, code: Code, o: Options) -> Decoder:
    return SemOSD(code, o.order, o.alpha, o.omega, o.top_t, families, o.search, o.prior)


def _adaptive(code: Code, o: Options) -> Decoder:
    decoder = Adaptive(code, o.effort, o.lm, o.memory, o.lookahead, o.rescore)
    if not o.sample:
        return decoder
    return dataclasses.replace(decoder, memory=decoder.learn(o.memory or Memory.empty(), o.sample))


DECODERS = {
    "bm": Entry(lambda code, _: BM(code), "BM", "#000000", "o", False, False),
    "osd": Entry(lambda code, o: OSD(code, o.order, o.search), "OSD", "#0072B2", "s", False),
    "semosd_bytes": Entry(
        functools.partial(_semosd, "bytes"), "Sem-OSD, bytes only", "#CC79A7", "^"
    ),
    "semosd_bits": Entry(functools.partial(_semosd, "bits"), "Sem-OSD, bits only", "#E69F00", "P"),
    "semosd": Entry(functools.partial(_semosd, "both"), "Sem-OSD", "#D55E00", "D"),
    "map": Entry(lambda code, o: MAP(code, o.effort, o.lm), "MAP", "#009E73", "h"),
    "adaptive": Entry(_adaptive, "Adaptive", "#56B4E9", "*", takes_gate=False),
}
