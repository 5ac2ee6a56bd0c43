"""Sionna's decoders as baselines. A compiled program calls back to them, on the CPU."""

import dataclasses
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.codes.linear import Code, Design
from semosd_jax.codes.standard.nr import sionna_encoder
from semosd_jax.decoders import base
from semosd_jax.decoders.crc_check import CRCCheck
from semosd_jax.errors import InputError, check_choice, check_integer, require

# The families of code that each decoder takes, and those in a user's words.
BASELINES = {
    "bp": (("nr_ldpc", "parity_check"), "nr_ldpcN_K or a parity-check matrix"),
    "scl": (("nr_polar",), "nr_polarN_K"),
    "viterbi": (("conv", "tbcc"), "convK or tbccK"),
}
_LARGEST_LLR = 100.0  # Sionna's own value for a known bit.
_SETTLING = 8  # Constraint lengths, after which a Viterbi path has forgotten where it began.
_ONE_AT_A_TIME = threading.Lock()  # Sionna's decoders keep their work in attributes.


def baseline(code: Code, name: str, *, iterations: int = 20, list_size: int = 8) -> base.Decoder:
    """One of Sionna's decoders, which runs wherever ours do. It needs the extra `peers`.

    A CRC that was added to the code is left to a `CRCCheck`.

    Args:
      code: A code of the decoder's own family, neither shortened nor punctured any further.
      name: `bp` is belief propagation, for 5G's LDPC codes or on a parity-check matrix as given.
        `scl` is CRC-aided list decoding of 5G's polar codes. `viterbi` is for convolutional codes,
        and wraps around a tail-biting one.
      iterations: Of `bp`.
      list_size: Of `scl`: a power of 2.
    """
    check_choice("baseline", name, tuple(BASELINES))
    check_integer("iterations", iterations, 1, 10_000)
    check_integer("list_size", list_size, 1, 1024)
    if list_size & (list_size - 1):
        raise InputError(f"list_size must be a power of 2, got {list_size}")
    own = code if code.design or code.inner is None else code.inner
    families, wanted = BASELINES[name]
    if own.design is None or own.design.family not in families:
        raise InputError(f"{name} needs {wanted} as it is, and cannot decode {code.name}")
    require(name, "peers", "sionna")
    graph = own.design.checks
    digest = None if graph is None else hashlib.sha256(graph.tobytes()).hexdigest()[:8]
    decoder = Baseline(own, name, list_size if name == "scl" else iterations, digest)
    return decoder if own is code else CRCCheck(code, decoder)


@dataclasses.dataclass(frozen=True, eq=False)
class Baseline(base.Decoder):
    """What `baseline` makes. `effort` is iterations or list size, and `graph` a digest of H."""

    code: Code = base.static()
    name: str = base.static()
    effort: int = base.static()
    graph: str | None = base.static()

    reads_context = False

    def __post_init__(self) -> None:
        assert self.code.design is not None
        vars(self)["_decode"] = _on_host(_sionna(self.code, self.code.design, self.effort))

    @property
    def checks_crc(self) -> bool:  # type: ignore[override]
        """See `Decoder`."""
        return self.name == "scl"

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        code, batch = self.code, len(llr)
        shapes = [jax.ShapeDtypeStruct(*x) for x in (((batch, code.k), np.uint8), ((batch,), bool))]
        logits = -code.in_code_order(llr).clip(-_LARGEST_LLR, _LARGEST_LLR)
        decode = vars(self)["_decode"]
        message, failed = jax.pure_callback(decode, shapes, logits, vmap_method="sequential")
        return code.append_parity(code.information_of(message)), base.diagnose(batch, failed=failed)


def _on_host(decode: Callable[[Any], Any]) -> Callable[[Any], list[np.ndarray]]:
    """From NumPy logits to messages, and whether each failed its CRC."""
    import torch

    def run(logits: Any) -> list[np.ndarray]:
        with _ONE_AT_A_TIME, torch.no_grad():
            found = decode(torch.from_numpy(np.array(logits)))
        message, passed = found if isinstance(found, tuple) else (found, np.ones(len(found)))
        return [np.asarray(message).astype(np.uint8), np.asarray(passed) == 0]

    return run


def _sionna(code: Code, design: Design, effort: int) -> Callable[[Any], Any]:
    """Sionna's decoder, from a tensor of logits to messages, and for `scl` the CRC's status."""
    from sionna.phy.fec import conv, ldpc, polar

    if design.checks is not None:
        graph = ldpc.LDPCBPDecoder(design.checks.astype(np.float32), num_iter=effort, device="cpu")
        return lambda logits: graph(logits)[:, code.columns[: code.k].tolist()]
    if design.generators:
        ends, taps = design.family == "conv", design.generators
        viterbi = conv.ViterbiDecoder(gen_poly=taps, terminate=ends, device="cpu")
        laps = 0 if ends else -(-_SETTLING * len(taps[0]) // code.k)  # Before, and again after.
        middle = slice(laps * code.k, (laps + 1) * code.k)
        return lambda logits: viterbi(logits.repeat(1, 1 + 2 * laps))[:, middle]
    encoder = sionna_encoder(design.family, code.n, code.k)
    if design.family == "nr_ldpc":
        return ldpc.LDPC5GDecoder(encoder, num_iter=effort, device="cpu")
    return polar.Polar5GDecoder(encoder, "SCL", effort, return_crc_status=True, device="cpu")
