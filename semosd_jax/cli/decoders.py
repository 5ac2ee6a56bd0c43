"""The decoders that `--decoders` can name, each built from the flags and their files."""

import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace

from semosd_jax import BM, MAP, OSD, Adaptive, Code, Decoder, Memory, SemOSD, baseline
from semosd_jax.decoders.sionna import BASELINES


def _semosd(families: str, code: Code, o: SimpleNamespace) -> Decoder:
    return SemOSD(code, o.order, o.alpha, o.omega, o.top_t, families, o.search, o.prior)


def _baseline(name: str, code: Code, o: SimpleNamespace) -> Decoder:
    return baseline(code, name, iterations=o.iterations, list_size=o.list_size)


def _adaptive(code: Code, o: SimpleNamespace) -> Decoder:
    decoder = Adaptive(code, o.effort, o.lm, o.memory, o.lookahead)
    if not o.sample:
        return decoder
    return dataclasses.replace(decoder, memory=decoder.learn(Memory.empty(), o.sample))


DECODERS: dict[str, Callable[[Code, SimpleNamespace], Decoder]] = {
    "bm": lambda code, _: BM(code),
    "osd": lambda code, o: OSD(code, o.order, o.search),
    **{name: functools.partial(_baseline, name) for name in BASELINES},
    "semosd_bytes": functools.partial(_semosd, "bytes"),
    "semosd_bits": functools.partial(_semosd, "bits"),
    "semosd": functools.partial(_semosd, "both"),
    "map": lambda code, o: MAP(code, o.effort, o.lm),
    "adaptive": _adaptive,
}
FOR_TEXT = DECODERS.keys() - {"bm", "osd", *BASELINES}  # Their code must carry whole bytes.
