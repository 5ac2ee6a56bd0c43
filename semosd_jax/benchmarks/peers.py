"""Other libraries' decoders, for `sims.speed` to time on the same LLRs."""

import importlib.util
import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, UInt8

from semosd_jax.codes.linear import Code

Peer = Callable[[Float[np.ndarray, "batch n"]], UInt8[np.ndarray, "batch n"]]


def galois_bm(code: Code) -> Peer | None:
    """galois's Berlekamp-Massey, if it is installed and has this code."""
    algebra = code.algebra
    is_plain = re.fullmatch(r"(rs|bch)\d+_\d+( \(first root \d+\))?", code.name)
    if importlib.util.find_spec("galois") is None or algebra is None or not is_plain:
        return None
    import galois

    if algebra.symbol_bits == 1:
        bch = galois.BCH(code.n, code.k)
        return lambda llr: np.asarray(
            bch.decode(galois.GF2((llr < 0).view(np.uint8)), output="codeword")
        )
    rs = galois.ReedSolomon(255, 255 - algebra.roots, c=algebra.first_root)

    def decode(llr: np.ndarray) -> np.ndarray:
        words = rs.decode(rs.field(np.packbits(llr < 0, axis=1)), output="codeword")
        return np.unpackbits(np.asarray(words, np.uint8), axis=1)

    return decode


def sionna_osd(code: Code, order: int) -> Peer | None:
    """Sionna's `OSDecoder`, if it is installed and the code is linear."""
    if importlib.util.find_spec("sionna") is None or code.coset is not None:
        return None
    import torch
    from sionna.phy.fec.linear import OSDecoder

    decoder = OSDecoder(code.generator.astype(np.float32), t=order)
    return lambda llr: decoder(torch.from_numpy(-llr)).cpu().numpy().astype(np.uint8)
