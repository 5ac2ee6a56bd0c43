"""The LDPC and polar codes of 5G NR, with rate matching (3GPP TS 38.212). Sionna has the tables."""

import contextlib
import dataclasses
import io
from typing import Any

import numpy as np

from semosd_jax.codes import kronecker
from semosd_jax.codes.linear import Code, Design, check_size
from semosd_jax.errors import InputError, require
from semosd_jax.io import files


def sionna_encoder(family: str, n: int, k: int) -> Any:
    """Sionna's encoder of `nr_ldpc` or `nr_polar`, on the CPU."""
    require(f"{family}{n}_{k}", "peers", "sionna")
    from sionna.phy.fec.ldpc import LDPC5GEncoder
    from sionna.phy.fec.polar import Polar5GEncoder

    refusal = files.refusing(f"no code {family}{n}_{k}", ValueError)
    with refusal, contextlib.redirect_stdout(io.StringIO()):  # It prints of short polar codes.
        return (LDPC5GEncoder if family == "nr_ldpc" else Polar5GEncoder)(k, n, device="cpu")


def nr_code(family: str, n: int, k: int) -> Code:
    """The `nr_ldpc` or `nr_polar` code that sends n bits for a payload of k."""
    name = f"{family}{n}_{k}"
    check_size(name, n)
    if not 0 < k < n:
        raise InputError(f"no code {name}: the length comes first, and needs 0 < k < n")
    encoder = sionna_encoder(family, n, k)
    code, origin = (_ldpc if family == "nr_ldpc" else _polar)(encoder, n, k)
    return dataclasses.replace(code, name=name, origin=origin, design=Design(family))


def _ldpc(encoder: Any, n: int, k: int) -> tuple[Code, str]:
    """Redundancy version 0, with no interleaver, and a line that describes it."""
    unsent = min(2 * encoder.z, k)
    origin = f"5G NR LDPC, lifting size {encoder.z}, with {unsent} message bits not sent"
    return Code.from_encoder(encoder, k, f"nr_ldpc{n}_{k}"), origin


def _polar(encoder: Any, n: int, k: int) -> tuple[Code, str]:
    """The uplink's code, and a line that describes it. It is built in steps, to have an `inner`."""
    name, size, rows = f"nr_polar{n}_{k}", encoder.n_polar, np.asarray(encoder.info_pos)
    if len(rows) == n or k >= 1013 or (k >= 360 and n >= 1088):
        raise InputError(f"no code {name}: it needs two segments, or has no room beside its CRC")
    width, buffer = len(rows) - k, encoder.subblock_interleaving(np.arange(size))
    is_punctured = n < size and 16 * len(rows) <= 7 * n  # Or else repeated or shortened (5.4.1.2).
    sent = encoder.channel_interleaver(buffer[-n:] if is_punctured else np.resize(buffer, n))
    if k < 20:
        files.note(f"{name} is Sionna's, which lacks the 3 parity checks that 5G adds for k < 20")
    inner = Code.from_generator(kronecker.submatrix(rows, sent), name)
    return inner.with_crc(width), f"5G NR uplink polar code from length {size}, with CRC{width}"
